"""The iterated extended Kalman filter for implicit measurement equations (section 2.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array

Equation = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Maps a state x and an observation z to f(x, z), which should be 0, ∂f/∂x and ∂f/∂z."""

DIFFUSE_FACTOR = 1e4
"""A prior is diffuse when its standard deviation is this multiple of the posterior's."""
MAX_ITERATIONS = 10
_SETTLED = 1e-10
_TINY = 1e-18


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A mean (k,) with its variance matrix (k, k)."""

    mean: Array
    covariance: Array

    @classmethod
    def exact(cls, mean: Array) -> "Gaussian":
        return cls.isotropic(mean, 0.0)

    @classmethod
    def isotropic(cls, mean: Array, sd: float) -> "Gaussian":
        return cls(np.asarray(mean, dtype=float), sd**2 * np.eye(len(mean)))


def concatenate(*parts: Gaussian) -> Gaussian:
    """Return independent Gaussians as one."""
    mean = np.concatenate([part.mean for part in parts])
    return Gaussian(mean, block_diagonal(*(part.covariance for part in parts)))


def block_diagonal(*blocks: Array) -> Array:
    matrix = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def update(state: Gaussian, observation: Gaussian, equation: Equation) -> Gaussian:
    """Return `state` after one observation, linearising until the mean settles (Figure 1)."""
    mean = state.mean
    for _ in range(MAX_ITERATIONS):
        residual, by_state, by_observation = equation(mean, observation.mean)
        noise = by_observation @ observation.covariance @ by_observation.T
        cross = by_state @ state.covariance
        spread = cross @ by_state.T + noise
        # Footnote 1: a tiny number in place of zero, since unit vectors have singular variances.
        spread += (_TINY + 1e-15 * spread.trace()) * np.eye(len(residual))
        gain = np.linalg.solve(spread, cross).T
        previous, mean = mean, state.mean - gain @ (residual + by_state @ (state.mean - mean))
        if np.abs(mean - previous).max() < _SETTLED:
            break
    # Joseph's form survives variances that span twelve orders of magnitude.
    kept = np.eye(len(mean)) - gain @ by_state
    covariance = kept @ state.covariance @ kept.T + gain @ noise @ gain.T
    return Gaussian(mean, (covariance + covariance.T) / 2)
