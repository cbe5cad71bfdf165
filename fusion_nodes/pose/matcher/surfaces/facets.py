"""A mesh's exact planes and cylinders, and samples spread over it."""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.pose.matcher.surfaces.fitting import Fit, fit_cylinder
from fusion_nodes.pose.matcher.surfaces.segmentation import Regions, connected_parts
from fusion_nodes.pose.matcher.surfaces.shapes import Mesh
from fusion_nodes.pose.matcher.surfaces.surface import dot, evenly, lengths, unit, voxel_keys

MAX_FITS = 200

_FLAT = math.cos(math.radians(0.3))
_GENTLE = math.cos(math.radians(37))
"""A polygon of ten or more sides counts as round."""
_PLASTIC = 1.324717957244746
"""Multiples of its inverse and inverse square spread evenly over the unit square."""


def outward_mesh(mesh: Mesh) -> Mesh:
    """Return the triangles that have area, turned over if a closed mesh is inside out."""
    areas = mesh.area_vectors
    sizes = lengths(areas)
    kept = sizes > 1e-14 * sizes.max(initial=0.0)
    triangles, areas = mesh.triangles[kept], areas[kept]
    if not len(triangles):
        return Mesh(triangles)
    is_closed = lengths(areas.sum(axis=0)) < 0.05 * sizes.sum()
    volume = dot(triangles[:, 0] - triangles[:, 0].mean(axis=0), areas).sum()
    return Mesh(triangles[:, ::-1] if is_closed and volume < 0 else triangles)


def strew(mesh: Mesh, count: int) -> tuple[Array, IntArray]:
    """Return so many points (n, 3), evenly by area, and the triangle that each lies on."""
    areas = mesh.area_vectors
    ends = np.cumsum(lengths(areas))
    index = np.arange(count) + 0.5
    owners = np.searchsorted(ends, index * (ends[-1] / count)).clip(max=len(ends) - 1)
    u, v = index / _PLASTIC % 1, index / _PLASTIC**2 % 1
    u, v = np.where(u + v > 1, [1 - u, 1 - v], [u, v])[..., None]
    a, b, c = mesh.triangles[owners].transpose(1, 0, 2)
    return a + u * (b - a) + v * (c - a), owners


def sample_mesh(mesh: Mesh, spacing: float) -> tuple[Array, IntArray]:
    """Return samples (n, 3) about `spacing` apart, and the triangle that each lies on."""
    areas = mesh.area_vectors
    count = math.ceil(6 * lengths(areas).sum() / spacing**2)
    points, owners = strew(mesh, count)
    # One sample stays for each cube and side, so that both faces of a thin wall keep theirs.
    axes = np.abs(areas).argmax(axis=1)
    sides = (2 * axes + (areas[np.arange(len(areas)), axes] > 0))[owners]
    off_centre = np.abs(points / spacing % 1 - 0.5)
    off_centre[np.arange(count), axes[owners]] = 0
    keys = voxel_keys(points, spacing)
    order = np.lexsort([lengths(off_centre), sides, keys])
    first = order[np.append(True, (np.diff(keys[order]) != 0) | (np.diff(sides[order]) != 0))]
    return points[first], owners[first]


def mesh_regions(mesh: Mesh, min_area: float) -> Regions:
    """Return the cylinders and planes of at least `min_area`, with a label for each triangle.

    Faces that lie in one plane make one patch, whether or not they touch.
    """
    areas, normals = lengths(mesh.area_vectors), unit(mesh.area_vectors)
    size = float(lengths(np.ptp(mesh.triangles.reshape(-1, 3), axis=0)))
    left, right = _shared_edges(mesh, 1e-6 * size)
    bend = dot(normals[left], normals[right])
    facets = connected_parts(left[bend > _FLAT], right[bend > _FLAT], len(areas))

    # A curved face is a run of narrow facets; a wide face that it runs into is no part of it.
    facet_areas = np.bincount(facets, areas)[facets]
    smaller, larger = np.sort([facet_areas[left], facet_areas[right]], axis=0)
    alike = (larger < 2.5 * smaller) | (larger < min_area / 4)
    curving = (bend > _GENTLE) & alike
    runs = connected_parts(left[curving], right[curving], len(areas))

    fits: list[Fit] = []
    labels = np.full(len(areas), -1)
    for rows in _largest(runs, areas, min_area):
        if cylinder := _cylinder(mesh.triangles[rows], normals[rows], areas[rows]):
            labels[rows] = len(fits)
            fits.append(cylinder)
    for rows in _largest(facets, areas * (labels < 0), min_area / 4):
        centre = areas[rows] @ mesh.triangles[rows].mean(axis=1) / areas[rows].sum()
        plane = Fit(centre, unit(areas[rows] @ normals[rows]))
        if np.abs((mesh.triangles[rows] - centre) @ plane.direction).max() < 1e-3 * size:
            labels[rows] = _place_of(plane, fits, 1e-4 * size)
    return Regions(fits, labels)


def _shared_edges(mesh: Mesh, weld: float) -> tuple[IntArray, IntArray]:
    """Return the two triangles at each shared edge; corners within `weld` are one."""
    corners = mesh.triangles.reshape(-1, 3)
    _, vertices = np.unique(
        voxel_keys(corners - corners[0] + weld / math.pi, weld), return_inverse=True
    )
    start = vertices.reshape(-1, 3)
    end = np.roll(start, -1, axis=1)
    edges = (np.minimum(start, end) * len(corners) + np.maximum(start, end)).ravel()
    order = np.argsort(edges, kind="stable")
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    return order[shared] // 3, order[shared + 1] // 3


def _largest(parts: IntArray, areas: Array, min_area: float) -> list[IntArray]:
    totals = np.bincount(parts, areas)
    chosen = np.argsort(-totals, kind="stable")[
        : min(np.count_nonzero(totals >= min_area), MAX_FITS)
    ]
    return [np.flatnonzero(parts == part) for part in chosen]


def _cylinder(triangles: Array, normals: Array, areas: Array) -> Fit | None:
    """Return the cylinder through the corners, if they lie on one and span 45° or more."""
    spreads, axes = np.linalg.eigh((normals.T * areas) @ normals / areas.sum())
    if spreads[0] > 1e-3 or spreads[1] < 0.04:
        return None
    some = evenly(len(triangles), 2000)
    corners = triangles[some].reshape(-1, 3)
    centre = corners.mean(axis=0)
    flat = (corners - centre) @ axes[:, 1:]
    circle = np.linalg.lstsq(
        np.column_stack([2 * flat, np.ones(len(flat))]), dot(flat, flat), rcond=None
    )[0]
    radius = math.sqrt(circle[2] + circle[:2] @ circle[:2])
    fit = Fit(centre + axes[:, 1:] @ circle[:2], axes[:, 0], radius)
    outward = dot(fit.radial(triangles.mean(axis=1)), normals) @ areas
    fit = fit_cylinder(
        corners,
        np.ones(len(corners)),
        Fit(fit.point, fit.direction, math.copysign(radius, outward)),
    )
    heights = fit.compare(corners, corners)[0]
    return fit if np.abs(heights).max() < 0.02 * abs(fit.radius) else None


def _place_of(plane: Fit, fits: list[Fit], tolerance: float) -> int:
    """Return the index of the same plane in `fits`, adding it if it is new."""
    for place, other in enumerate(fits):
        parallel = other.is_plane and other.direction @ plane.direction > 1 - 1e-7
        if parallel and abs((plane.point - other.point) @ other.direction) < tolerance:
            return place
    fits.append(plane)
    return len(fits) - 1
