"""Factor single small matrices. LAPACK is called directly: NumPy's checks cost ten times more."""

import functools
from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array


@functools.cache
def _lapack() -> Any:
    """Import on first use: `replay` loads this module even for a bag with no pairings."""
    from scipy.linalg import lapack

    return lapack


def is_positive_definite(matrix: Array) -> bool:
    return bool(_lapack().dpotrf(matrix)[1] == 0)


def inverse_root(matrix: Array) -> Array:
    """Return S with S Sᵀ the inverse of a symmetric matrix, mended if rounding left it singular."""
    if not matrix.size:
        return matrix
    root, fault = _lapack().dpotrf(matrix)
    if not fault:
        return _lapack().dtrtri(root)[0]
    values, vectors = eigen(matrix)
    return vectors / np.sqrt(np.maximum(values, 1e-15 * abs(values[-1]) + 1e-30))


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, ascending, and its eigenvectors as columns."""
    values, vectors, fault = _lapack().dsyev(matrix)
    if fault:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return values, vectors


def best_rotation(correlation: Array) -> tuple[Array, list[float]]:
    """Return the rotation R that maximises trace(Rᵀ C), and the three terms of that trace."""
    u, singular, vt, fault = _lapack().dgesvd(correlation)
    if fault:
        raise np.linalg.LinAlgError("singular values did not converge")
    rotation, terms = u.dot(vt), singular.tolist()
    (a, b, c), (d, e, f), (g, h, i) = rotation.tolist()
    if a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) < 0:
        u[:, 2], terms[2] = -u[:, 2], -terms[2]
        rotation = u.dot(vt)
    return rotation, terms
