"""Places just past the edges of a whole object's faces, where a scan must show no such surface."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.rotations import perpendicular_basis
from fusion_nodes.pose.clouds.segmentation import Regions
from fusion_nodes.pose.clouds.surface import Surface, dot, lengths, voxel_keys

_NEAR, _FAR = 2.5, 4.5
"""Spacings past a sample at the edge."""
_FOLD = 0.9


@dataclass(frozen=True, eq=False)
class Apron:
    """n samples at `edges` with their faces' `normals`, and `places` a little way past them."""

    edges: Array
    normals: Array
    places: Array
    outer: Array
    """Farther on in the same direction."""
    open: BoolArray
    """Whether the model is well away from the outer place too, as it is not across a hole."""


def apron_of(surface: Surface, regions: Regions, inner: BoolArray, exact: int) -> Apron:
    """Step outward from each sample at the border of a region, and keep what lands in the air.

    Only the first `exact` regions end wherever their samples do. A scanned one may just leave the
    scan, so it ends only where the surface folds.
    """
    lopsided = lengths(surface.points[surface.neighbours].mean(axis=1) - surface.points)
    rows = np.flatnonzero((regions.labels >= 0) & (~inner | (lopsided > 0.5 * surface.spacing)))
    cosines = dot(surface.normals[surface.neighbours[rows]], surface.normals[rows, None])
    rows = rows[(regions.labels[rows] < exact) | ((np.abs(cosines) < _FOLD).sum(axis=1) > 1)]
    labels = regions.labels[rows]
    flat = np.array([fit.is_plane for fit in regions.fits])[labels]
    fitted = np.array([fit.direction for fit in regions.fits])[labels]
    normals = np.where(flat[:, None], fitted, surface.normals[rows])

    across = perpendicular_basis(normals).transpose(0, 2, 1)
    steps = surface.spacing * np.concatenate([across, -across], axis=1).reshape(-1, 3)
    edges = np.repeat(surface.points[rows], 4, axis=0)
    places = edges + _NEAR * steps
    first = np.unique(voxel_keys(places, surface.spacing), return_index=True)[1]
    kept = first[_clear(surface, places[first], 1.4)]
    outer = edges[kept] + _FAR * steps[kept]
    return Apron(edges[kept], normals[kept // 4], places[kept], outer, _clear(surface, outer, 3.2))


def _clear(surface: Surface, places: Array, spacings: float) -> BoolArray:
    return np.isinf(surface.tree.query(places, distance_upper_bound=spacings * surface.spacing)[0])
