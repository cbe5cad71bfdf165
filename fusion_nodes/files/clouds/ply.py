"""PLY, as text or binary of either byte order. A file with faces is a mesh."""

import re
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.clouds.fields import (
    MAX_HEADER_BYTES,
    coordinates,
    cut_short,
    mesh_from_polygons,
    numbers,
    whole_number,
)
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.pose.clouds.shapes import Cloud, Mesh, check_point_count, check_triangle_count

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
    "float32": "f4",
    "float64": "f8",
    **{f"int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"uint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_MAX_PROPERTIES = 1000


@dataclass(frozen=True)
class _Property:
    name: str
    type: np.dtype
    length_type: np.dtype | None
    """Set for a list."""


@dataclass
class _Element:
    name: str
    count: int
    properties: list[_Property] = field(default_factory=list)
    scalars: dict[str, Array] = field(default_factory=dict)
    lists: dict[str, tuple[Array, IntArray]] = field(default_factory=dict)
    """All rows' values in a row, and each row's length."""


def parse_ply(data: bytes) -> Cloud | Mesh:
    """Return the contents of a PLY file; PCL's `camera` element gives the viewpoint."""
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", data[:MAX_HEADER_BYTES], re.IGNORECASE)
    if end is None:
        raise InputError("the PLY header has no end_header line")
    is_text, elements = _parse_header(data[: end.start()].decode("latin-1"))
    # Text becomes a row of doubles, which is then read exactly as binary data is.
    body = numbers(data[end.end() :].split()).tobytes() if is_text else data[end.end() :]
    named = {element.name: element for element in elements}
    if "vertex" not in named:
        raise InputError("the PLY file has no vertex element")
    wanted = [named[name] for name in ("vertex", "face", "camera") if name in named]
    offset = 0
    for element in elements[: 1 + max(map(elements.index, wanted))]:
        offset = _read_element(element, body, offset)

    points = coordinates(named["vertex"].scalars)
    faces = named["face"].lists if "face" in named else {}
    for name in ("vertex_indices", "vertex_index"):
        if name in faces and faces[name][0].size:
            return mesh_from_polygons(points, *faces[name])
    camera = named["camera"].scalars if "camera" in named else {}
    view = [
        camera[name][0] for name in ("view_px", "view_py", "view_pz") if len(camera.get(name, ()))
    ]
    return Cloud.of(points, view if len(view) == 3 and any(view) else None)


def _parse_header(header: str) -> tuple[bool, list[_Element]]:
    order = None
    elements: list[_Element] = []
    for number, line in enumerate(re.split("\r\n|\n|\r", header.lower()), start=1):
        match line.split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, count] if len(elements) < _MAX_PROPERTIES:
                elements.append(_Element(name, whole_number(count, f"line {number}: the count")))
                (check_triangle_count if name == "face" else check_point_count)(elements[-1].count)
            case ["property", *types, name] if elements and order is not None and _known(types):
                *length, value = (order + _TYPES[word] if order else "f8" for word in types[-2:])
                length_type = np.dtype(length[0]) if length else None
                elements[-1].properties.append(_Property(name, np.dtype(value), length_type))
                if len(elements[-1].properties) > _MAX_PROPERTIES:
                    raise InputError(f"line {number}: more than {_MAX_PROPERTIES} properties")
            case ["format" | "element" | "property", *_]:
                raise InputError(f"line {number}: {line.strip()[:60]!r} is not valid in PLY")
    if order is None:
        raise InputError("the PLY header has no format line")
    return not order, elements


def _known(types: list[str]) -> bool:
    is_list = len(types) == 3 and types[0] == "list"
    return (is_list or len(types) == 1) and all(word in _TYPES for word in types[-2:])


def _read_element(element: _Element, body: bytes, offset: int) -> int:
    """Fill in the element's values, and return the offset after them."""
    if not element.properties:
        return offset
    if not element.count:
        element.scalars = {item.name: np.empty(0) for item in element.properties}
        return offset
    # Lists nearly always have one length in every row, and rows then have a fixed layout.
    first_row, end = _read_row(element, body, offset)
    stride = end - offset
    if offset + stride * element.count <= len(body):
        if _read_even_rows(element, first_row, body, offset, stride):
            return offset + stride * element.count
    elif all(item.length_type is None for item in element.properties):
        raise cut_short(element.count, f"{element.name} rows")
    rows = []
    for _ in range(element.count):
        row, offset = _read_row(element, body, offset)
        rows.append(row)
    for item, column in zip(element.properties, zip(*rows, strict=True), strict=True):
        if item.length_type is None:
            element.scalars[item.name] = np.concatenate(column)
        else:
            element.lists[item.name] = np.concatenate(column), np.array(list(map(len, column)))
    return offset


def _read_row(element: _Element, body: bytes, offset: int) -> tuple[list[Array], int]:
    def take(dtype: np.dtype, count: float) -> Array:
        nonlocal offset
        if not 0 <= count <= (len(body) - offset) // dtype.itemsize:
            raise cut_short(element.count, f"{element.name} rows")
        values = np.frombuffer(body, dtype, int(count), offset)
        offset += values.nbytes
        return values

    row = [
        take(item.type, 1 if item.length_type is None else take(item.length_type, 1).item())
        for item in element.properties
    ]
    return row, offset


def _read_even_rows(
    element: _Element, first_row: list[Array], body: bytes, offset: int, stride: int
) -> bool:
    def take(dtype: np.dtype, width: int) -> Array:
        nonlocal offset
        values = (
            np.ndarray((element.count, width), dtype, body, offset, (stride, dtype.itemsize))
            if width
            else np.empty((element.count, 0))
        )
        offset += width * dtype.itemsize
        return values

    for item, first in zip(element.properties, first_row, strict=True):
        if item.length_type is None:
            element.scalars[item.name] = take(item.type, 1)[:, 0]
        elif (take(item.length_type, 1) == len(first)).all():
            sizes = np.full(element.count, len(first))
            element.lists[item.name] = take(item.type, len(first)).ravel(), sizes
        else:
            return False
    return True
