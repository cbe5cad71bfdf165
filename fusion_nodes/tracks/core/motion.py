"""Move checked tracks between frames and through time, with their covariances."""

import cmath
from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.tracking.masks import some
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.tracks import (
    AXIS_UNKNOWN,
    HEADING_KNOWN,
    SIZE_UNKNOWN,
    VELOCITY_KNOWN,
    YAW_RATE_KNOWN,
    Z_KNOWN,
    Tracks,
)

MIN_TILT_COSINE = 0.5
"""The cosine of the greatest tilt at which a frame's xy plane still stands for the ground."""


def transformed(tracks: Tracks, target_from_source: Transform) -> Tracks:
    """Return the tracks in another frame, whose z axis is within 60° of up or of down.

    Velocities are turned, and stay relative to whatever they were relative to.
    """
    rotation, translation = target_from_source.rotation, target_from_source.translation
    plane = rotation[:2, :2]
    handedness = float(np.sign(rotation[2, 2]))
    jacobian = np.eye(8)
    jacobian[:2, :2] = jacobian[5:7, 5:7] = plane
    jacobian[2, 2] = jacobian[7, 7] = handedness
    mean = tracks.mean @ jacobian.T
    z = tracks.vertical[:, 0]
    mean[:, :2] += translation[:2] + z[:, None] * rotation[:2, 2]
    axis = plane @ np.array([np.cos(tracks.mean[:, 2]), np.sin(tracks.mean[:, 2])])
    mean[:, 2] = np.arctan2(axis[1], axis[0]) * ~tracks.has(AXIS_UNKNOWN)
    vertical = tracks.vertical.copy()
    raised = tracks.mean[:, :2] @ rotation[2, :2] + z * rotation[2, 2] + translation[2]
    vertical[:, 0] = raised * tracks.has(Z_KNOWN)
    covariance = jacobian @ tracks.covariance @ jacobian.T
    covariance[~tracks.has(VELOCITY_KNOWN), 5:7, 5:7] = UNUSED_VARIANCE * np.eye(2)
    return replace(tracks, mean=mean, covariance=covariance, vertical=vertical)


def planar_frame(pose: Transform | None) -> tuple[complex, complex, bool]:
    """Return a frame's origin x + iy, its exp(-i yaw), and whether it is upside down."""
    if pose is None:
        return 0j, 1 + 0j, False
    return complex(*pose.translation[:2]), cmath.exp(-1j * pose.yaw), bool(pose.rotation[2, 2] < 0)


def over_ground(tracks: Tracks, origin: Array, twist: Array) -> Tracks:
    """Add a sensor's own motion to velocities that are relative to its frame.

    The sensor is at `origin` (2,) and moves with `twist` = (vx, vy, yaw rate), all in the tracks'
    frame. A point that is fixed to it at offset r moves with v + ω × r.
    """
    moving, rate = tracks.has(VELOCITY_KNOWN), twist[2]
    sweep = np.array([[0.0, -rate], [rate, 0.0]])
    jacobian = np.eye(8)
    jacobian[5:7, :2] = sweep
    mean, covariance = tracks.mean.copy(), tracks.covariance.copy()
    mean[moving, 5:7] += twist[:2] + (mean[moving, :2] - origin) @ sweep.T
    mean[tracks.has(YAW_RATE_KNOWN), 7] += rate
    covariance[moving] = jacobian @ covariance[moving] @ jacobian.T
    return replace(tracks, mean=mean, covariance=covariance)


def without_velocity(tracks: Tracks) -> Tracks:
    """Return the tracks with velocity and yaw rate unknown."""
    mean, covariance = tracks.mean.copy(), np.tile(UNUSED_VARIANCE * np.eye(8), (len(tracks), 1, 1))
    mean[:, 5:], covariance[:, :5, :5] = 0.0, tracks.covariance[:, :5, :5]
    flags = tracks.flags & ~(VELOCITY_KNOWN | YAW_RATE_KNOWN)
    return replace(tracks, mean=mean, covariance=covariance, flags=flags)


def without_shape(tracks: Tracks, rows: IntArray) -> Tracks:
    """Return the tracks with `rows` as points."""
    mean, covariance, flags = tracks.mean.copy(), tracks.covariance.copy(), tracks.flags.copy()
    mean[rows, 2:5] = covariance[rows, 2:5] = covariance[rows, :, 2:5] = 0.0
    covariance[rows, 2:5, 2:5] = UNUSED_VARIANCE * np.eye(3)
    flags[rows] = flags[rows] & ~HEADING_KNOWN | AXIS_UNKNOWN | SIZE_UNKNOWN
    return replace(tracks, mean=mean, covariance=covariance, flags=flags)


def is_turning(flags: IntArray) -> BoolArray:
    """Say which have both a yaw and its rate."""
    return flags & (YAW_RATE_KNOWN | AXIS_UNKNOWN) == YAW_RATE_KNOWN


def coast(mean: Array, covariance: Array, travel: Array | float, turn: Array) -> None:
    """Move states (n, k ≥ 8) in place: x and y at their rates for `travel` s, yaw for `turn` s."""
    for values in (mean.T, covariance.transpose(1, 2, 0), covariance.T):
        values[:2] += travel * values[5:7]
        if some(turn):
            values[2] += turn * values[7]


def predicted(
    tracks: Tracks, duration: Array, inferred: tuple[Array, Array], parameters: FuserParameters
) -> Tracks:
    """Return each track `duration` (n,) seconds later, at constant velocity and yaw rate.

    A track that gives no velocity moves with the `inferred` one: (vx + i vy, variance), each (n,).
    """
    moving = tracks.has(VELOCITY_KNOWN)
    turning = is_turning(tracks.flags)
    travel, coasting = duration * moving, duration * ~moving
    mean, covariance = tracks.mean.copy(), tracks.covariance.copy()
    coast(mean, covariance, travel, duration * turning)
    mean[:, 0] += coasting * inferred[0].real
    mean[:, 1] += coasting * inferred[0].imag

    # Process noise of the piecewise constant white acceleration model.
    var_speed = (parameters.acceleration_sd * duration) ** 2
    for place, speed in ((0, 5), (1, 6)):
        covariance[:, place, place] += var_speed * duration**2 / 4 + coasting**2 * inferred[1]
        covariance[:, place, speed] += var_speed * travel / 2
        covariance[:, speed, place] += var_speed * travel / 2
        covariance[:, speed, speed] += var_speed * moving
    # A known yaw rate is taken to change by its typical size in a second.
    turn = (parameters.turn_rate_sd * duration) ** 2
    covariance[:, 2, 2] += turn * np.where(turning, duration**2 / 4, ~tracks.has(AXIS_UNKNOWN))
    covariance[:, 7, 7] += turn * tracks.has(YAW_RATE_KNOWN)
    return replace(tracks, mean=mean, covariance=covariance)
