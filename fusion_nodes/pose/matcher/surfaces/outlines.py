"""Samples on the patches of a model file: planes with outlines, and cylinders with lengths."""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.core.patches import CYLINDER, PLANE, Patches
from fusion_nodes.pose.matcher.surfaces.fitting import Fit, basis_across
from fusion_nodes.pose.matcher.surfaces.surface import lengths

_MAX_ACROSS = 600
"""Samples along one side of a patch, which bounds the work on a sliver."""


def patch_areas(patches: Patches) -> Array:
    """Return each patch's area (n,); zero where it has no extent, or is no surface."""
    areas = np.where(
        patches.kinds == CYLINDER, 2 * math.tau * patches.radii * patches.half_lengths, 0.0
    )
    for row, outline in enumerate(patches.outlines):
        if patches.kinds[row] == PLANE and outline is not None and len(outline) > 2:
            spokes = outline - outline[0]
            areas[row] = (
                abs(np.cross(spokes[:-1], spokes[1:]).sum(axis=0) @ patches.directions[row]) / 2
            )
    return areas


def sample_patches(patches: Patches, spacing: float) -> tuple[Array, Array, IntArray]:
    """Return points and outward normals (n, 3) about `spacing` apart, and each one's patch.

    A face has no samples where a hole opens in it.
    """
    parts = [
        (_on_plane if kind == PLANE else _on_cylinder)(patches[[row]], spacing)
        for row, kind in enumerate(patches.kinds)
    ]
    points, normals = (np.concatenate(column) for column in zip(*parts, strict=True))
    labels = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    solid = np.ones(len(points), dtype=bool)
    for row in np.flatnonzero((patches.kinds == CYLINDER) & patches.concave):
        hole = Fit(patches.points[row], patches.directions[row])
        within = lengths(hole.radial(points)) < patches.radii[row]
        within &= (
            np.abs((points - hole.point) @ hole.direction) < patches.half_lengths[row] + spacing / 2
        )
        # A blind hole's own floor faces back along it, and stays.
        opens = ((points - hole.point) * normals).sum(axis=1) > 0
        solid &= ~(within & opens & (patches.kinds[labels] == PLANE))
    return points[solid], normals[solid], labels[solid]


def _steps(low: float, high: float, spacing: float) -> Array:
    count = min(max(round((high - low) / spacing), 1), _MAX_ACROSS)
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _on_plane(patch: Patches, spacing: float) -> tuple[Array, Array]:
    across = basis_across(patch.directions[0])
    corners = (patch.outlines[0] - patch.points[0]) @ across.T
    sides = [
        _steps(low, high, spacing)
        for low, high in zip(corners.min(axis=0), corners.max(axis=0), strict=True)
    ]
    grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    points = patch.points[0] + grid[_inside(grid, corners)] @ across
    return points, np.tile(patch.directions[0], (len(points), 1))


def _inside(places: Array, corners: Array) -> BoolArray:
    """Tell which places (n, 2) a polygon holds, by the edges that a ray along x crosses."""
    x, y = places.T
    inside = np.zeros(len(places), dtype=bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        inside ^= ((y0 > y) != (y1 > y)) & (
            ((x - x0) * (y1 - y0) < (x1 - x0) * (y - y0)) == (y1 > y0)
        )
    return inside


def _on_cylinder(patch: Patches, spacing: float) -> tuple[Array, Array]:
    radius, half_length, axis = patch.radii[0], patch.half_lengths[0], patch.directions[0]
    around, along = np.meshgrid(
        _steps(0, math.tau, spacing / radius), _steps(-half_length, half_length, spacing)
    )
    outward = np.column_stack([np.cos(around.ravel()), np.sin(around.ravel())]) @ basis_across(axis)
    points = patch.points[0] + radius * outward + np.outer(along.ravel(), axis)
    return points, -outward if patch.concave[0] else outward
