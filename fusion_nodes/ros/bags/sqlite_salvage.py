"""Read rows straight from the pages of a damaged SQLite file.

SQLite reaches rows through interior pages, which are written later than the rows themselves, so
it can find nothing at all in a file that lost its end. The leaf pages still hold whole rows. See
https://www.sqlite.org/fileformat.html, sections 1.6 and 2.1.
"""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

_HEADER_SIZE = 100
_TABLE_LEAF = 13
_VALUE_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)


def is_truncated(path: Path) -> bool:
    """Tell whether the file is shorter than its own header says."""
    with path.open("rb") as file:
        header = file.read(_HEADER_SIZE)
    pages = int.from_bytes(header[28:32], "big")
    return path.stat().st_size < max(pages * _page_size(header), _HEADER_SIZE)


def salvaged_rows(
    path: Path, places: Iterable[int] | None = None
) -> Iterator[tuple[int, int, list[Any]]]:
    """Yield the place in the file, id and values of whole rows: at `places`, or of all tables."""
    with path.open("rb") as file:
        page_size = _page_size(file.read(_HEADER_SIZE))
        pages = path.stat().st_size // page_size if page_size >= 512 else 0
        for place in _places(file, page_size, pages) if places is None else places:
            file.seek(place - place % page_size)
            try:
                row_id, payload = _cell(file, file.read(page_size), place % page_size, pages)
                yield place, row_id, _values(payload)
            except (IndexError, ValueError):
                continue


def _places(file: BinaryIO, page_size: int, pages: int) -> Iterator[int]:
    for start in (number * page_size for number in range(1, pages)):
        file.seek(start)
        page = file.read(page_size)
        count = int.from_bytes(page[3:5], "big")
        if page[0] == _TABLE_LEAF and 8 + 2 * count <= page_size:
            offsets = struct.unpack_from(f">{count}H", page, 8)
            yield from (start + offset for offset in offsets if offset < page_size)


def _page_size(header: bytes) -> int:
    size = int.from_bytes(header[16:18], "big")
    return 65536 if size == 1 else size


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    value = 0
    for at in range(offset, offset + 8):
        value = value << 7 | data[at] & 0x7F
        if data[at] < 0x80:
            return value, at + 1
    return value << 8 | data[offset + 8], offset + 9


def _cell(file: BinaryIO, page: bytes, offset: int, pages: int) -> tuple[int, bytes]:
    size, offset = _varint(page, offset)
    row_id, offset = _varint(page, offset)
    most, least = len(page) - 35, (len(page) - 12) * 32 // 255 - 23
    local = size if size <= most else least + (size - least) % (len(page) - 4)
    local = local if local <= most else least
    payload = bytearray(page[offset : offset + local])
    link, seen = page[offset + local : offset + local + 4], set()
    while len(payload) < size:
        number = int.from_bytes(link, "big")
        if not 1 < number <= pages or number in seen:
            raise ValueError("the rest of the row is lost")
        seen.add(number)
        file.seek((number - 1) * len(page))
        link = file.read(4)
        payload += file.read(len(page) - 4)
    return row_id, bytes(payload[:size])


def _values(payload: bytes) -> list[Any]:
    start, offset = _varint(payload, 0)
    values: list[Any] = []
    at = start
    while offset < start:
        kind, offset = _varint(payload, offset)
        size = _VALUE_SIZES[kind] if kind < 12 else (kind - 12) // 2
        data, at = payload[at : at + size], at + size
        if kind >= 12:
            values.append(data.decode("utf-8", "replace") if kind % 2 else data)
        elif 1 <= kind <= 6:
            values.append(int.from_bytes(data, "big", signed=True))
        else:
            values.append({8: 0, 9: 1}.get(kind))
    if at != len(payload):
        raise ValueError("the row's header does not fit its size")
    return values
