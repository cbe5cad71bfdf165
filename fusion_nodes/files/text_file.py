"""Read a text file in whichever encoding it was saved."""

import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.replacing import note_input

PIECE_BYTES = 2**18

_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as plain text, such as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"SQLite format 3": "a bag; `fusion-nodes to-csv` makes tables of it",
    b"\x89MCAP": "a bag; `fusion-nodes to-csv` makes tables of it",
}
_FENCE = re.compile(r"^(```|~~~)\w*[ \t]*$", re.MULTILINE)
_CONTROL = re.compile("\0+|[\x01-\x08\x0e-\x1a]")
_LONGEST_CELL_LINES = 20


def read_text(path: PathLike, max_bytes: int) -> str:
    """Return a file's text with `\\n` line ends: from UTF-8, Windows-1252 or marked UTF-16."""
    return "".join(_pieces(path, max_bytes, whole=True))


def read_pieces(path: PathLike, max_bytes: int) -> Iterator[str]:
    """Yield `read_text` in one or more pieces of whole lines, cut outside quotes.

    UTF-16 comes in one piece. `max_bytes` limits each piece.
    """
    return _pieces(path, max_bytes, whole=False)


def _pieces(path: PathLike, max_bytes: int, whole: bool) -> Iterator[str]:
    note_input(path)
    try:
        with open(path, "rb") as file:
            data, is_start = bytearray(file.read(PIECE_BYTES)), True
            whole |= b"\0" in data[:1000]
            while data or is_start:
                _complete(data, file, max_bytes, whole)
                if len(data) > max_bytes:
                    limit = f"{max_bytes / 2**20:g} MiB"
                    raise InputError(f"{path}: is larger than the limit of {limit}")
                yield _decoded(data, path, is_start) if data else ""
                data, is_start = bytearray(file.read(PIECE_BYTES)), False
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from error


def _complete(data: bytearray, file: BinaryIO, max_bytes: int, whole: bool) -> None:
    """Read on to the end of the file, or else to that of a line outside quotes."""
    while whole and len(data) <= max_bytes and (more := file.read(PIECE_BYTES)):
        data += more
    for _ in range(_LONGEST_CELL_LINES):
        data += file.readline(max(max_bytes + 1 - len(data), 0))
        if data.count(b'"') % 2 == 0:
            break


def _decoded(data: bytearray, path: PathLike, is_start: bool) -> str:
    from bs4 import UnicodeDammit  # It is slow to load, and binary clouds and bags need none.

    for magic, description in _OTHER_FORMATS.items():
        if is_start and data.startswith(magic):
            raise InputError(f"{path}: is {description}")
    text = UnicodeDammit(bytes(data), user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    # A power failure pads a file with zeros, and DOS tools end it with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        if is_start and (len(_CONTROL.findall(text[:1000])) > 2 or "\0" in text[:16]):
            raise InputError(
                f"{path}: is not a text file, or lacks a byte-order mark; save it as UTF-8"
            )
        text = re.sub("\0+", "\ufffd", text)
    # macOS and Windows spell accented letters differently, and names must match across files.
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text) if text.lstrip().startswith(("```", "~~~")) else text


def unreadable(path: PathLike, error: OSError | ValueError) -> InputError:
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}")
