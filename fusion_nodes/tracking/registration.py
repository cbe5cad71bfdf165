"""Sensor registration: bias states in information form, under a prior that most sensors are sound.

The states come in groups, such as one sensor's mounting. A group is sound, with a narrow prior, or
at fault, with a wide one (a spike and a slab; George and McCulloch, 1993). The estimate averages
over the sets of faults that fit, so its covariance reaches every answer that the data leave open.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray

FAULT_ODDS = 0.01
_BEAM = 6
"""How many sets of faults of each size are followed up."""
_NEGLIGIBLE = 0.05
"""The probability, over the best one's, below which a set of faults is left out."""
_TAILS, _ROUNDS = 4.0, 6
_SETTLED = 0.1
"""The chi-square of a round's change below which it is the last."""
_CHANGED = 40.0
"""The chi-square between two fits of a few states, from which they have changed."""
_MEDIAN_CHI_SQUARE = {1: 0.4549, 2: 1.3863, 3: 2.366}
_UNDERSTATED, _LARGEST_SCALE = 1.5, 1e6


class Evidence(NamedTuple):
    """The normal equations of some states. Independent evidence adds."""

    information: Array
    vector: Array

    def posterior(self, prior_sd: Array) -> tuple[Array, Array]:
        """Return the mean and covariance under a prior about 0. An sd of 0 holds a state there."""
        outer = np.outer(prior_sd, prior_sd)
        covariance = np.linalg.inv(self.information * outer + np.eye(len(prior_sd))) * outer
        return covariance @ self.vector, covariance


def robust_evidence(
    slopes: Array, values: Array, shares: Array, prior_sd: Array
) -> tuple[Evidence, Array]:
    """Fit `values` (n, m) by `slopes` (n, m, k), both whitened, under Student's t.

    Each row counts as `shares` (n,) of an independent one, and for less if the rows scatter by
    more than they should. Return the evidence, and the states that fit it best.
    """
    size = values.shape[1]
    flat, prior = slopes.reshape(-1, len(prior_sd)), np.diag(prior_sd**-2.0)
    states: Array = np.zeros(len(prior_sd))
    for _ in range(_ROUNDS):
        squares = ((values - (flat @ states).reshape(values.shape)) ** 2).sum(axis=1)
        scale = max(median(squares) / _MEDIAN_CHI_SQUARE[size], 1.0)
        weighted = flat.T * np.repeat(shares * (_TAILS + size) / (_TAILS * scale + squares), size)
        evidence = Evidence(weighted @ flat, weighted @ values.ravel())
        before, states = states, np.linalg.solve(evidence.information + prior, evidence.vector)
        if (states - before) @ evidence.information @ (states - before) < _SETTLED:
            break
    return evidence, states


def has_changed(before: Evidence, after: Evidence, prior_sd: Array) -> bool:
    """Say whether two stretches of data need different states (Chow's test)."""
    both = Evidence(before.information + after.information, before.vector + after.vector)
    first, second, joint = (e.vector @ e.posterior(prior_sd)[0] for e in (before, after, both))
    return bool(first + second - joint > _CHANGED)


def noise_scale(squares_at: Callable[[float], Array], size: int, independent: float) -> float:
    """Return the factor on a stated variance that residuals call for; 1 unless it is clearly more.

    `squares_at` gives their chi-squares, of `size` values each, under a factor. They are worth so
    many `independent` ones.
    """
    goal = _MEDIAN_CHI_SQUARE[size]
    # Three standard errors of a median.
    if not median(squares_at(_UNDERSTATED)) > goal * (1 + 4.3 / independent**0.5):
        return 1.0
    return fitted_scale(squares_at, size, 1.0)


def fitted_scale(squares_at: Callable[[float], Array], size: int, least: float) -> float:
    """Return the factor, from `least` up, under which the median chi-square is as it should be."""
    low, high = least, _LARGEST_SCALE
    for _ in range(12):
        middle = (low * high) ** 0.5
        too_small = median(squares_at(middle)) > _MEDIAN_CHI_SQUARE[size]
        low, high = (middle, high) if too_small else (low, middle)
    return float((low * high) ** 0.5)


class Faults(NamedTuple):
    """What to correct. The states of sound groups are 0, with no variance."""

    mean: Array
    covariance: Array
    blame: Array
    """The probability that each group is at fault."""

    @classmethod
    def none(cls, states: int, groups: int) -> "Faults":
        return cls(np.zeros(states), np.zeros((states, states)), np.zeros(groups))


def find_faults(
    evidence: Evidence,
    groups: Sequence[IntArray],
    sound_sd: Array,
    faulty_sd: Array,
    known: frozenset[int] = frozenset(),
    alarmed: bool = False,
) -> Faults:
    """Weigh the sets of `groups` that may be at fault.

    The `known` ones always are; one with no wider `faulty_sd` never is. While `alarmed` by
    other signs, the first fault is as likely as none.
    """
    suspects = [g for g, rows in enumerate(groups) if (faulty_sd[rows] > sound_sd[rows]).all()]
    level: dict[frozenset[int], float] = {known: 0.0}
    tried = []
    while level:
        larger = {}
        for faults, score in level.items():
            wide = np.zeros(len(sound_sd), dtype=bool)
            for group in faults:
                wide[groups[group]] = True
            mean, covariance = evidence.posterior(np.where(wide, faulty_sd, sound_sd))
            tried.append((score, faults, mean * wide, covariance * np.outer(wide, wide)))
            for group in set(suspects) - faults:
                rows = groups[group]
                block = covariance[rows[:, None], rows]
                gain = _log_odds(mean[rows], block, sound_sd[rows], faulty_sd[rows])
                gain -= (alarmed and not faults) * np.log(FAULT_ODDS)
                larger[faults | {group}] = score + gain
        floor = max(each[0] for each in tried) + np.log(_NEGLIGIBLE)
        best = sorted(larger, key=larger.__getitem__, reverse=True)[:_BEAM]
        level = {faults: larger[faults] for faults in best if larger[faults] > floor}

    result = Faults.none(len(sound_sd), len(groups))
    scores = np.array([each[0] for each in tried])
    if scores.argmax() == 0 and not known:
        return result
    weights = np.exp(scores - scores.max())
    weights *= weights >= _NEGLIGIBLE
    weights /= weights.sum()
    result.mean[:] = weights @ np.array([each[2] for each in tried])
    for weight, (_, faults, mean, covariance) in zip(weights, tried, strict=True):
        apart = mean - result.mean
        result.covariance[:] += weight * (covariance + np.outer(apart, apart))
        result.blame[list(faults)] += weight
    return result


def _log_odds(mean: Array, covariance: Array, narrow: Array, wide: Array) -> float:
    """Return the log odds of a `wide` prior for states with this posterior under a `narrow` one."""
    removed = np.sqrt(narrow**-2.0 - wide**-2.0)
    rest, pull = np.eye(len(mean)) - covariance * np.outer(removed, removed), removed * mean
    fit = pull @ np.linalg.solve(rest, pull) - np.linalg.slogdet(rest)[1]
    return float(fit / 2 + np.log(narrow / wide).sum() + np.log(FAULT_ODDS))


def joined_records(parts: Iterable[Array], kind: np.dtype) -> Array:
    # As bytes: NumPy would compare the fields of every two record types.
    return np.frombuffer(bytearray().join(map(np.ndarray.tobytes, parts)), kind)


def median(values: Array) -> float:
    """Return the upper median, in a fifth of the time that `np.median` takes."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
