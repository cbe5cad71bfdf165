"""Rotations as matrices, rotation vectors (radians) and quaternions (x, y, z, w).

Functions take one item or a stack of them along leading axes. The single-item branches use
plain floats, because solvers call them in loops where NumPy's overhead would dominate.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.geometry.arrays import Array


def wrap_angle(angle: Any) -> Any:
    """Return the same angle, or angles, in [-π, π)."""
    return (angle + math.pi) % math.tau - math.pi


def skew(vector: ArrayLike) -> Array:
    """Return [v], shape (..., 3, 3), with [v] u = v × u."""
    v = np.asarray(vector, dtype=float)
    matrix = np.zeros((*v.shape, 3))
    matrix[..., 2, 1], matrix[..., 0, 2], matrix[..., 1, 0] = v[..., 0], v[..., 1], v[..., 2]
    return matrix - np.swapaxes(matrix, -1, -2)


def matrix_from_quaternion(quaternion_xyzw: ArrayLike) -> Array:
    """Return rotation matrices (..., 3, 3) from non-zero quaternions (..., 4) of any length."""
    q = np.asarray(quaternion_xyzw, dtype=float)
    if q.ndim == 1:
        return np.array(_matrix_entries(*q.tolist())).reshape(3, 3)
    entries = np.stack(_matrix_entries(*np.moveaxis(q, -1, 0)), axis=-1)
    return entries.reshape(*q.shape[:-1], 3, 3)


def _matrix_entries(x: Any, y: Any, z: Any, w: Any) -> tuple[Any, ...]:
    s = 2.0 / (x * x + y * y + z * z + w * w)
    return (
        *(1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)),
        *(s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)),
        *(s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)),
    )


def quaternion_from_matrix(rotation: ArrayLike) -> Array:
    """Return unit quaternions (..., 4) as x, y, z, w, with w ≥ 0."""
    r = np.asarray(rotation, dtype=float)
    # Every row of 4 q qᵀ is a multiple of q; the one with the largest diagonal is the best scaled.
    if r.ndim == 2:
        rows = _outer_quaternion(*r.ravel().tolist())
        row = rows[max(range(4), key=lambda i: rows[i][i])]
        return np.array(row) / math.copysign(math.hypot(*row), row[3])
    outer = np.array(_outer_quaternion(*r.reshape(-1, 9).T))
    best = np.einsum("iin->in", outer).argmax(axis=0)
    q = outer[best, :, np.arange(len(best))]
    q /= np.copysign(np.linalg.norm(q, axis=1), q[:, 3])[:, None]
    return q.reshape(*r.shape[:-2], 4)


def _outer_quaternion(*entries: Any) -> list[list[Any]]:
    xx, xy, xz, yx, yy, yz, zx, zy, zz = entries
    return [
        [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
        [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
        [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
        [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
    ]


def exp_rotation(rotation_vector: ArrayLike) -> Array:
    """Return the matrices (..., 3, 3) that turn by |r| about r."""
    r = np.asarray(rotation_vector, dtype=float)
    if r.ndim == 1:
        x, y, z = r.tolist()
        angle = math.hypot(x, y, z)
        s = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
        return np.array(_matrix_entries(s * x, s * y, s * z, math.cos(angle / 2))).reshape(3, 3)
    angles = np.linalg.norm(r, axis=-1, keepdims=True)
    vector = r * (0.5 * np.sinc(angles / math.tau))
    return matrix_from_quaternion(np.concatenate([vector, np.cos(angles / 2)], axis=-1))


def log_rotation(rotation: ArrayLike) -> Array:
    """Return rotation vectors (..., 3) no longer than π."""
    q = quaternion_from_matrix(rotation)
    sine = np.sqrt((q[..., :3] ** 2).sum(axis=-1, keepdims=True))
    return q[..., :3] * (2 * np.arctan2(sine, q[..., 3:]) / np.maximum(sine, 1e-300))


def left_jacobian(rotation_vector: ArrayLike) -> Array:
    """Return J, shape (3, 3), with exp(r + d) ≈ exp(J d) exp(r) for small d."""
    r = np.asarray(rotation_vector, dtype=float)
    angle = math.hypot(*r.tolist())
    if angle < 1e-3:  # The closed forms cancel near zero.
        first, second = 1 / 2 - angle**2 / 24, 1 / 6 - angle**2 / 120
    else:
        first, second = (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3
    cross = skew(r)
    return np.eye(3) + first * cross + second * cross @ cross


def nearest_rotation(matrix: ArrayLike) -> Array:
    """Return the proper rotations (..., 3, 3) nearest to `matrix` in the Frobenius norm."""
    u, _, vt = np.linalg.svd(np.asarray(matrix, dtype=float))
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


def perpendicular_basis(direction: ArrayLike) -> Array:
    """Return (..., 3, 2): unit columns a, b with a × b = the unit `direction` (..., 3)."""
    d = np.asarray(direction, dtype=float)
    if d.ndim == 1:
        x, y, z = d.tolist()
        u, v, w = ((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0))[np.abs(d).argmin()]
        pair = (u, y * w - z * v), (v, z * u - x * w), (w, x * v - y * u)
        return np.array(pair) / math.hypot(u, v, w)
    a = np.cross(np.eye(3)[np.abs(d).argmin(axis=-1)], d)
    a /= np.linalg.norm(a, axis=-1, keepdims=True)
    return np.stack([a, np.cross(d, a)], axis=-1)
