"""From the covariance of the fixed motions to what is published."""

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import skew
from fusion_nodes.pose.freedom import Freedom
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.result import FREE_VARIANCE

_IDENTITY = np.eye(6)
_LEAST_CORRELATION = 2e-12 * _IDENTITY


def moved_to(covariance: Array, lever: Array) -> Array:
    """Return a (6, 6) covariance of (shift, turn) for the point at `lever` from the present one."""
    jacobian = _IDENTITY.copy()
    jacobian[:3, 3:] = -skew(lever)
    return jacobian @ covariance @ jacobian.T


def positive_definite(covariance: Array) -> Array:
    """Return `covariance`, made safe where huge variances have rounded small ones away."""
    covariance = (covariance + covariance.T) / 2
    variances = np.maximum(covariance.diagonal(), 1e-18)
    scale = variances**-0.5
    correlation = covariance * scale * scale[:, None]
    try:
        np.linalg.cholesky(correlation - _LEAST_CORRELATION)
    except np.linalg.LinAlgError:
        shortfall = 4e-12 - min(np.linalg.eigvalsh(correlation)[0], 0.0)
        return covariance + np.diag(shortfall * variances + 1e-18)
    return covariance


def about_centre(
    fixed_covariance: Array, freedom: Freedom, parameters: PoseParameters
) -> tuple[Array, Array]:
    """Return the covariance and the information about the centre, with the noise floor added."""
    covariance = fixed_covariance
    if parameters.floor_position or parameters.floor_rotation:
        floor = np.repeat([parameters.floor_position, parameters.floor_rotation], 3)
        covariance = covariance + np.diag(floor**2)
    if not freedom.count:
        return covariance, _inverse(covariance)
    # The coordinates along the fixed motions that no free motion changes.
    free = freedom.free
    coordinates = np.linalg.inv(np.hstack([freedom.fixed, free]))[: 6 - freedom.count]
    information = coordinates.T @ _inverse(coordinates @ covariance @ coordinates.T) @ coordinates
    return positive_definite(covariance + FREE_VARIANCE * free @ free.T), information


def _inverse(covariance: Array) -> Array:
    try:
        inverse = np.linalg.inv(covariance)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(covariance, hermitian=True)
    return (inverse + inverse.T) / 2
