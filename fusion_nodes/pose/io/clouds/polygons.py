"""Split polygonal faces into triangles."""

import numpy as np

from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.pose.matcher.surfaces.shapes import Mesh, check_triangle_count


def mesh_from_polygons(vertices: Array, corners: Array, sizes: IntArray) -> Mesh:
    """Return the mesh of polygons, given their vertex indices in a row and their sizes.

    Each becomes a fan about its first corner. Where that fan folds over, the polygon is concave,
    and is split by ear clipping.
    """
    with np.errstate(all="ignore"):
        if not ((corners >= 0) & (corners < len(vertices))).all():
            raise InputError("a face names a vertex that the file does not have")
        counts = np.maximum(sizes - 2, 0)
        check_triangle_count(int(counts.sum()))
        points, starts = vertices[corners.astype(int)].astype(float), np.cumsum(sizes) - sizes
        face = np.repeat(np.arange(len(sizes)), counts)
        second = starts[face] + 1 + np.arange(len(face)) - (np.cumsum(counts) - counts)[face]
        fans = points[np.column_stack([starts[face], second, second + 1])]
        areas, normals = Mesh(fans).area_vectors, np.zeros((len(sizes), 3))
        np.add.at(normals, face, areas)
        concave = np.unique(face[np.sum(areas * normals[face], axis=1) < 0])
        clipped = [_clip_ears(points[starts[i] :][: sizes[i]], normals[i]) for i in concave]
    return Mesh.of(np.concatenate([fans[~np.isin(face, concave)], *clipped]))


def _clip_ears(outline: Array, normal: Array) -> Array:
    with needs_package("a concave face", "mapbox-earcut"):
        from mapbox_earcut import triangulate_float64

    flat = np.ascontiguousarray(np.delete(outline, np.abs(normal).argmax(), axis=1))
    triangles = outline[triangulate_float64(flat, np.array([len(flat)], np.uint32))].reshape(
        -1, 3, 3
    )
    is_reversed = Mesh(triangles).area_vectors @ normal < 0
    return np.where(is_reversed[:, None, None], triangles[:, ::-1], triangles)
