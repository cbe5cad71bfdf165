"""Read a text file in whichever encoding it was saved."""

import codecs
import re
import unicodedata

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as plain text, such as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"SQLite format 3": "a bag; `fusion-nodes to-csv` makes tables of it",
    b"\x89MCAP": "a bag; `fusion-nodes to-csv` makes tables of it",
}
_FENCE = re.compile(r"^(```|~~~)\w*[ \t]*$", re.MULTILINE)
_CONTROL = re.compile("\0+|[\x01-\x08\x0e-\x1a]")
_PIECE = 1 << 20


def read_text(path: PathLike, max_bytes: int) -> str:
    """Return a file's text with `\\n` line ends: from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    data = bytearray()
    try:
        with open(path, "rb") as file:
            while len(data) <= max_bytes and (piece := file.read(_PIECE)):
                data += piece
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes / 2**20:g} MiB")
    for magic, description in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{path}: is {description}")
    # A power failure pads a file with zeros, and DOS tools end it with Ctrl-Z.
    text = _decode(data).lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        if len(_CONTROL.findall(text[:1000])) > 2 or "\0" in text[:16]:
            raise InputError(f"{path}: is not a text file")
        text = re.sub("\0+", "\ufffd", text)
    # macOS and Windows spell accented letters differently, and names must match across files.
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text) if text.lstrip().startswith(("```", "~~~")) else text


def unreadable(path: PathLike, error: OSError | ValueError) -> InputError:
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}")


def _decode(data: bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    start = data[:64]
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros::2].count(0) > len(start) // 4 and 0 not in start[others::2]:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
