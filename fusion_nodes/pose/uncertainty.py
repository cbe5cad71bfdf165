"""From the covariance of the fixed motions to what is published."""

import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.freedom import Freedom
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.result import FREE_VARIANCE, TRANSLATION, FreeMotion, PoseEstimate
from fusion_nodes.pose.small_matrices import eigen, inverse_root, is_positive_definite

_IDENTITY = np.eye(6)
_SHRUNK_DIAGONAL = 1 - 2e-12 * _IDENTITY


def moved_to(covariance: Array, lever: Array) -> Array:
    """Return a (6, 6) covariance of (shift, turn) for the point at `lever` from the present one."""
    jacobian = _IDENTITY.copy()
    x, y, z = lever.tolist()
    jacobian[:3, 3:] = (0.0, z, -y), (-z, 0.0, x), (y, -x, 0.0)
    return jacobian @ covariance @ jacobian.T


def bend_of(turning: Array, lever: Array) -> Array:
    """Return the second moment (3, 3) of ω × (ω × lever) / 2, for ω with covariance `turning`.

    A point at `lever` moves on an arc, and this is how far that leaves the tangent.
    """
    outer = np.eye(3)[:, :, None] * lever
    forms = ((outer + outer.swapaxes(1, 2)) / 2 - lever[:, None, None] * np.eye(3)) / 2 @ turning
    means = np.einsum("ijj->i", forms)
    return np.outer(means, means) + 2 * np.einsum("iab,jba->ij", forms, forms)


def at_origin(covariance: Array, fixed_covariance: Array, lever: Array) -> tuple[Array, bool]:
    """Move a covariance from the centre to the model's origin; say whether it still holds there."""
    moved = moved_to(covariance, lever)
    variances = fixed_covariance.diagonal().tolist()
    bend = (math.hypot(*lever.tolist()) * sum(variances[3:]) / 2) ** 2
    holds = not bend > sum(variances[:3]) > 0
    if holds and bend > 0.01 * sum(variances[:3]):
        # Twice its second moment, because a quadratic form has heavy tails.
        moved[:3, :3] += 2 * bend_of(fixed_covariance[3:, 3:], lever)
    return positive_definite(moved), holds


def positive_definite(covariance: Array) -> Array:
    """Return `covariance`, made safe where huge variances have rounded small ones away."""
    covariance = (covariance + covariance.T) / 2
    if is_positive_definite(covariance * _SHRUNK_DIAGONAL):
        return covariance
    variances = np.maximum(covariance.diagonal(), 1e-18)
    scale = variances**-0.5
    shortfall = 4e-12 - min(eigen(covariance * scale * scale[:, None])[0][0], 0.0)
    return covariance + np.diag(shortfall * variances + 1e-18)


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
            twist[:3] = np.cross(motion.direction, centre - motion.point)
            twist[:3] += motion.pitch * motion.direction
            twist[3:] = motion.direction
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
    root = inverse_root(covariance)
    return root @ root.T
