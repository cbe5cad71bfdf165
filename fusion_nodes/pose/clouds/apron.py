"""Places just past the edges of a whole object's faces, where a scan must show no such surface."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import perpendicular_basis
from fusion_nodes.pose.clouds.segmentation import Regions
from fusion_nodes.pose.clouds.surface import Surface, dot, lengths, voxel_keys

_NEAR, _FAR = 2.5, 4.5
"""Spacings past a sample at the edge."""
_FOLD = 0.9


@dataclass(frozen=True, eq=False)
class Apron:
    """n `places` (n, 3), each in the plane of a face with the given normal."""

    parents: IntArray
    """For each, which of the judged samples it steps out from."""
    normals: Array
    places: Array
    gaps: Array
    """How far each is from the model."""
    outer: Array
    """Farther on in the same direction."""
    open: BoolArray
    """Whether the model is well away from the outer place too, as it is not across a hole."""


def apron_of(surface: Surface, regions: Regions, exact: int, judged: IntArray) -> Apron:
    """Step outward from each judged sample at a region's border; keep what lands in the air.

    Only the first `exact` regions end wherever their samples do. A scanned one may just leave the
    scan, so it ends only where the surface folds.
    """
    labels, around = regions.labels[judged], surface.neighbours[judged]
    cosines = dot(surface.normals[around], surface.normals[judged, None])
    folds = (np.abs(cosines) < _FOLD).sum(axis=1) > 1
    lopsided = lengths(surface.points[around].mean(axis=1) - surface.points[judged])
    ends = (regions.labels[around] != labels[:, None]).any(axis=1) | (
        lopsided > 0.5 * surface.spacing
    )
    parents = np.flatnonzero((labels >= 0) & ends & (folds | (labels < exact)))
    flat = np.array([fit.is_plane for fit in regions.fits])[labels[parents]]
    fitted = np.array([fit.direction for fit in regions.fits])[labels[parents]]
    normals = np.where(flat[:, None], fitted, surface.normals[judged[parents]])

    across = perpendicular_basis(normals).transpose(0, 2, 1)
    steps = surface.spacing * np.concatenate([across, -across], axis=1).reshape(-1, 3)
    places = np.repeat(surface.points[judged[parents]], 4, axis=0) + _NEAR * steps
    kept = np.unique(voxel_keys(places, surface.spacing), return_index=True)[1]
    gaps = surface.tree.query(places[kept])[0]
    kept, gaps = kept[gaps > surface.spacing], gaps[gaps > surface.spacing]
    outer = places[kept] + (_FAR - _NEAR) * steps[kept]
    is_open = np.isinf(surface.tree.query(outer, distance_upper_bound=3.2 * surface.spacing)[0])
    return Apron(parents[kept // 4], normals[kept // 4], places[kept], gaps, outer, is_open)
