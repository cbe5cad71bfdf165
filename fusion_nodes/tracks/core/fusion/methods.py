"""Rules that fuse pairs of ellipses whose errors are independent: the paper's five, and ours.

Each takes means (n, 5) and covariances (n, 5, 5) of two sensors, and returns the same for the
fused ellipses.
"""

import zlib
from collections.abc import Callable

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracks.core.ellipse import (
    descriptions,
    from_root_space,
    nearest_turns,
    root_space_jacobian,
    shape_matrix,
    to_root_space,
    turned_covariances,
)
from fusion_nodes.tracks.core.fusion.barycentre import exact_estimate
from fusion_nodes.tracks.core.fusion.mixture import Mixtures, mmgw_estimate, multiply, second_moment

Estimates = tuple[Array, Array]
Method = Callable[[Array, Array, Array, Array], Estimates]

_PARTICLES_AT_ONCE = 200_000
_THINNEST = 1e-3
"""The least ratio of a fused ellipse's semi-axes."""
_UNIFORM_YAW = (np.pi / 2) ** 2 / 12
"""The variance of a yaw that is known only up to quarter turns."""


def fuse_regular(mean_a: Array, cov_a: Array, mean_b: Array, cov_b: Array) -> Estimates:
    """Apply the Kalman rule to the five values as they are (section III). Yaw is not wrapped."""
    gain = np.linalg.solve(cov_a + cov_b, cov_a).swapaxes(-1, -2)
    covariance = gain @ cov_b
    mean = mean_a + (gain @ (mean_b - mean_a)[..., None])[..., 0]
    return mean, (covariance + covariance.swapaxes(-1, -2)) / 2


def fuse_shape_mean(mean_a: Array, cov_a: Array, mean_b: Array, cov_b: Array) -> Estimates:
    """Average the centres and the shape matrices, with no weights (section VII)."""
    shape = (shape_matrix(mean_a) + shape_matrix(mean_b)) / 2
    centre = (mean_a[:, :2] + mean_b[:, :2]) / 2
    # T⁻¹ of a shape matrix in place of its root gives the squared semi-axes.
    mean = from_root_space(np.column_stack([centre, shape[:, 0], shape[:, 1, 1]]))
    mean[:, 3:] = np.sqrt(np.abs(mean[:, 3:]))
    return mean, (_aligned(mean_a, cov_a, mean) + _aligned(mean_b, cov_b, mean)) / 4


def fuse_heuristic(mean_a: Array, cov_a: Array, mean_b: Array, cov_b: Array) -> Estimates:
    """Apply the Kalman rule to A and the likeliest of B's four descriptions (eqs 17 to 20)."""
    innovations = descriptions(mean_b) - mean_a[:, None]
    innovations[..., 2] = wrap_angle(innovations[..., 2])
    covariances = turned_covariances(np.repeat(cov_b[:, None], 4, axis=1), np.arange(4))
    summed = cov_a[:, None] + covariances
    misfit = squared_mahalanobis(innovations, summed) + np.linalg.slogdet(summed)[1]
    best = np.arange(len(mean_a)), misfit.argmin(axis=1)
    return fuse_regular(mean_a, cov_a, mean_a + innovations[best], covariances[best])


def fuse_mmgw_lin(
    mean_a: Array,
    cov_a: Array,
    mean_b: Array,
    cov_b: Array,
    jacobian: Callable[[Array], Array] = root_space_jacobian,
) -> Estimates:
    """Fuse in root space, with covariances mapped there by T's Jacobian (eqs 11 to 13)."""

    def mapped(mean: Array, covariance: Array) -> Estimates:
        slope = jacobian(mean)
        return to_root_space(mean), _regularised(slope @ covariance @ slope.swapaxes(-1, -2))

    mean, covariance = _from_roots(*fuse_regular(*mapped(mean_a, cov_a), *mapped(mean_b, cov_b)))
    # The linearised outline of a circle seems exact across its axes, but says nothing about yaw.
    covariance[mean[:, 3] - mean[:, 4] < _THINNEST * mean[:, 3], 2, 2] += _UNIFORM_YAW
    return mean, covariance


def fuse_mmgw_mc(
    mean_a: Array,
    cov_a: Array,
    mean_b: Array,
    cov_b: Array,
    particles: int = 1000,
    min_axis: float = 1e-3,
) -> Estimates:
    """Fuse in root space, with each density's moments there found by sampling (eqs 14 to 16).

    Sampled semi-axes are raised to `min_axis`, in metres. The samples are seeded from the means.
    """
    a = _sampled(mean_a, cov_a, particles, min_axis)
    b = _sampled(mean_b, cov_b, particles, min_axis)
    return _from_roots(*fuse_regular(*a, *b))


