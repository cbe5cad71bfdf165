"""STL, as text or binary, with a check that `trimesh` has read all of it."""

import re

from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.clouds.fields import cut_short
from fusion_nodes.pose.io.clouds.loader import load
from fusion_nodes.pose.matcher.surfaces.shapes import Mesh, check_triangle_count

_HEADER_BYTES, _FACET_BYTES = 84, 50


def is_binary_stl(data: bytes) -> bool:
    """Tell by the size alone, since many binary files begin with "solid" as text ones do."""
    return len(data) == _HEADER_BYTES + _FACET_BYTES * _count(data)


def parse_binary_stl(data: bytes) -> Mesh:
    """Return the mesh. Stored normals are often zero or stale, so the corners' order rules."""
    count = _count(data)
    size = _HEADER_BYTES + _FACET_BYTES * count
    if len(data) < size:
        raise cut_short(count, "triangles")
    check_triangle_count(count)
    return Mesh.of(load("stl", data[:size]).get("vertices", []))


def parse_text_stl(data: bytes) -> Mesh:
    """Return the mesh of all solids in the file."""
    text = data.lower().replace(b",", b".")
    check_triangle_count(text.count(b"endfacet"))
    if not re.search(rb"end ?solid", text.rpartition(b"endfacet")[2]):
        raise InputError("the file is cut short: it has no endsolid line")
    # A solid's name is free text, and may well be "vertex". Normals may be no numbers at all.
    facets = re.sub(rb"(end ?)?solid(?:(?!facet\s+normal).)*", b"", text).replace(b"normal", b"")
    facets = re.sub(rb"(?<!\n) (vertex|endloop)", rb"\n\1", facets)
    vertices = load("stl", b"solid\n" + facets + b"\nendsolid").get("vertices", [])
    if len(vertices) != 3 * text.count(b"endfacet"):
        raise InputError("a facet does not have three vertices of three coordinates")
    return Mesh.of(vertices)


def _count(data: bytes) -> int:
    return int.from_bytes(data[80:_HEADER_BYTES], "little")
