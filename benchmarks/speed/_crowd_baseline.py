"""A lean tracker of crowds: triangulate all pairs of rays, and link the points to the last frame's.

It has no covariances, no existence and no check of its sensors.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from fusion_nodes.audiovisual import Blobs, Rig
from fusion_nodes.geometry.arrays import Array

_MISS, _LINK = 0.12, 1.0
"""Metres: between a point and its rays, and between a point and its track's prediction."""
_FEWEST, _COAST = 3, 2
"""Cameras that must agree on a point, and frames for which a lost track is kept."""


def triangulated(rig: Rig, images: Sequence[Blobs]) -> Array:
    """Return the crossings (k, 3) that most cameras agree on, with no blob used twice."""
    cameras, counts = [rig.cameras[image.camera] for image in images], list(map(len, images))
    rays = np.vstack([own.rays(image.pixels) for own, image in zip(cameras, images, strict=True)])
    slots = np.repeat(np.arange(len(images)), counts)
    origins = np.array([camera.position for camera in cameras])[slots]
    cosines, own = rays @ rays.T, (origins * rays).sum(axis=1)
    along = rays @ origins.T - own[:, None]
    reach = (along + cosines * along.T) / (1 - cosines**2 + 1e-12)
    apart = np.square(origins[:, None] - origins).sum(axis=2)
    misses = apart - reach * along - reach.T * along.T
    a, b = np.nonzero((slots[:, None] < slots) & (misses < _MISS**2) & (reach > 0) & (reach.T > 0))
    points = (
        origins[a] + reach[a, b, None] * rays[a] + origins[b] + reach[b, a, None] * rays[b]
    ) / 2
    points = points[rig.bounds.contains(points)] if rig.bounds else points

    depths = points @ rays.T - own
    squares = np.square(points).sum(axis=1)[:, None] - 2 * points @ origins.T - depths**2
    squares += np.square(origins).sum(axis=1)
    firsts = np.cumsum(counts) - counts
    nearest = np.column_stack(
        [
            first + squares[:, first : first + n].argmin(1)
            for first, n in zip(firsts, counts, strict=True)
        ]
    )
    squares = np.take_along_axis(squares, nearest, axis=1)
    agree = squares < _MISS**2
    order = np.argsort((agree * (squares / _MISS**2 - 2)).sum(axis=1))
    order = order[agree.sum(axis=1)[order] >= _FEWEST]
    chosen, taken = [], set[int]()
    for row, members in zip(order, np.where(agree, nearest, -1)[order].tolist(), strict=True):
        if len(free := set(members) - taken - {-1}) >= _FEWEST:
            chosen.append(row)
            taken |= free
    return points[chosen]


class Linker:
    """Links points by constant velocity, from frame to frame."""

    def __init__(self) -> None:
        self._places, self._steps = np.zeros((2, 0, 3))
        self._ids, self._missed = np.zeros((2, 0), int)
        self._next = 0

    def ids(self, points: Array) -> list[int]:
        predicted = self._places + self._steps
        distances = np.linalg.norm(predicted[:, None] - points, axis=2)
        rows, columns = linear_sum_assignment(np.minimum(distances, _LINK))
        close = distances[rows, columns] < _LINK
        rows, columns = rows[close], columns[close]
        ids, steps = self._next + np.arange(len(points)), np.zeros(points.shape)
        ids[columns] = self._ids[rows]
        steps[columns] = self._steps[rows] + 0.6 * (points[columns] - predicted[rows])
        lost = self._missed < _COAST
        lost[rows] = False
        self._places = np.vstack([points, predicted[lost]])
        self._steps = np.vstack([steps, self._steps[lost]])
        self._ids = np.concatenate([ids, self._ids[lost]])
        self._missed = np.concatenate([np.zeros(len(points), int), self._missed[lost] + 1])
        self._next += len(points)
        return ids.tolist()
