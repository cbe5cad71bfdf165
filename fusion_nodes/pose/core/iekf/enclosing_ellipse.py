"""The smallest ellipse around a planar patch (section 3.1)."""

import numpy as np

from fusion_nodes.geometry.arrays import Array

_TOLERANCE = 1e-6
_MAX_STEPS = 2000


def enclosing_ellipse(points: Array) -> tuple[Array, Array]:
    """Return the centre (2,) and the matrix S (2, 2) of the least ellipse around `points` (n, 2).

    The ellipse is (p - centre)ᵀ S⁻¹ (p - centre) ≤ 1, so the eigenvalues of S are its squared
    semi-axes. Points on a line give a singular S. This is Khachiyan's algorithm with the away
    steps of Todd and Yıldırım.
    """
    middle = points.mean(axis=0)
    left, sizes, right = np.linalg.svd(points - middle, full_matrices=False)
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    if rank == 0:
        return middle, np.zeros((2, 2))
    # The problem is affine invariant, so it is solved on whitened points.
    whitened, unwhiten = left[:, :rank], sizes[:rank, None] * right[:rank]
    weights = _support_weights(np.column_stack([whitened, np.ones(len(points))]))
    centre = weights @ whitened
    offsets = whitened - centre
    shape = offsets.T @ (weights[:, None] * offsets)
    shape *= _leverages(offsets, weights).max()
    return middle + centre @ unwhiten, unwhiten.T @ shape @ unwhiten


def _leverages(points: Array, weights: Array) -> Array:
    moment = points.T @ (weights[:, None] * points)
    return np.asarray((points * np.linalg.solve(moment, points.T).T).sum(axis=1))


def _support_weights(lifted: Array) -> Array:
    count, size = lifted.shape
    weights = np.full(count, 1 / count)
    for _ in range(_MAX_STEPS):
        leverages = _leverages(lifted, weights)
        farthest, nearest = leverages.argmax(), np.where(weights > 0, leverages, np.inf).argmin()
        excess, slack = leverages[farthest] - size, size - leverages[nearest]
        if max(excess, slack) < _TOLERANCE:
            break
        index = farthest if excess >= slack else nearest
        step = (leverages[index] - size) / (size * max(leverages[index] - 1, 1e-12))
        step = max(step, -weights[index] / (1 - weights[index]))
        weights *= 1 - step
        weights[index] += step
        weights[weights < 1e-15] = 0.0
    return weights
