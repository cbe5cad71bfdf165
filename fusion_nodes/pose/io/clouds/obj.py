"""OBJ's vertices and faces.

`trimesh` counts relative indices from the file's last vertex, and fills the notches of concave
faces, both without a word.
"""

import re

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.clouds.fields import numbers
from fusion_nodes.pose.io.clouds.polygons import mesh_from_polygons
from fusion_nodes.pose.matcher.surfaces.shapes import (
    Cloud,
    Mesh,
    check_point_count,
    check_triangle_count,
)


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
