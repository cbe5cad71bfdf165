"""Ellipses as (x, y, yaw, half_length, half_width), stacked along any leading axes.

Equation numbers are those of Thormann and Baum, "Optimal Fusion of Elliptic Extended Target
Estimates based on the Wasserstein Distance" (arXiv:1904.00708). With m = (l + w) / 2 and
h = (l - w) / 2, the root of the shape matrix is m I + h [[cos 2yaw, sin 2yaw], [sin 2yaw,
-cos 2yaw]], from which everything here follows.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracking.masks import some

QUARTER_TURN = math.pi / 2


def shape_matrix(ellipses: ArrayLike) -> Array:
    """Return R diag(l², w²) Rᵀ, shape (..., 2, 2), in m² (eq. 4)."""
    e = np.asarray(ellipses, dtype=float)
    length, width = e[..., 3] ** 2, e[..., 4] ** 2
    mean, half = (length + width) / 2, (length - width) / 2
    cosine, sine = half * np.cos(2 * e[..., 2]), half * np.sin(2 * e[..., 2])
    return np.stack([mean + cosine, sine, sine, mean - cosine], -1).reshape(*e.shape[:-1], 2, 2)


def squared_gw_distance(first: ArrayLike, second: ArrayLike) -> Array:
    """Return the exact squared Gaussian Wasserstein distance, in m² (eq. 6, first line)."""
    a, b = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    la, wa, lb, wb = (np.abs(v) for v in (a[..., 3], a[..., 4], b[..., 3], b[..., 4]))
    turn = a[..., 2] - b[..., 2]
    # The trace of (A^½ B A^½)^½ in closed form.
    overlap = np.hypot((la * lb + wa * wb) * np.cos(turn), (la * wb + wa * lb) * np.sin(turn))
    shape = np.maximum(la**2 + wa**2 + lb**2 + wb**2 - 2 * overlap, 0.0)
    return (a[..., 0] - b[..., 0]) ** 2 + (a[..., 1] - b[..., 1]) ** 2 + shape


def gw_distance(first: ArrayLike, second: ArrayLike) -> Array:
    """Return the exact Gaussian Wasserstein distance, in metres; the arguments broadcast."""
    return np.sqrt(squared_gw_distance(first, second))


def to_root_space(ellipses: ArrayLike) -> Array:
    """Return T = (x, y, s11, s12, s22), where s is the root of the shape matrix (eq. 7)."""
    e = np.asarray(ellipses, dtype=float)
    mean, half = (e[..., 3] + e[..., 4]) / 2, (e[..., 3] - e[..., 4]) / 2
    cosine, sine = half * np.cos(2 * e[..., 2]), half * np.sin(2 * e[..., 2])
    return np.stack([e[..., 0], e[..., 1], mean + cosine, sine, mean - cosine], axis=-1)


def from_root_space(roots: ArrayLike) -> Array:
    """Return T⁻¹ (eq. 11): the longer axis first, and yaw within ±π/2."""
    t = np.asarray(roots, dtype=float)
    mean, cosine, sine = (t[..., 2] + t[..., 4]) / 2, (t[..., 2] - t[..., 4]) / 2, t[..., 3]
    half, yaw = np.hypot(cosine, sine), np.arctan2(sine, cosine) / 2
    return np.stack([t[..., 0], t[..., 1], yaw, mean + half, mean - half], axis=-1)


def root_space_jacobian(ellipses: ArrayLike) -> Array:
    """Return ∂T/∂(x, y, yaw, l, w), shape (..., 5, 5) (eq. 33). It is singular for a circle."""
    e = np.asarray(ellipses, dtype=float)
    cosine, sine, excess = np.cos(2 * e[..., 2]), np.sin(2 * e[..., 2]), e[..., 3] - e[..., 4]
    jacobian = np.zeros((*e.shape[:-1], 5, 5))
    jacobian[..., 0, 0] = jacobian[..., 1, 1] = 1.0
    jacobian[..., 2:, 2] = excess[..., None] * np.stack([-sine, cosine, sine], axis=-1)
    jacobian[..., 2:, 3] = np.stack([1 + cosine, sine, 1 - cosine], axis=-1) / 2
    jacobian[..., 2:, 4] = np.stack([1 - cosine, -sine, 1 + cosine], axis=-1) / 2
    return jacobian


def turned(means: Array, turns: IntArray | int) -> Array:
    """Describe the same ellipses (..., k ≥ 5) with yaw `turns` quarter turns on (eq. 17).

    An odd count swaps the axes. Yaw is not wrapped.
    """
    result = np.array(means, dtype=float)
    result[..., 2] += QUARTER_TURN * turns
    odd = np.asarray(turns & 1, dtype=bool)
    if some(odd):
        result[..., 3:5] = np.where(odd[..., None], result[..., 4:2:-1], result[..., 3:5])
    return result


def turned_covariances(covariances: Array, turns: IntArray | int) -> Array:
    """Return the covariances (..., k, k) that go with `turned`; the same array if none changes."""
    odd = np.asarray(turns & 1, dtype=bool)
    if not some(odd):
        return covariances
    odd = np.broadcast_to(odd, covariances.shape[:-2])
    order = [0, 1, 2, 4, 3, *range(5, covariances.shape[-1])]
    result = covariances.copy()
    result[odd] = covariances[odd][:, order][:, :, order]
    return result


def descriptions(means: Array) -> Array:
    """Return the four descriptions of ellipses (..., k), shape (..., 4, k), with yaw wrapped."""
    result = turned(np.repeat(np.asarray(means)[..., None, :], 4, axis=-2), np.arange(4))
    result[..., 2] = wrap_angle(result[..., 2])
    return result


def nearest_turns(yaw: Array, target_yaw: Array) -> IntArray:
    """Return the quarter turns that bring `yaw` within π/4 of `target_yaw`, without wrapping."""
    return np.rint((target_yaw - yaw) / QUARTER_TURN).astype(int)


def outlines(ellipses: Array, points: int = 32, boxes: bool = False) -> Array:
    """Return the corners of each outline, shape (n, points, 2), or (n, 4, 2) for boxes."""
    if boxes:
        unit = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    else:
        unit = np.exp(1j * np.linspace(0.0, math.tau, points, endpoint=False))
    local = ellipses[:, 3:4] * unit.real + 1j * ellipses[:, 4:5] * unit.imag
    placed = local * np.exp(1j * ellipses[:, 2:3])
    return np.stack([placed.real, placed.imag], axis=-1) + ellipses[:, None, :2]
