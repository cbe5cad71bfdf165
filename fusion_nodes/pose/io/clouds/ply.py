"""PLY, with a check that `trimesh` has read all of it. A file with faces is a mesh.

Binary rows are read here: `trimesh` is slow to import, and refuses faces of mixed sizes.
"""

import io
import re
import struct
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.clouds.fields import (
    MAX_HEADER_BYTES,
    coordinates,
    cut_short,
    whole_number,
)
from fusion_nodes.pose.io.clouds.loader import load
from fusion_nodes.pose.io.clouds.polygons import mesh_from_polygons
from fusion_nodes.pose.matcher.surfaces.shapes import (
    Cloud,
    Mesh,
    check_point_count,
    check_triangle_count,
)

_BATCH_ROWS = 20_000
"""Of text at a time, since `trimesh` takes some 700 bytes for a line."""
_CODES = {
    **dict(
        zip(
            ["char", "uchar", "short", "ushort", "int", "uint", "float", "double"],
            "bBhHiIfd",
            strict=True,
        )
    ),
    **{np.dtype(code).name: code for code in "bBhHiIqQfd"},
}
"""The `struct` code of each type."""
_IS_LIST = {"face vertex_indices": True, "face vertex_index": True}
_IS_LIST |= {f"vertex {axis}": False for axis in "xyz"}

_Columns = dict[str, Any]
"""Each property's values. A list's are an array for each row."""


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[list[str]]
    """The words after each `property`."""


def parse_ply(data: bytes) -> Cloud | Mesh:
    """Return the contents of a PLY file; PCL's `camera` element gives the viewpoint."""
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", data[:MAX_HEADER_BYTES], re.IGNORECASE)
    if end is None:
        raise InputError("the PLY header has no end_header line")
    storage, elements = _declared(data[: end.start()])
    body = data[end.end() :]
    read = (
        _read_text(elements, body) if storage == "ascii" else _read_binary(storage, elements, body)
    )
    points = coordinates(read["vertex"]) if "vertex" in read else np.empty((0, 3))
    face = read.get("face", {})
    polygons: Any = face.get("vertex_indices", face.get("vertex_index", ()))
    if (
        isinstance(polygons, np.ndarray) and polygons.dtype.kind == "f"
    ):  # trimesh squeezes a single row.
        polygons = np.atleast_2d(polygons)
    if len(corners := np.fromiter(chain.from_iterable(polygons), np.float64)):
        return mesh_from_polygons(points, corners, np.fromiter(map(len, polygons), int))
    camera = read.get("camera", {})
    view = [
        np.ravel(camera[name])[0] for name in ("view_px", "view_py", "view_pz") if name in camera
    ]
    return Cloud.of(points, view if len(view) == 3 and np.any(view) else None)


def _declared(header: bytes) -> tuple[str, list[_Element]]:
    """Return the format, and the elements that have rows. `trimesh` trips over the other lines."""
    storage, elements = "", []
    for line in header.lower().splitlines():
        match line.decode("ascii", "replace").split():
            case ["format", "ascii" | "binary_little_endian" | "binary_big_endian" as word, *_]:
                storage = word
            case ["element", name, count]:
                elements.append(_Element(name, whole_number(count, f"the count of {name:.30}"), []))
                (check_triangle_count if name == "face" else check_point_count)(elements[-1].rows)
            case ["property", kind, name] if elements and kind in _CODES:
                elements[-1].properties.append([kind, name])
            case ["property", "list", size, kind, name] if elements and {size, kind} <= {*_CODES}:
                elements[-1].properties.append(["list", size, kind, name])
            case ["format" | "element" | "property", *_] as words:
                raise InputError(f"{' '.join(words)[:60]!r} is not valid in PLY")
    if not storage or all(element.name != "vertex" for element in elements):
        raise InputError("the PLY header needs a format line and a vertex element")
    for name, _, properties in elements:
        for kind, *_, key in properties:
            if _IS_LIST.get(f"{name} {key}", kind == "list") != (kind == "list"):
                raise InputError(f"the {name} property {key} has the wrong type")
    return storage, [element for element in elements if element.rows and element.properties]


def _load(properties: list[list[str]], rows: int, body: bytes) -> _Columns:
    """Return one element of text: under an unknown name, `trimesh` builds nothing."""
    lines = ["ply", "format ascii 1.0", f"element rows {rows}"]
    for *types, key in properties:
        # Text may have more digits than its declared type holds.
        lines.append(" ".join(["property", *types[:-1], "double", key]))
    raw = load("ply", "\n".join([*lines, "end_header\n"]).encode() + body)["metadata"]["_ply_raw"]
    try:
        return {key: raw["rows"]["data"][key] for *_, key in properties}
    except (KeyError, TypeError):
        raise InputError("the rows do not fit the header") from None


def _read_text(elements: list[_Element], body: bytes) -> dict[str, _Columns]:
    # Decimal commas, and how Microsoft's C library spells NaN and infinity.
    lines = filter(bytes.strip, io.BytesIO(re.sub(rb"\.#\w+", b"e999", body.replace(b",", b"."))))
    read = {}
    for name, rows, properties in elements:
        step = rows if any(kind == "list" for kind, *_ in properties) else _BATCH_ROWS
        parts = []
        for start in range(0, rows, step):
            batch = list(islice(lines, count := min(step, rows - start)))
            if len(batch) < count:
                raise cut_short(rows, f"{name} rows")
            for number, line in enumerate(batch, start + 1):
                if not _fits(line.split(), properties):
                    raise InputError(f"{name:.30} {number} has more or fewer values than declared")
            parts.append(_load(properties, len(batch), b"".join(batch)))
        read[name] = (
            {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            if parts[1:]
            else parts[0]
        )
    return read


def _fits(words: list[bytes], properties: list[list[str]]) -> bool:
    used = 0
    for kind, *_ in properties:
        if kind == "list" and used < len(words) and words[used].isdigit():
            used += int(words[used][:18])
        used += 1
    return used == len(words)


def _read_binary(storage: str, elements: list[_Element], body: bytes) -> dict[str, _Columns]:
    read, start, order = {}, 0, ">" if "big" in storage else "<"
    for element in elements:
        try:
            if any(kind == "list" for kind, *_ in element.properties):
                read[element.name], start = _read_lists(order, element, body, start)
                continue
            row = np.dtype([("", order + _CODES[kind]) for kind, _ in element.properties])
            (rows,) = struct.unpack_from(f"{element.rows * row.itemsize}s", body, start)
        except struct.error:
            raise cut_short(element.rows, f"{element.name} rows") from None
        keys = enumerate(key for _, key in element.properties)
        read[element.name] = {key: np.frombuffer(rows, row)[f"f{n}"] for n, key in keys}
        start += len(rows)
    return read


def _read_lists(order: str, element: _Element, body: bytes, at: int) -> tuple[_Columns, int]:
    """Read row by row: `trimesh` refuses binary faces that differ in their number of corners."""
    columns: _Columns = {key: [] for *_, key in element.properties}
    for _ in range(element.rows):
        for *types, key in element.properties:
            values: tuple[Any, ...] = (1,)
            for kind in types[-2:]:  # A list's length, if any, and then the values.
                layout = f"{order}{values[0]}{_CODES[kind]}"
                values = struct.unpack_from(layout, body, at)
                at += struct.calcsize(layout)
            columns[key].append(values)
    return columns, at
