"""Kalman updates in inverse range, for states that are kept in Cartesian coordinates.

A bearing is nearly linear in direction and inverse range, and tells nothing of the latter. A filter
that updates in these coordinates therefore never mistakes bearings for a range (Aidala and Hammel,
1983). Here they are centred on each state, and scaled so that small steps are in metres. A state
begins with a position (3,) and a velocity (3,); any further values are left as they are.
"""

import functools

import numpy as np

from fusion_nodes.geometry.arrays import Array

_FARTHEST = 0.9
"""A step of 1 along the range would reach infinity."""
_IDENTITY = np.eye(3)


def range_gradients(positions: Array, origins: Array) -> Array:
    """Return the gradient (..., 3) of the log range from `origins`, which fixes the coordinates."""
    offsets = positions - origins
    return offsets / ((offsets * offsets).sum(axis=-1, keepdims=True) + 1e-12)


def _scales(steps: Array, gradients: Array) -> Array:
    along = (steps[..., :3] * gradients).sum(axis=-1, keepdims=True)
    return 1 / (1 - np.minimum(along, _FARTHEST))


def to_offsets(steps: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the change of position (..., 3) that steps (..., 3) make, and its Jacobian."""
    scales = _scales(steps, gradients)
    offsets = scales * steps
    return offsets, scales[..., None] * (_IDENTITY + offsets[..., None] * gradients[..., None, :])


def to_steps(offsets: Array, gradients: Array) -> Array:
    """Undo `to_offsets`. Places beside or behind the origin give very long steps."""
    return offsets / np.maximum(1 + (offsets * gradients).sum(axis=-1, keepdims=True), 0.01)


def moved(
    means: Array | float, steps: Array, covariances: Array, gradients: Array
) -> tuple[Array, Array]:
    """Return states (..., n) after `steps`, and the steps' covariances carried to the new states.

    With the `gradients` negated, this turns differences between states back into steps.
    """
    if not gradients.any():
        return means + steps, covariances
    scales, (is_motion, identity) = _scales(steps, gradients), _layout(steps.shape[-1])
    stretches = np.where(is_motion, scales, 1.0)
    changes, jacobians = steps * stretches, stretches[..., None] * identity
    jacobians[..., :6, :3] += (scales * changes[..., :6])[..., None] * gradients[..., None, :]
    return means + changes, jacobians @ covariances @ jacobians.swapaxes(-1, -2)


@functools.cache
def _layout(size: int) -> tuple[Array, Array]:
    return np.arange(size) < 6, np.eye(size)
