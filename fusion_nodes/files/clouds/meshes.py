"""STL, as text or binary, and OBJ."""

import re
import struct

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.clouds.fields import cut_short, mesh_from_polygons, numbers
from fusion_nodes.pose.clouds.shapes import Cloud, Mesh, check_point_count, check_triangle_count

_STL_HEADER_BYTES = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def is_binary_stl(data: bytes) -> bool:
    """Tell by the size alone, since many binary files begin with "solid" as text ones do."""
    return len(data) == _STL_HEADER_BYTES + _STL_FACET.itemsize * _stl_count(data)


def _stl_count(data: bytes) -> int:
    return int(struct.unpack("<I", data[80:_STL_HEADER_BYTES].ljust(4, b"\0"))[0])


def parse_binary_stl(data: bytes) -> Mesh:
    """Return the mesh. Stored normals are often zero or stale, so the corners' order rules."""
    count = _stl_count(data)
    if len(data) < _STL_HEADER_BYTES + _STL_FACET.itemsize * count:
        raise cut_short(count, "triangles")
    check_triangle_count(count)
    return Mesh.of(np.frombuffer(data, _STL_FACET, count, _STL_HEADER_BYTES)["corners"])


def parse_text_stl(data: bytes) -> Mesh:
    """Return the mesh of all solids in the file."""
    text = data.lower()
    check_triangle_count(text.count(b"endfacet"))
    if b"endsolid" not in text and b"end solid" not in text:
        raise InputError("the file is cut short: it has no endsolid line")
    # A solid's name is free text, and may well be "vertex".
    words = re.sub(rb"solid(?:(?!facet\s+normal)[^\r\n])*", b"", text).split()
    starts = [at + 1 for at, word in enumerate(words) if word == b"vertex"]
    values = numbers([word for at in starts for word in words[at : at + 3]])
    if len(values) % 9:
        raise InputError("a facet does not have three vertices of three coordinates")
    return Mesh.of(values)


def parse_obj(data: bytes) -> Cloud | Mesh:
    """Return the mesh of all objects in the file, or its vertices if it has no faces."""
    check_point_count(data.count(b"\nv "))
    check_triangle_count(data.count(b"\nf "))
    values: list[bytes] = []
    corners: list[bytes] = []
    sizes, vertices_before = [], []
    lines = re.sub(rb"\\\r?\n", b" ", data).splitlines()
    for number, line in enumerate(lines, start=1):
        keyword, *words = line.split(b"#")[0].split() or [b""]
        if keyword == b"v":
            if len(words) < 3:
                raise InputError(f"line {number}: a vertex needs three coordinates")
            values += words[:3]
        elif keyword == b"f":
            corners += [word.split(b"/")[0] for word in words]
            sizes.append(len(words))
            vertices_before.append(len(values) // 3)
    vertices = numbers(values).reshape(-1, 3)
    if not corners:
        return Cloud.of(vertices)
    # Indices count from 1, or backwards from the latest vertex.
    indices = numbers(corners)
    indices += np.where(indices < 0, np.repeat(vertices_before, sizes), -1)
    return mesh_from_polygons(vertices, indices, np.array(sizes))
