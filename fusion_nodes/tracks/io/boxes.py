"""Flatten the 3D boxes of other packages' messages to tracks on the ground."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.tracks import Tracks

_WIDEST_TURNED = 1e6
"""An unused variance is cut to this for a rotation, lest it swamp the others' digits."""


@dataclass
class Boxes:
    """`n` boxes in the message's frame. A covariance of zeros is "not given"."""

    ids: list[str]
    labels: list[str]
    scores: Array
    """(n,); 0 is "not given"."""
    flags: IntArray
    """(n,) what is known of axis, heading and velocity; the other flags follow from the values."""
    positions: Array
    """(n, 3) centres."""
    rotations: Array
    """(n, 3, 3) frame_from_box."""
    pose_covariances: Array
    """(n, 6, 6) of the position and of rotations about the frame's axes."""
    sizes: Array
    """(n, 3) full sizes along the box's axes."""
    size_variances: Array
    """(n, 3)."""
    twists: Array
    """(n, 6) linear and angular velocity along the box's axes."""
    twist_covariances: Array
    """(n, 6, 6)."""
    twist_turns_with_yaw: bool = False
    """Whether the sender measured the twist along the box's own, uncertain, axes."""
    over_ground: bool = True
    """Whether the type's drivers agree that velocities are over ground."""
    has_heights: bool = True
    """Whether the positions' upright part can be trusted."""
    remarks: tuple[str, ...] = ()
    """Where the message was not read as its definition says."""


def flatten(boxes: Boxes, level_from_frame: Array | None = None) -> Tracks:
    """Return the boxes as tracks, in the frame that `level_from_frame` (3, 3) turns them into.

    The box's most upright axis gives its height, so optical frames work as body frames do.
    """
    count = len(boxes.ids)
    turn = np.broadcast_to(
        np.eye(3) if level_from_frame is None else level_from_frame, (count, 3, 3)
    )
    rows = np.arange(count)
    level_from_box = turn @ boxes.rotations
    upright = np.abs(level_from_box[:, 2]).argmax(axis=1)
    axes = np.array([[1, 2, 0], [0, 2, 1], [0, 1, 2]])[upright]
    along = level_from_box[rows, :, axes[:, 0]]
    sizes = np.take_along_axis(boxes.sizes, axes, axis=1)
    size_variances = np.take_along_axis(boxes.size_variances, axes, axis=1)

    positions = _turned(turn, boxes.positions)
    position_covariances = _turned_covariances(turn, boxes.pose_covariances[:, :3, :3])
    velocities = _turned(level_from_box, boxes.twists[:, :3])

    mean, covariance = np.zeros((count, 8)), np.zeros((count, 8, 8))
    mean[:, :2] = positions[:, :2]
    mean[:, t.YAW] = np.arctan2(along[:, 1], along[:, 0])
    mean[:, 3:5] = sizes[:, :2] / 2
    mean[:, 5:7] = velocities[:, :2]
    mean[:, t.YAW_RATE] = _turned(level_from_box, boxes.twists[:, 3:])[:, 2]
    covariance[:, :2, :2] = position_covariances[:, :2, :2]
    covariance[:, t.YAW, t.YAW] = _vertical_variances(turn, boxes.pose_covariances[:, 3:, 3:])
    both_used = (np.einsum("nii->ni", covariance)[:, :3] < _WIDEST_TURNED / 4).all(axis=1)
    coupling = turn[:, :2] @ boxes.pose_covariances[:, :3, 3:] @ turn[:, 2, :, None]
    covariance[both_used, :2, t.YAW] = covariance[both_used, t.YAW, :2] = coupling[both_used, :, 0]
    covariance[:, [3, 4], [3, 4]] = np.where(
        size_variances[:, :2] >= UNUSED_VARIANCE, UNUSED_VARIANCE, size_variances[:, :2] / 4
    )
    linear, angular = boxes.twist_covariances[:, :3, :3], boxes.twist_covariances[:, 3:, 3:]
    covariance[:, 5:7, 5:7] = _turned_covariances(level_from_box, linear)[:, :2, :2]
    covariance[:, t.YAW_RATE, t.YAW_RATE] = _vertical_variances(level_from_box, angular)

    z_variances = position_covariances[:, 2, 2]
    has_z = (positions[:, 2] != 0) | (z_variances > 0) | (sizes[:, 2] != 0)
    has_z &= boxes.has_heights
    has_turn = (mean[:, t.YAW_RATE] != 0) | (covariance[:, t.YAW_RATE, t.YAW_RATE] > 0)
    has_turn &= ~(covariance[:, t.YAW_RATE, t.YAW_RATE] >= UNUSED_VARIANCE)
    flags = (
        boxes.flags
        | t.SIZE_UNKNOWN * (sizes[:, :2] == 0).any(axis=1)
        | t.YAW_RATE_KNOWN * (has_turn & (boxes.flags & t.VELOCITY_KNOWN != 0))
        | t.Z_KNOWN * (has_z & ~(z_variances >= UNUSED_VARIANCE))
        | t.HEIGHT_KNOWN * (sizes[:, 2] != 0)
        | t.SCORE_KNOWN * (boxes.scores != 0)
    )
    return Tracks.of(
        mean,
        covariance,
        ids=boxes.ids,
        flags=flags,
        z=positions[:, 2],
        z_variance=z_variances,
        height=sizes[:, 2],
        height_variance=size_variances[:, 2],
        score=boxes.scores,
        labels=boxes.labels,
    )


def _turned(rotations: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", rotations, vectors)


def _vertical_variances(rotations: Array, covariances: Array) -> Array:
    """Return the variance (n,) about the vertical; unused roll and pitch do not leak into it."""
    return _turned_covariances(rotations, covariances)[:, 2, 2]


def _turned_covariances(rotations: Array, covariances: Array) -> Array:
    """Return R C Rᵀ (n, 3, 3), keeping what was "not measured" so.

    A planar sensor marks its upright axis unused, and a slight tilt must not spread that over x
    and y. So an unused variance stays on its own side of the split into upright and level.
    """
    unused = np.einsum("nii->ni", covariances) >= UNUSED_VARIANCE
    if not unused.any():
        return rotations @ covariances @ rotations.transpose(0, 2, 1)
    used = np.where(unused[:, :, None] | unused[:, None, :], 0.0, covariances)
    turned = rotations @ used @ rotations.transpose(0, 2, 1)
    upright = np.abs(rotations[:, 2]).argmax(axis=1)[:, None] == np.arange(3)
    open_directions = rotations[:, :2] * (unused & ~upright)[:, None, :]
    turned[:, :2, :2] += _WIDEST_TURNED * open_directions @ open_directions.transpose(0, 2, 1)
    all_open = (unused & ~upright).sum(axis=1) == 2
    turned[all_open, :2, :2] = UNUSED_VARIANCE * np.eye(2)
    turned[(unused & upright).any(axis=1), 2, 2] = UNUSED_VARIANCE
    return turned
