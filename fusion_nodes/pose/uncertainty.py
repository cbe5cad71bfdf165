"""From the covariance of the fixed motions to what is published."""

from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.freedom import Freedom
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.result import FREE_VARIANCE, TRANSLATION, FreeMotion, PoseEstimate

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


def with_floor(covariance: Array, parameters: PoseParameters) -> Array:
    """Add the errors that all patches share to a covariance about their centre."""
    if not (parameters.floor_position or parameters.floor_rotation):
        return covariance
    floor = np.repeat([parameters.floor_position, parameters.floor_rotation], 3)
    return covariance + np.diag(floor**2)


def free_twists(motions: Sequence[FreeMotion], centre: Array) -> Array:
    """Return (6, n): each motion as a unit (shift, turn) about `centre`."""
    twists = np.zeros((6, len(motions)))
    for twist, motion in zip(twists.T, motions, strict=True):
        if motion.kind == TRANSLATION:
            twist[:3] = motion.direction
        else:
            twist[:3], twist[3:] = (
                np.cross(motion.direction, centre - motion.point),
                motion.direction,
            )
    return twists


def robot_pose(
    estimate: PoseEstimate, map_from_model: Transform, scene_from_robot: Transform
) -> tuple[Transform, Array]:
    """Return `map_from_robot` from the pose of a model whose place is known, and its covariance.

    That is of the robot's x, y, z and of a small turn about the map's axes.
    """
    map_from_scene = map_from_model @ estimate.pose.inverse()
    # An error in the object's pose is the opposite error in the robot's.
    covariance = moved_to(
        estimate.centre_covariance, scene_from_robot.translation - estimate.centre
    )
    both = np.kron(np.eye(2), map_from_scene.rotation)
    return map_from_scene @ scene_from_robot, positive_definite(both @ covariance @ both.T)


def about_centre(covariance: Array, freedom: Freedom) -> tuple[Array, Array]:
    """Return the whole covariance and the information, from that of the fixed motions."""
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
