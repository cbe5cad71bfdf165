"""From the covariance of the fixed motions to what is published."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import FREE_VARIANCE, TRANSLATION, FreeMotion, PoseEstimate
from fusion_nodes.pose.core.solver.freedom import Freedom
from fusion_nodes.pose.core.solver.small_matrices import eigen, inverse_root, is_positive_definite

_IDENTITY = np.eye(6)
_LEVERS = np.kron([[0, 1], [0, 0]], -skew(np.eye(3))).reshape(3, 36).T
"""From a lever to the shift that each turn gives its end."""
_PART_SUMS = np.kron(np.eye(2), np.ones((3, 3)))
_SHRUNK_DIAGONAL = 1 - 2e-12 * _IDENTITY


def moved_to(covariance: Array, lever: Array) -> Array:
    """Return a (6, 6) covariance of (shift, turn) for the point at `lever` from the present one."""
    jacobian = _IDENTITY + _LEVERS.dot(lever).reshape(6, 6)
    return jacobian.dot(covariance).dot(jacobian.T)


def second_order_moment(turning: Array, lever: Array) -> Array:
    """Return the second moment (3, 3) of ω × (ω × lever) / 2, for ω with covariance `turning`.

    A point at `lever` moves on an arc, and this is how far that leaves the tangent.
    """
    outer = np.eye(3)[:, :, None] * lever
    forms = ((outer + outer.swapaxes(1, 2)) / 2 - lever[:, None, None] * np.eye(3)) / 2 @ turning
    means = np.einsum("ijj->i", forms)
    return np.outer(means, means) + 2 * np.einsum("iab,jba->ij", forms, forms)


def at_point(covariance: Array, fixed_covariance: Array, lever: Array) -> Array:
    """Move a covariance from the centre by `lever`, allowing for the arc that it turns on."""
    moved = moved_to(covariance, lever)
    variances = fixed_covariance.diagonal().tolist()
    bend = (math.hypot(*lever.tolist()) * sum(variances[3:]) / 2) ** 2
    if bend > 0.01 * min(variances[:3]):
        # Twice its second moment, because a quadratic form has heavy tails.
        moved[:3, :3] += 2 * second_order_moment(fixed_covariance[3:, 3:], lever)
    return moved


def _circles(motions: Sequence[FreeMotion], point: Array, turning: Array) -> Array:
    """Return a covariance (6, 6) that holds `point` after any of the free turns.

    The large variance of a free turn lies along the tangent, and misses the far side of the
    circle. `turning` (3, 3) is the covariance of the fixed turns, which tilt the circle.
    """
    spread = np.zeros((6, 6))
    for motion in motions:
        if motion.kind != TRANSLATION:
            along = np.outer(motion.direction, motion.direction)
            spoke = (np.eye(3) - along) @ (point - motion.point)
            spread[:3, :3] += spoke @ spoke * 2 * (np.eye(3) - along + turning.trace() * along)
    return spread


def positive_definite(covariance: Array) -> Array:
    """Return `covariance`, symmetric, with its diagonal raised if rounding made it indefinite."""
    covariance = (covariance + covariance.T) / 2
    if is_positive_definite(covariance * _SHRUNK_DIAGONAL):
        return covariance
    variances = np.maximum(covariance.diagonal(), 1e-18)
    scale = variances**-0.5
    shortfall = 4e-12 - min(eigen(covariance * scale * scale[:, None])[0][0], 0.0)
    return covariance + np.diag(shortfall * variances + 1e-18)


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
    lever = scene_from_robot.translation - estimate.centre
    covariance = at_point(estimate.centre_covariance, estimate.fixed_covariance, lever)
    both = np.kron(np.eye(2), map_from_scene.rotation)
    return map_from_scene @ scene_from_robot, positive_definite(both @ covariance @ both.T)


def published(
    fixed: Array, freedom: Freedom, centre: Array, origin: Array
) -> tuple[Array, Array, Array]:
    """Return the covariance at the model's `origin`, that about `centre`, and the latter's inverse.

    `fixed` is the covariance of the fixed motions about `centre`.
    """
    whole, information = _about_centre(fixed, freedom)
    covariance = at_point(whole, fixed, origin - centre)
    if freedom.turns.size:
        covariance += _circles(freedom.motions(centre), origin, fixed[3:, 3:])
    return positive_definite(covariance), whole, information


def with_rivals(estimate: PoseEstimate, rivals: Sequence[Transform]) -> PoseEstimate:
    """Return the estimate with further rivals, and with covariances that reach them."""
    at_origin, at_centre = (
        _reach(estimate, rivals, point) for point in (estimate.pose.translation, estimate.centre)
    )
    # Users who carry the covariance to the patches by its linear rule must find them reached too.
    at_origin += moved_to(at_centre, estimate.pose.translation - estimate.centre)
    # This is (I⁻¹ + reach)⁻¹, also for an information I that is zero along free motions.
    information = np.linalg.solve(
        _IDENTITY + estimate.information @ at_centre, estimate.information
    )
    return dataclasses.replace(
        estimate,
        rivals=(*estimate.rivals, *rivals),
        covariance=positive_definite(estimate.covariance + at_origin),
        centre_covariance=positive_definite(estimate.centre_covariance + at_centre),
        information=(information + information.T) / 2,
    )


def _reach(estimate: PoseEstimate, rivals: Sequence[Transform], point: Array) -> Array:
    """Return what a covariance (6, 6) at `point` lacks to hold each rival, with its noise.

    That is the second moment of an even choice between the two. Shift and turn are kept apart,
    since a half turn's vector has either sign.
    """
    reach = np.zeros((6, 6))
    for rival in rivals:
        motion = rival @ estimate.pose.inverse()
        shift, turn = motion.apply(point) - point, log_rotation(motion.rotation)
        reach[:3, :3] += np.outer(shift, shift) / 2
        reach[3:, 3:] += np.outer(turn, turn) / 2
    if estimate.free_rotations or estimate.symmetry_axes:  # They swing each rival round too.
        reach = np.diag(_PART_SUMS @ reach.diagonal())
    # A rival's own errors are as large as the estimate's, but lie along other axes.
    fixed = estimate.fixed_covariance
    own = at_point(fixed, fixed, point - estimate.centre)
    return reach + np.diag(_PART_SUMS @ own.diagonal()) / 2


def _about_centre(covariance: Array, freedom: Freedom) -> tuple[Array, Array]:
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
    return root.dot(root.T)
