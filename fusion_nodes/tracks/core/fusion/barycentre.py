"""The ellipse that minimises the exact mean squared GW distance to a mixture (eq. 5).

It is the mixture's Wasserstein barycentre. Write a root of a shape matrix as the map
z ↦ m z + h z̄ of the complex plane: the GW distance is the distance between two roots once one is
turned to fit the other best. Turning and averaging in alternation lowers the mean at every round.
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracks.core.fusion.mixture import UNMEASURED, Mixtures, mmgw_estimate, with_shape

_ORDERS = (15, 5, 5)
"""Gauss-Hermite points for yaw, l and w."""
_MAX_ROUNDS = 50
_TOLERANCE = 1e-10
_CHUNK = 2_000
_MAX_SD_YAW = 1.5
"""Radians. With this standard deviation yaw is as good as uniform, and the points still suffice."""


def exact_estimate(mixtures: Mixtures) -> Array:
    """Return the estimates (c, k). Groups that lack a measured shape get the MMGW estimate."""
    estimate = mmgw_estimate(mixtures)
    bounds = np.append(mixtures.starts, len(mixtures.group))
    for first in range(0, mixtures.count, _CHUNK):
        last = min(first + _CHUNK, mixtures.count)
        rows = slice(bounds[first], bounds[last])
        part = Mixtures(
            last - first,
            mixtures.group[rows] - first,
            mixtures.mean[rows],
            mixtures.covariance[rows],
            mixtures.weight[rows],
        )
        variances = part.covariance[part.starts].diagonal(axis1=1, axis2=2)
        shaped = variances[:, 2:5].max(axis=1) < UNMEASURED
        exact = with_shape(estimate[first:last].copy(), part, *_barycentres(part))
        estimate[first:last][shaped] = exact[shaped]
    return estimate


def _barycentres(mixtures: Mixtures) -> tuple[Array, Array]:
    """Return (l + w) / 2 and (l - w) / 2 × exp(2i yaw), yaw from the heaviest component's."""
    shapes, weights = _cubature(mixtures)
    yaw = shapes[..., 0] - mixtures.mean[mixtures.starts, 2][mixtures.group, None]
    length, width = np.abs(shapes[..., 1]), np.abs(shapes[..., 2])
    radii, elongations = (length + width) / 2, (length - width) / 2 * np.exp(2j * yaw)
    radius, elongation = mixtures.total(radii @ weights), mixtures.total(elongations @ weights)
    for _ in range(_MAX_ROUNDS):
        fit = radii * radius[mixtures.group, None]
        fit = fit + elongations.conj() * elongation[mixtures.group, None]
        fit /= np.maximum(np.abs(fit), 1e-100)
        conformal = mixtures.total((radii * fit.conj()) @ weights)
        radius, previous = np.abs(conformal), elongation
        elongation = mixtures.total((elongations * fit) @ weights)
        elongation = elongation * conformal / np.maximum(radius, 1e-100)
        if (np.abs(elongation - previous) <= _TOLERANCE * radius).all():
            break
    return radius, elongation


def _cubature(mixtures: Mixtures) -> tuple[Array, Array]:
    """Return points (h, p, 3) in yaw, l and w for each component, and their weights (p,)."""
    rules = [np.polynomial.hermite_e.hermegauss(order) for order in _ORDERS]
    grid = np.stack(np.meshgrid(*(rule[0] for rule in rules), indexing="ij"), -1).reshape(-1, 3)
    weights = np.einsum("i,j,k->ijk", *(rule[1] for rule in rules)).ravel()
    covariance = mixtures.covariance[:, 2:5, 2:5]
    # Yaw first, then the sizes given yaw; the symmetric root treats l and w alike.
    sd_yaw = np.sqrt(np.maximum(covariance[:, :1, 0], 1e-30))
    with_yaw = covariance[:, 1:, 0] / sd_yaw
    variances, axes = np.linalg.eigh(
        covariance[:, 1:, 1:] - with_yaw[:, :, None] * with_yaw[:, None, :]
    )
    root = np.zeros_like(covariance)
    root[:, 0, :1], root[:, 0, 1:] = np.minimum(sd_yaw, _MAX_SD_YAW), with_yaw
    root[:, 1:, 1:] = axes * np.sqrt(np.abs(variances))[:, None, :] @ axes.transpose(0, 2, 1)
    return mixtures.mean[:, None, 2:5] + grid @ root, weights / weights.sum()
