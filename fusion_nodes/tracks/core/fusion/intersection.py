"""Covariance intersection, with weights of its own for each part of the state.

One weight for the whole state would let a radar that knows no shape halve what a lidar knows
about it. So position, yaw, size, velocity and yaw rate are each weighted by how well the sensors
know that part, and a part that only one sensor knows stays as that sensor gave it.
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray

_FIRST = np.array([0, 0, 2, 3, 3, 5, 5, 7])
_SECOND = np.array([1, 1, 2, 4, 4, 6, 6, 7])
_IS_PAIR = (_FIRST != _SECOND).astype(float)
_SMALLEST_WEIGHT = 1e-4
_LONGEST_ASPECT = 30.0
_COMPARABLE = 8.0
"""Weights are proportional to 1 / (variance + this × the group's least variance).

So sensors within about this factor get nearly equal weights, which keeps the Kalman mean.
"""
_ACCELERATION = 1.0
"""m/s², in an everyday manoeuvre."""
_SHARPNESS = 8
"""A velocity's weight falls with this power of its variance.

All trackers lag behind the same manoeuvre, so a worse one adds its larger lag and no news.
"""


def intersection_scales(covariances: Array, members: IntArray) -> Array:
    """Return the factors (c, s, k) by which to widen each member's standard deviations.

    `members` (c, s) lists rows of `covariances` (r, k, k) for each group, padded with -1. The
    factors are 1 / √weight, and the weights of a part sum to 1 over a group.
    """
    size = covariances.shape[-1]
    first, second = _FIRST[:size], _SECOND[:size]
    a, b = covariances[:, first, first], covariances[:, second, second]
    shared = covariances[:, first, second] * _IS_PAIR[:size]
    determinant = np.maximum(a * b - shared * shared, 1e-60)
    # The area of a part's uncertainty; bounded, so that knowing one of its two values counts.
    spread = np.minimum(np.sqrt(determinant), _LONGEST_ASPECT * determinant / (a + b))
    if size > 5:
        # A filter that takes its velocity from positions lags by this time, whatever it claims.
        lag = 2 * (covariances[:, 0, 5] + covariances[:, 1, 6]) / (a[:, 5] + b[:, 5])
        spread[:, 5:7] += (_ACCELERATION * lag[:, None]) ** 2
    spread = np.where((members >= 0)[:, :, None], spread[members], np.inf)
    merit = 1 / (spread + _COMPARABLE * spread.min(axis=1, keepdims=True))
    merit[:, :, 5:7] = (spread.min(axis=1, keepdims=True) / spread)[:, :, 5:7] ** _SHARPNESS
    return np.maximum(merit / merit.sum(axis=1, keepdims=True), _SMALLEST_WEIGHT) ** -0.5
