"""Fit one sensor's offset in x, y, yaw and time to the tracks of a reference sensor.

A place p of the sensor, turned by yaw and shifted, should be where the reference's track is
`time` later: exp(i yaw) p + (x + iy) = r + u time, with u the velocity in the sensor's frame.
Places are complex, and covariances are (t, c) as in `association`.
"""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.tracks.association import squared_distance

CANDIDATES = 3
SIGHTING = np.dtype(
    [
        ("place", complex),
        ("spread", float),
        ("skew", complex),
        ("is_point", bool),
        ("second", np.int64),
        # The reference's nearest tracks.
        ("their_place", complex, CANDIDATES),
        ("their_velocity", complex, CANDIDATES),
        ("their_spread", float, CANDIDATES),
        ("their_skew", complex, CANDIDATES),
        ("their_var_velocity", float, CANDIDATES),
        ("their_footprint", float, CANDIDATES),
        ("their_object", np.int64, CANDIDATES),
    ],
    align=True,
)

_LEAST_PAIRS = 20
_PRIOR_SD = np.array([10.0, 10.0, 1.0, 0.5])
_SLACKS = (4.0, 4.0, 1.0, 1.0, 0.25, 0.06, 0.01, 0.0, 0.0, 0.0)
"""m² added to the noise, round by round, so that pairs are found while the offset is unknown."""
_OUTLIER = 25.0
_FARTHEST = 3.0
"""Metres beyond its stated noise at which a track can still be the reference's."""
_TAILS = 5.0
_MEDIAN_CHI_SQUARE = 2 * np.log(2)


@dataclass(frozen=True, eq=False)
class Alignment:
    offset: Array
    """x, y, yaw and time."""
    covariance: Array
    """(4, 4)."""
    pairs: int
    seconds: int
    """How many distinct seconds the pairs come from."""
    variance_ratio: float
    """The residuals' variance over what the two sensors' covariances promise; 1 is honest."""
    variance_scale: float
    """The factor for this sensor's covariance alone that would make that ratio 1."""


def align(sightings: Array) -> Alignment | None:
    """Fit robustly, choosing each sighting's partner anew; None if too few have one."""
    if len(sightings) < _LEAST_PAIRS:
        return None
    s = sightings
    extent = s["is_point"][:, None] * s["their_footprint"] / 3
    spreads = s["spread"][:, None] + s["their_spread"] + extent
    skews = s["skew"][:, None] + s["their_skew"]
    offset, ratio = np.zeros(4), 1.0
    for slack in _SLACKS:
        turned = np.exp(1j * offset[2]) * s["place"]
        residuals = s["their_place"] + offset[3] * s["their_velocity"]
        residuals -= (turned + complex(*offset[:2]))[:, None]
        costs = squared_distance(residuals, ratio * spreads + slack, ratio * skews)
        rows = np.flatnonzero(costs.min(axis=1) < _OUTLIER)
        best = rows, costs[rows].argmin(axis=1)
        near = np.abs(residuals[best]) ** 2 < _FARTHEST**2 + 9 * spreads[best] + 4 * slack
        rows, best = rows[near], (rows[near], best[1][near])
        if len(rows) < _LEAST_PAIRS:
            return None
        whiten = _whitener(ratio * spreads[best] + slack, ratio * skews[best])
        whiten *= np.sqrt((_TAILS + 2) / (_TAILS + costs[best]))
        slopes = np.array([np.ones(len(rows)), np.full(len(rows), 1j), 1j * turned[rows]])
        slopes = _applied(whiten, np.vstack([slopes, -s["their_velocity"][best]]))
        noise = s["their_var_velocity"][best] @ (np.abs(whiten) ** 2).sum(axis=0)
        slopes = _without_idle_motion(slopes, 2 * noise)
        scores = (slopes.conj() * _applied(whiten, residuals[best])).real
        repeats = _repeats(s["second"][rows], s["their_object"][best])
        information = (slopes.conj() @ slopes.T).real / repeats + np.diag(_PRIOR_SD**-2.0)
        gradient = scores.sum(axis=1) / repeats - offset / _PRIOR_SD**2
        offset = offset + np.linalg.solve(information, gradient)
        honest = squared_distance(residuals[best], spreads[best], skews[best])
        stated_ratio = float(np.median(honest)) / _MEDIAN_CHI_SQUARE
        ratio = max(stated_ratio, 0.25)

    covariance = _covariance(information, scores / repeats, s["their_object"][best])
    # A point is off the centre on the side that faces the sensor, which no averaging removes.
    covariance[[0, 1], [0, 1]] += extent[best].mean()
    scale = _variance_scale(residuals[best], s[rows], spreads[best], skews[best])
    seconds = len(np.unique(s["second"][rows]))
    return Alignment(offset, covariance, len(rows), seconds, stated_ratio, scale)


def _whitener(spread: Array, skew: Array) -> Array:
    """Return (a, b), shape (2, n), such that z ↦ a z + b z̄ is the inverse root of (t, c)."""
    stretch = np.abs(skew)
    long, short = (spread + stretch) ** -0.5, np.maximum(spread - stretch, 1e-12 * spread) ** -0.5
    return np.array([(long + short) / 2, (long - short) / 2 * np.exp(1j * np.angle(skew))])


def _applied(whiten: Array, values: Array) -> Array:
    return whiten[0] * values + whiten[1] * values.conj()


def _without_idle_motion(slopes: Array, noise: float) -> Array:
    """Keep velocities that differ only by their noise from seeming to tell the time.

    `noise` is the information about time that the velocities' errors alone would give.
    """
    normal = (slopes.conj() @ slopes.T).real
    mix = np.linalg.solve(normal[:3, :3] + np.diag(_PRIOR_SD[:3] ** -2.0), normal[:3, 3])
    if normal[3, 3] - mix @ normal[:3, 3] < 2 * noise:
        slopes[3] = mix @ slopes[:3]
    return slopes


def _repeats(seconds: Array, objects: Array) -> float:
    """Return how many pairs count as one: a track's error lasts about a second."""
    return len(seconds) / len(np.unique(seconds + 1j * objects))


def _covariance(information: Array, scores: Array, objects: Array) -> Array:
    """Return the model's covariance, widened where whole objects disagree by more than that."""
    model = np.linalg.inv(information)
    groups = np.unique(objects, return_inverse=True)[1]
    pulls = model @ np.array([np.bincount(groups, row) for row in scores])
    count = pulls.shape[1]
    scatter = (pulls**2).sum(axis=1) * count / max(count - 2, 1)
    return model + np.diag(np.maximum(scatter - model.diagonal(), 0.0))


def _variance_scale(residuals: Array, sightings: Array, spread: Array, skew: Array) -> float:
    """Find by bisection the factor on the sensor's covariance that makes the median honest."""
    low, high = -2.0, 4.0
    for _ in range(12):
        extra = 10 ** ((low + high) / 2) - 1
        widened = spread + extra * sightings["spread"], skew + extra * sightings["skew"]
        too_far: BoolArray = squared_distance(residuals, *widened) > _MEDIAN_CHI_SQUARE
        low, high = ((low + high) / 2, high) if too_far.mean() > 0.5 else (low, (low + high) / 2)
    return float(10 ** ((low + high) / 2))
