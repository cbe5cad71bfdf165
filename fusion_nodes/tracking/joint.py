"""Joint association: the probability that each measurement of a scan came from each track.

This is JIPDA (Musicki and Evans, 2004). Its marginals come from belief propagation (Williams and
Lau, 2014): exact where the gated pairs form no loop, and linear in their number.
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking.masks import every

_ROUNDS, _TOLERANCE = 100, 1e-4
_LARGEST_RATIO = 1e12
"""Above this, a sum less one of its terms has no digits left."""


class Marginals(NamedTuple):
    paired: Array
    """For each pair, that its measurement came from its track."""
    missed: Array
    """For each track, that it gave no measurement."""
    unexplained: Array
    """For each measurement, that it is clutter or a new object."""


def pair_ratios(existence: Array, detection: Array | float, likelihood_ratios: Array) -> Array:
    """Return how much likelier each pair is than its track missed and its measurement unexplained.

    All are given per pair. A likelihood ratio is the measurement's density under the track, over
    the density of clutter and new objects there.
    """
    seen = existence * detection
    return seen * likelihood_ratios / np.maximum(1 - seen, 1 / _LARGEST_RATIO)


def marginals(
    rows: IntArray, columns: IntArray, ratios: Array, shape: tuple[int, int]
) -> Marginals:
    """Weigh the gated pairs of track `rows[i]` and measurement `columns[i]` by `pair_ratios`.

    `shape` counts the tracks and the measurements. Each takes at most one of the other.
    """
    tracks, measurements = shape
    ratios = np.minimum(ratios, _LARGEST_RATIO)
    free = np.ones(len(ratios))
    for _ in range(_ROUNDS):
        weights = ratios * free
        claims = ratios / (1 + (np.bincount(rows, weights, tracks)[rows] - weights))
        claimed = np.bincount(columns, claims, measurements)
        before, free = free, 1 / (1 + (claimed[columns] - claims))
        if every(np.abs(free - before) <= _TOLERANCE * free):
            break
    weights = ratios * free
    missed = 1 / (1 + np.bincount(rows, weights, tracks))
    return Marginals(weights * missed[rows], missed, 1 / (1 + claimed))
