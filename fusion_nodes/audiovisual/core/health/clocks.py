"""Find sensors' clock offsets, as the time shifts under which they agree best."""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from fusion_nodes.audiovisual.core.health.history import Paths, Rays
from fusion_nodes.audiovisual.core.health.residuals import Trajectory, epipolar_errors, path_errors
from fusion_nodes.geometry.arrays import Array, BoolArray

Offset = tuple[float, float]
"""Seconds to add to a sensor's stamps, and their standard deviation."""

FEWEST_SAMPLES = 48

_LAGS = np.arange(-1.2, 1.21, 0.04)
_CAP = 9.0
_SAMPLES = 250
_TOGETHER = 0.03
_VAGUEST = 0.1
_MAX_PARTNERS = 3


def camera_offsets(cameras: Mapping[str, Rays], persistent: bool) -> dict[str, Offset]:
    """Return the offsets that the cameras can tell, against the first that has one.

    With `persistent`, errors are taken to last for many frames, as a real detector's do.
    """
    names, measured = list(cameras), []
    for (i, a), (j, b) in itertools.combinations(enumerate(cameras.values()), 2):
        if j - i <= _MAX_PARTNERS and (lag := _camera_lag(a, b, persistent)):
            measured.append((i, j, *lag))
    if not measured:
        return {}
    linked = [measured[0][0]]
    for _ in names:
        linked += sorted(
            {k for i, j, *_ in measured for k in (i, j) if {i, j} & {*linked}} - {*linked}
        )
    rows = [row for row in measured if row[0] in linked]
    design = np.array([[((k == j) - (k == i)) / sd for k in linked[1:]] for i, j, _, sd in rows])
    lags = np.array([lag / sd for *_, lag, sd in rows])
    covariance = np.linalg.inv(design.T @ design)
    offsets = covariance @ design.T @ lags
    misfit = float(np.square(design @ offsets - lags).sum()) / max(len(rows) - len(offsets), 1)
    spreads = np.sqrt(covariance.diagonal() * max(misfit, 1.0)).tolist()
    values = zip([0.0, *offsets.tolist()], [min(spreads), *spreads], strict=True)
    found = dict(zip((names[k] for k in linked), values, strict=True))
    return found if max(spreads) < _VAGUEST else {}


def array_offset(paths: Paths, source: Trajectory, persistent: bool) -> Offset | None:
    """Return an array's offset against the clock of a trajectory, if it can be told."""
    keep = _spread_over(len(paths.times), 2 * _SAMPLES)
    few = Paths(*(part[keep] for part in vars(paths).values()))

    def errors_at(lags: Array) -> tuple[Array, BoolArray]:
        errors, _, known = path_errors(few, source, lags[:, None])
        return errors / few.errors, known

    return _best_lag(errors_at, few.times, persistent, worst=0.9 * _CAP)


def against_majority(
    offsets: Mapping[str, Offset], preferred: Mapping[str, Offset]
) -> dict[str, Offset]:
    """Restate offsets against the clock that most sensors share; `preferred` ones break a tie."""
    everyone = {**preferred, **offsets}
    if not everyone:
        return {}
    times, spreads = np.array(list(everyone.values())).T
    together = np.abs(times[:, None] - times) <= _TOGETHER + 2 * np.hypot(spreads[:, None], spreads)
    voters = spreads <= max(_TOGETHER, 2 * spreads.min())
    votes = (together & voters).sum(axis=1) * voters
    weights = (together[votes.argmax()] & voters) / spreads**2
    reference = float(weights @ times / weights.sum())
    return {name: (offset - reference, sd) for name, (offset, sd) in everyone.items()}


def _camera_lag(a: Rays, b: Rays, persistent: bool) -> Offset | None:
    """Return what to add to b's stamps, so that its rays meet a's."""
    keep = _spread_over(len(b.times), _SAMPLES)
    few = Rays(*(part[keep] for part in vars(b).values()))

    def errors_at(lags: Array) -> tuple[Array, BoolArray]:
        shifted, watching = a.at(few.times + lags[:, None])
        return epipolar_errors(shifted, few)[0], watching

    return _best_lag(errors_at, few.times, persistent, worst=0.6 * _CAP)


def _best_lag(
    errors_at: Callable[[Array], tuple[Array, BoolArray]],
    times: Array,
    persistent: bool,
    worst: float,
) -> Offset | None:
    """Scan lags for the least capped misfit, and refine it; None if no one lag stands out."""
    errors, known = errors_at(_LAGS)
    counts = known.sum(axis=1)
    enough = counts >= max(FEWEST_SAMPLES, 0.4 * counts.max())
    costs = (np.minimum(errors * errors, _CAP) * known).sum(axis=1) / np.maximum(counts, 1)
    costs[~enough] = np.inf
    best = int(costs.argmin())
    if not costs[best] < worst:
        return None
    samples = float(counts[best])
    if persistent:
        samples = min(samples, 2 * float(np.ptp(times[known[best]])) + 1)
    scatter = float(np.minimum(errors[best, known[best]] ** 2, _CAP).std())
    plausible = np.flatnonzero(costs <= costs[best] + 2 * scatter / math.sqrt(samples))
    inside = 0 < plausible[0] <= plausible[-1] < len(_LAGS) - 1
    if not inside or not enough[[plausible[0] - 1, plausible[-1] + 1]].all():
        return None
    if np.diff(plausible).max(initial=0) > 4:
        return None

    # A wide step keeps the noise of single blobs out of the slopes.
    lag, step = float(_LAGS[best]), max(0.08, float(np.ptp(_LAGS[plausible])) / 2)
    for _ in range(3):
        (before, middle, after), known = errors_at(lag + np.array([-step, 0.0, step]))
        slopes = (after - before) / (2 * step)
        fits = known.all(axis=0) & (middle * middle < _CAP)
        fits &= np.abs(before + after - 2 * middle) < 10
        if fits.sum() < FEWEST_SAMPLES / 2:
            return None
        information = float(slopes[fits] @ slopes[fits]) + 1e-9
        lag -= float(np.clip(slopes[fits] @ middle[fits] / information, -step, step))
    variance = float(np.mean(middle[fits] ** 2)) / information * counts[best] / samples
    sd = max(1.5 * math.sqrt(variance), float(np.ptp(_LAGS[plausible])) / 8, 1e-3)
    return (lag, sd) if sd < _VAGUEST else None


def _spread_over(count: int, most: int) -> Array:
    """Return at most `most` indices, evenly spread."""
    return np.unique((np.arange(min(count, most)) * max(count / most, 1.0) + 1e-9).astype(int))
