"""Checks and confidence regions of stacked Gaussians."""

import functools

import numpy as np

from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, IntArray

UNUSED_VARIANCE = 1e12
"""Drivers mark a value as not measured by a variance of at least this, or infinity."""

VALID, BAD_MEAN, FAR_MEAN, BAD_NUMBER, ZERO, NEGATIVE, ASYMMETRIC, INDEFINITE = range(8)
FAULT_REASONS = (
    "",
    "a value is NaN or infinite",
    "a value lies beyond 1e9",
    "covariance holds NaN or infinity",
    "a variance is zero; set it in the publisher, or configure the sensor's noise",
    "a variance is negative",
    "covariance is not symmetric",
    "covariance is not positive definite",
)
"""The reason to count for each fault code."""

_SMALLEST_VARIANCE = 1e-30


def mean_faults(means: Array) -> IntArray:
    """Return a fault code for each row of `means` (n, k): VALID, BAD_MEAN or FAR_MEAN."""
    faults = np.zeros(len(means), dtype=int)
    usable = np.abs(means) <= MAX_COORDINATE
    if not usable.all():
        faults[~usable.all(axis=1)] = FAR_MEAN
        faults[~np.isfinite(means).all(axis=1)] = BAD_MEAN
    return faults


def checked_covariances(covariances: Array, singular_ok: bool = False) -> tuple[Array, IntArray]:
    """Return covariances (n, k, k) that are safe to compute with, and a fault code for each.

    An unused component gets exactly `UNUSED_VARIANCE` and no correlations. A faulty matrix is
    replaced by the identity. With `singular_ok`, semi-definite matrices and zeros are valid.
    """
    matrices = np.array(covariances, dtype=float)
    count, size = matrices.shape[:2]
    identity = np.eye(size)
    variances = np.einsum("nii->ni", matrices).copy()
    unused = variances >= UNUSED_VARIANCE
    if unused.any():
        ignored = unused[:, :, None] | unused[:, None, :]
        matrices = np.where(ignored, UNUSED_VARIANCE * identity, matrices)
        variances[unused] = UNUSED_VARIANCE

    faults = np.zeros(count, dtype=int)
    zero = variances < _SMALLEST_VARIANCE
    # Correlations make the tests independent of each component's unit.
    with np.errstate(all="ignore"):
        scale = np.maximum(variances, _SMALLEST_VARIANCE) ** -0.5
        correlations = matrices * scale[:, :, None] * scale[:, None, :]
        symmetric = np.abs(correlations - correlations.transpose(0, 2, 1)) < 1e-3
    bounded = np.abs(correlations) < 2
    if zero.any() or not (symmetric & bounded).all():
        faults[~symmetric.all(axis=(1, 2))] = ASYMMETRIC
        faults[~bounded.all(axis=(1, 2))] = INDEFINITE
        if not singular_ok:
            faults[zero.any(axis=1)] = ZERO
        faults[(variances < 0).any(axis=1)] = NEGATIVE
        faults[~np.isfinite(matrices).all(axis=(1, 2))] = BAD_NUMBER
        correlations[faults != VALID] = matrices[faults != VALID] = identity

    smallest = -1e-6 if singular_ok else 1e-12
    correlations = (correlations + correlations.transpose(0, 2, 1)) / 2
    try:
        np.linalg.cholesky(correlations - smallest * identity)
    except np.linalg.LinAlgError:
        indefinite = np.linalg.eigvalsh(correlations)[:, 0] <= smallest
        faults[indefinite] = INDEFINITE
        matrices[indefinite] = identity
    return (matrices + matrices.transpose(0, 2, 1)) / 2, faults


@functools.lru_cache(maxsize=4096)
def chi_square_quantile(probability: float, degrees: float) -> float:
    """Return the value below which a chi-square variable stays with `probability`."""
    from scipy.special import chdtri

    return float(chdtri(degrees, 1 - probability))


def squared_mahalanobis(errors: Array, covariances: Array) -> Array:
    """Return eᵀ C⁻¹ e for errors (..., k) and covariances (..., k, k)."""
    return (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=-1)


def confidence_axes(covariances: Array, probability: float = 0.95) -> tuple[Array, Array]:
    """Return semi-axes (..., k), ascending, and their directions as columns (..., k, k).

    They bound the region that holds a Gaussian with `probability`; directions are right-handed.
    """
    variances, directions = np.linalg.eigh(covariances)
    directions[..., 0] *= np.sign(np.linalg.det(directions))[..., None]
    quantile = chi_square_quantile(probability, covariances.shape[-1])
    return np.sqrt(quantile * np.maximum(variances, 0.0)), directions


def finite_covariances(covariances: Array) -> Array:
    """Return covariances with NaN as 0 and each entry within ±1e12, as a message can hold them."""
    return np.nan_to_num(covariances, posinf=1e12, neginf=0.0).clip(-1e12, 1e12)
