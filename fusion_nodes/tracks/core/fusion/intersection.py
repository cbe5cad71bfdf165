"""Covariance intersection, with weights of its own for each part of the state.

One weight for the whole state would let a radar that knows no shape halve what a lidar knows
about it. So position, yaw, size, velocity and yaw rate are each weighted by how well the sensors
know that part, and a part that only one sensor knows stays as that sensor gave it.
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray

_PART, _VELOCITY = np.array([0, 0, 1, 2, 2, 3, 3, 4]), 3
"""The part that each value of the state belongs to."""
_FIRST, _SECOND = np.array([[0, 2, 3, 5, 7], [1, 2, 4, 6, 7]])
_IS_PAIR = (_FIRST != _SECOND).astype(float)[:, None]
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
    parts = _PART[size - 1] + 1
    first, second = _FIRST[:parts], _SECOND[:parts]
    entries = covariances.transpose(1, 2, 0)
    a, b, shared = entries[first, first], entries[second, second], entries[first, second]
    determinant = np.maximum(a * b - shared * shared * _IS_PAIR[:parts], 1e-60)
    # The area of a part's uncertainty; bounded, so that knowing one of its two values counts.
    summed = a + b
    spread = np.minimum(np.sqrt(determinant), _LONGEST_ASPECT * determinant / summed)
    if size > 5:
        # A filter that takes its velocity from positions lags by this time, whatever it claims.
        lag = (entries[0, 5] + entries[1, 6]) / summed[_VELOCITY]
        spread[_VELOCITY] += (2 * _ACCELERATION * lag) ** 2
    # By member, part and group.
    spread = np.where(members.T >= 0, spread.take(members.T, 1), np.inf).swapaxes(0, 1)
    least = spread.min(axis=0)
    merit = 1 / (spread + _COMPARABLE * least)
    if size > 5:
        merit[:, _VELOCITY] = (least[_VELOCITY] / spread[:, _VELOCITY]) ** _SHARPNESS
    scales = np.sqrt(1 / np.maximum(merit / merit.sum(axis=0), _SMALLEST_WEIGHT))
    return scales.transpose(2, 0, 1).take(_PART[:size], 2)