def fuse_mixture(mean_a: Array, cov_a: Array, mean_b: Array, cov_b: Array) -> Estimates:
    """Multiply the densities over all descriptions, and take the MMGW estimate (eq. 10)."""
    mixtures = pair_mixtures(mean_a, cov_a, mean_b, cov_b)
    estimate = mmgw_estimate(mixtures)
    return estimate, second_moment(mixtures, estimate)


def fuse_mixture_exact(mean_a: Array, cov_a: Array, mean_b: Array, cov_b: Array) -> Estimates:
    """Multiply the densities likewise, and minimise the exact mean GW distance (eq. 5)."""
    mixtures = pair_mixtures(mean_a, cov_a, mean_b, cov_b)
    estimate = exact_estimate(mixtures)
    return estimate, second_moment(mixtures, estimate)


def pair_mixtures(mean_a: Array, cov_a: Array, mean_b: Array, cov_b: Array) -> Mixtures:
    """Return the fused density of each pair."""
    members = np.arange(2 * len(mean_a)).reshape(2, -1).T
    return multiply(np.concatenate([mean_a, mean_b]), np.concatenate([cov_a, cov_b]), members)


PAPER_METHODS: dict[str, Method] = {
    "regular": fuse_regular,
    "shape-mean": fuse_shape_mean,
    "mmgw-lin": fuse_mmgw_lin,
    "heuristic": fuse_heuristic,
    "mmgw-mc": fuse_mmgw_mc,
}
METHODS: dict[str, Method] = {
    **PAPER_METHODS,
    "mixture": fuse_mixture,
    "mixture-exact": fuse_mixture_exact,
}


def _aligned(mean: Array, covariance: Array, target: Array) -> Array:
    return turned_covariances(covariance, nearest_turns(mean[:, 2], target[:, 2]))


def _regularised(covariance: Array) -> Array:
    """Keep a covariance in root space invertible, which it is not for a circle."""
    result = covariance.copy()
    shape = np.einsum("nii->ni", result)[:, 2:]
    shape += 1e-9 * shape.sum(axis=1, keepdims=True) + 1e-18
    return result


def _sampled(mean: Array, covariance: Array, particles: int, min_axis: float) -> Estimates:
    random = np.random.default_rng(zlib.crc32(np.ascontiguousarray(mean).tobytes()))
    scale = np.sqrt(np.einsum("nii->ni", covariance))
    variances, axes = np.linalg.eigh(covariance / (scale[:, :, None] * scale[:, None, :]))
    roots = (scale[:, :, None] * axes * np.sqrt(np.abs(variances))[:, None, :]).swapaxes(-1, -2)
    centres, spreads = np.empty(mean.shape), np.empty(covariance.shape)
    step = max(1, _PARTICLES_AT_ONCE // particles)
    for start in range(0, len(mean), step):
        rows = slice(start, start + step)
        noise = random.standard_normal((len(mean[rows]), particles, 5))
        samples = mean[rows, None] + noise @ roots[rows]
        samples[..., 3:] = np.maximum(samples[..., 3:], min_axis)
        mapped = to_root_space(samples)
        centres[rows] = mapped.mean(axis=1)
        mapped -= centres[rows, None]
        spreads[rows] = mapped.swapaxes(-1, -2) @ mapped / particles
    return centres, _regularised(spreads)


def _from_roots(roots: Array, covariance: Array) -> Estimates:
    """Map a Gaussian in root space back through T⁻¹."""
    mean = from_root_space(roots)
    mean[:, 3:] = np.abs(mean[:, 3:])
    mean[:, 3:] = np.maximum(mean[:, 3:], _THINNEST * mean[:, 3:].max(axis=1, keepdims=True))
    # Towards a circle the variance of yaw grows without bound. Linearise where the axes differ by
    # at least their own uncertainty, which keeps it near that of a uniform yaw.
    spread = np.sqrt(np.abs(np.einsum("nii->n", covariance[:, 2:, 2:])))
    at = mean.copy()
    at[:, 3] = at[:, 4] + np.maximum(mean[:, 3] - mean[:, 4], spread + 1e-9 * mean[:, 3] + 1e-12)
    slope = np.linalg.inv(root_space_jacobian(at))
    mapped = slope @ covariance @ slope.swapaxes(-1, -2)
    return mean, (mapped + mapped.swapaxes(-1, -2)) / 2
