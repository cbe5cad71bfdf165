"""PCD, the Point Cloud Library's format: `ascii`, `binary` and `binary_compressed`.

`trimesh` has no reader for it.
"""

import io
import re
import struct
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.io.clouds.fields import (
    MAX_HEADER_BYTES,
    coordinates,
    cut_short,
    numbers,
    whole_number,
)
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, check_point_count

_SIZES = {"f": (2, 4, 8), "i": (1, 2, 4, 8), "u": (1, 2, 4, 8)}
_MAX_UNPACKED_BYTES = 1 << 28

_Field = tuple[str, np.dtype, int]
"""Name, type and number of values."""


def parse_pcd(data: bytes) -> Cloud:
    """Return the cloud in a PCD file, with its VIEWPOINT unless that is the default."""
    end = re.search(rb"(?im)^[ \t]{0,9}DATA[ \t]+(\w+)[ \t]*(\r\n|\n|\Z)", data[:MAX_HEADER_BYTES])
    if end is None:
        raise InputError("the PCD header has no DATA line")
    lines = (line.split() for line in data[: end.start()].decode("latin-1").lower().split("\n"))
    header = {words[0]: words[1:] for words in lines if len(words) > 1}
    fields, count = _fields(header), _point_count(header)
    readers = {"ascii": _read_text, "binary": _read_rows, "binary_compressed": _read_compressed}
    storage = end.group(1).decode().lower()
    if storage not in readers:
        raise InputError(f"DATA is {storage[:30]!r}, but must be one of {', '.join(readers)}")
    if not count:
        return Cloud.of(np.empty((0, 3)))
    columns = readers[storage](data[end.end() :], fields, count)
    points = coordinates(dict(zip([name for name, *_ in fields], columns, strict=True)))
    view = numbers([word.encode("latin-1") for word in header.get("viewpoint", [])[:3]])
    return Cloud.of(points, view if len(view) == 3 and view.any() else None)


def _fields(header: dict[str, list[str]]) -> list[_Field]:
    names = header.get("fields", header.get("columns", []))
    sizes = header.get("size", ["4"] * len(names))
    types = header.get("type", ["f"] * len(names))
    counts = header.get("count", ["1"] * len(names))
    if not 0 < len(names) == len(sizes) == len(types) == len(counts):
        raise InputError("FIELDS, SIZE, TYPE and COUNT must each have one entry for every field")
    fields = []
    for name, size, kind, count in zip(names, sizes, types, counts, strict=True):
        if whole_number(size, "a SIZE") not in _SIZES.get(kind, ()):
            raise InputError(
                f"field {name[:30]!r} has the unknown TYPE {kind[:9]!r} of SIZE {size}"
            )
        # PCL itself reads a COUNT of 0 as 1.
        fields.append((name, np.dtype(f"<{kind}{int(size)}"), whole_number(count, "a COUNT") or 1))
    return fields


def _point_count(header: dict[str, list[str]]) -> int:
    if "points" in header:
        count = whole_number(header["points"][0], "POINTS")
    elif "width" in header:
        height = whole_number(header.get("height", ["1"])[0], "HEIGHT")
        count = whole_number(header["width"][0], "WIDTH") * height
    else:
        raise InputError("the PCD header has neither POINTS nor WIDTH")
    check_point_count(count)
    return count


def _starts(widths: list[int]) -> list[int]:
    return np.cumsum([0, *widths[:-1]]).tolist()


def _read_text(body: bytes, fields: list[_Field], count: int) -> list[Array]:
    widths = [width for _, _, width in fields]

    def words() -> Iterator[bytes]:  # All of them at once would take eight times the memory.
        return chain.from_iterable(map(bytes.split, io.BytesIO(body)))

    if sum(1 for _ in words()) < count * sum(widths):
        raise cut_short(count, f"points of {sum(widths)} values")
    if len(body.lstrip().split(b"\n", 1)[0].split()) != sum(widths):
        raise InputError(f"the first point does not have the {sum(widths)} values of the header")
    end, step = count * sum(widths), sum(widths)
    return [numbers(list(islice(words(), start, end, step))) for start in _starts(widths)]


def _read_rows(body: bytes, fields: list[_Field], count: int) -> list[Array]:
    widths = [dtype.itemsize * width for _, dtype, width in fields]
    if len(body) < count * sum(widths):
        raise cut_short(count, f"points of {sum(widths)} bytes")
    return [
        np.ndarray(count, dtype, body, start, sum(widths))
        for (_, dtype, _), start in zip(fields, _starts(widths), strict=True)
    ]


def _read_compressed(body: bytes, fields: list[_Field], count: int) -> list[Array]:
    """Read LZF-packed data, which holds each field of all points in turn."""
    widths = [dtype.itemsize * width for _, dtype, width in fields]
    packed, size = struct.unpack_from("<II", body.ljust(8, b"\xff"))
    if len(body) < 8 + packed or size < count * sum(widths):
        raise cut_short(count, "points")
    if size > _MAX_UNPACKED_BYTES:
        raise InputError("the points unpack to more than 256 MB; save fewer points or fields")
    unpacked = _unpack_lzf(body[8 : 8 + packed], size)
    return [
        np.ndarray(count, dtype, unpacked, start * count, width)
        for (_, dtype, _), start, width in zip(fields, _starts(widths), widths, strict=True)
    ]


def _unpack_lzf(packed: bytes, size: int) -> bytearray:
    """Undo LZF: a control byte starts either a literal run or a copy of earlier output."""
    damaged = InputError("the compressed points are damaged")
    output = bytearray()
    at = 0
    try:
        while at < len(packed) and len(output) <= size:
            control = packed[at]
            if control < 32:
                output += packed[at + 1 : at + control + 2]
                at += control + 2
                continue
            length = (control >> 5) + 2
            if length == 9:
                at += 1
                length += packed[at]
            back = ((control & 31) << 8) + packed[at + 1] + 1
            at += 2
            if back > len(output):
                raise damaged
            # A copy may run on into what it has just written, which repeats the pattern.
            pattern = output[len(output) - back : len(output) - back + length]
            output += pattern if back >= length else (pattern * (length // back + 1))[:length]
    except IndexError:
        raise damaged from None
    if len(output) != size:
        raise damaged
    return output
