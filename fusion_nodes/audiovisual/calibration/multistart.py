"""Robust least squares from many starts at once, for poses that have no closed form."""

from collections.abc import Callable

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.rotations import log_rotation, matrix_from_quaternion
from fusion_nodes.progress import progress

Residuals = Callable[[Array], Array]
"""Maps unknowns (starts, k), of order 1, to residuals (starts, n)."""

_STEP = 1e-6


def random_rotation_vectors(count: int, random: np.random.Generator) -> Array:
    """Return rotation vectors (count, 3), spread evenly over all rotations."""
    return log_rotation(matrix_from_quaternion(random.normal(size=(count, 4))))


def spread_sample(count: int, most: int, random: np.random.Generator) -> IntArray:
    """Return at most `most` of `count` indices, in order."""
    return np.sort(random.permutation(count)[:most])


def descend(residuals: Residuals, starts: Array, steps: int = 25, inliers: float = 0.5) -> Array:
    """Return where Levenberg-Marquardt leads from each start, under a Cauchy loss.

    The loss's width follows the size of the best share, `inliers`, of each start's residuals, so
    it acts as plain least squares from afar and ignores outliers near a solution.
    """
    unknowns = starts.copy()
    identity = np.eye(starts.shape[1])
    errors, damping = residuals(unknowns), np.full(len(starts), 1e-2)
    for _ in progress(range(steps), "searching"):
        widths = (2.5 * np.quantile(np.abs(errors), inliers, axis=1)[:, None]) ** 2 + 1e-20
        slopes = np.stack([residuals(unknowns + _STEP * e) - errors for e in identity], 1) / _STEP
        weighted = slopes / (widths + errors**2)[:, None]
        normal = weighted @ slopes.transpose(0, 2, 1)
        level = np.einsum("sii->s", normal) / len(identity) + 1e-20
        normal += (damping * level)[:, None, None] * identity
        trial = unknowns - np.linalg.solve(normal, weighted @ errors[..., None])[..., 0]
        tried = residuals(trial)
        better = np.log((widths + tried**2) / (widths + errors**2)).sum(axis=1) < 0
        unknowns[better], errors[better] = trial[better], tried[better]
        damping = np.clip(damping * np.where(better, 0.2, 8.0), 1e-9, 1e6)
    return unknowns


def misfit(errors: Array, inliers: float = 0.5) -> Array:
    """Return each start's mean Cauchy loss, at the width that suits the best of them."""
    width = 2.5 * np.quantile(np.abs(errors), inliers, axis=1).min() + 1e-10
    return np.log1p((errors / width) ** 2).mean(axis=1)


def distinct_best(costs: Array, features: Array, apart: float, most: int) -> list[int]:
    """Return the indices of the cheapest solutions whose `features` differ by more than `apart`."""
    chosen: list[int] = []
    for index in np.argsort(costs, kind="stable").tolist():
        if len(chosen) == most or not np.isfinite(costs[index]):
            break
        if all(np.abs(features[index] - features[other]).max() > apart for other in chosen):
            chosen.append(index)
    return chosen
