"""Sources that nobody has measured before: their prior, and their fit to a group."""

from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter.fitting import Fits, Priors, posteriors
from fusion_nodes.audiovisual.core.filter.modes import Chart
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.tracking.kalman import log_likelihoods

_OPEN_ANGLE = 0.5
"""Radians: a wider Gaussian would no longer describe directions."""
_IDENTITY = np.eye(3)


class Births(NamedTuple):
    """Posteriors over the steps of the seeds' chart, which lie at `points` (k, 3).

    `evidence` (k,) is the log likelihood ratio, had the prior's density been 1 per m³ everywhere,
    and `density` is the log of what it is at the points.
    """

    steps: Array
    covariances: Array
    points: Array
    evidence: Array
    density: Array


def seeds(space: Space, points: Array, origins: Array, fixed: BoolArray, size: int) -> Priors:
    """Return wide Gaussians that stand for the prior near `points` (k, 3), sensed from `origins`.

    Unless several sensors have `fixed` a point, its Gaussian lies at the usual range on its ray,
    and is as wide in inverse range as its mean: from a third of that range to infinity.
    """
    offsets = points - origins
    ranges = np.sqrt((offsets * offsets).sum(axis=1, keepdims=True)) + 1e-9
    rays, is_open = offsets / ranges, not fixed.all()
    if is_open:
        ranges = np.where(fixed[:, None], ranges, space.ranges(origins, rays)[0][:, None])
    offsets, across = ranges * rays, _OPEN_ANGLE**2 * ranges[..., None] ** 2 * _IDENTITY
    spreads = across + (1 - _OPEN_ANGLE**2) * offsets[:, :, None] * offsets[:, None]
    if is_open and space.bounds is not None:
        within = np.multiply.outer(~fixed, [1, 1, 12] / space.widths**2)
        spreads = np.linalg.solve(_IDENTITY + spreads * within[:, None], spreads)
    centres, steps = np.zeros((2, len(points), size))
    covariances = np.eye(size)[None].repeat(len(points), axis=0)
    centres[:, :3], covariances[:, :3, :3] = origins + offsets, spreads
    return Priors(Chart(centres, rays / ranges, origins), steps, covariances)


def fitted(seeds: Priors, fits: Fits, space: Space) -> Births:
    steps, covariances, likelihoods = posteriors(fits.rows, fits.values, *seeds[1:])
    points, (_, outwards, origins) = seeds.chart.places(steps), seeds.chart
    growth = np.square(points - origins).sum(axis=1) * np.square(outwards).sum(axis=1)
    seeded = log_likelihoods(steps[:, :3], seeds.covariances[:, :3, :3])
    # A step's volume grows with the fourth power of the range that it leads to.
    evidence = fits.constant + likelihoods - seeded + 2 * np.log(growth + 1e-18)
    sound = np.isfinite(evidence) & (fits.real.max(axis=1) > 0.5)
    density = np.log(space.density(points, origins))
    return Births(steps, covariances, points, np.where(sound, evidence, -np.inf), density)
