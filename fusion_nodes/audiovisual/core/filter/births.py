"""The prior of a source that nobody has measured before."""

import numpy as np

from fusion_nodes.audiovisual.core.filter.fitting import Fits, Priors
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.tracking.kalman import log_likelihoods

_OPEN_ANGLE = 0.5
"""Radians: a wider Gaussian would no longer describe directions."""


def seeds(space: Space, points: Array, origins: Array, fixed: BoolArray, size: int) -> Priors:
    """Return wide Gaussians that stand for the prior near `points` (k, 3), sensed from `origins`.

    Unless several sensors have `fixed` a point, its Gaussian lies at the usual range on its ray,
    and is as wide in inverse range as its mean: from a third of that range to infinity.
    """
    offsets = points - origins
    ranges = np.sqrt((offsets * offsets).sum(axis=1)) + 1e-9
    rays = offsets / ranges[:, None]
    if not fixed.all():
        ranges = np.where(fixed, ranges, space.ranges(origins, rays)[0])
    along = rays[:, :, None] * rays[:, None]
    information = (along + (np.eye(3) - along) / _OPEN_ANGLE**2) / ranges[:, None, None] ** 2
    information += np.multiply.outer(~fixed, np.diag([1, 1, 12] / space.widths**2))
    means, covariances = np.zeros((len(points), size)), np.tile(np.eye(size), (len(points), 1, 1))
    means[:, :3], covariances[:, :3, :3] = (
        origins + ranges[:, None] * rays,
        np.linalg.inv(information),
    )
    return Priors(means, covariances, origins, rays / ranges[:, None])


def flat_evidence(priors: Priors, fits: Fits) -> Array:
    """Return the log likelihood ratios (k,) had the prior's density been 1 per m³ everywhere."""
    inverse = np.linalg.norm(priors.means[:, :3] - priors.origins, axis=1) + 1e-9
    growth = np.linalg.norm(fits.points - priors.origins, axis=1) / inverse + 1e-9
    seeded = log_likelihoods(fits.steps[:, :3], priors.covariances[:, :3, :3])
    # A step's volume grows with the fourth power of the range that it leads to.
    return fits.evidence - seeded + 4 * np.log(growth)
