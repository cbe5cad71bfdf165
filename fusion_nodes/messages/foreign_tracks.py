"""Tracks from the messages of vision_msgs, radar_msgs and Autoware.

A field at its default is "not given", never a measured zero. Numbers are left for the fuser to
check, except quaternions, which do not reach it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.geometry.rotations import matrix_from_quaternion
from fusion_nodes.messages.boxes import Boxes, flatten
from fusion_nodes.messages.common import Message
from fusion_nodes.tracks import tracks as t
from fusion_nodes.tracks.tracks import MAX_TRACKS, Tracks

AUTOWARE_LABELS = (
    *("", "car", "truck", "bus", "trailer", "motorcycle", "bicycle", "pedestrian"),
    *("animal", "hazard", "over_drivable", "under_drivable"),
)
BAD_QUATERNION = "the orientation's quaternion is zero or not finite; set w to 1 for none"

Refuse = Callable[[str], None]
"""Called with the reason for each object that is left out."""

_CYLINDER, _POLYGON = 1, 2
_ORIENTATION_FLAGS = {1: 0, 2: t.HEADING_KNOWN}
_FIRST_VENDOR_CLASS = 32000
_UPPER_TRIANGLE = [0, 1, 2, 1, 3, 4, 2, 4, 5]
_NO_COVARIANCE = np.zeros(36)


def _read(
    read: Callable[[Sequence[Message], Array | None], Tracks],
    field: str,
    message: Message,
    level_from_frame: Array | None = None,
    refuse: Refuse | None = None,
) -> Tracks:
    try:
        objects = getattr(message, field)
        if len(objects) > MAX_TRACKS:
            raise InputError(f"a message has more than {MAX_TRACKS} tracks")
        with np.errstate(all="ignore"):
            tracks = read(objects, level_from_frame) if len(objects) else Tracks.empty()
    except AttributeError as error:
        raise InputError(f"this version of the message is not supported: {error}") from None
    unturnable = np.isnan(tracks.mean[:, t.YAW])
    if refuse is None or not unturnable.any():
        return tracks
    for _ in range(unturnable.sum()):
        refuse(BAD_QUATERNION)
    return tracks.select(~unturnable)


def _detections(detections: Sequence[Message], level_from_frame: Array | None) -> Tracks:
    """Read `vision_msgs/Detection3D`: the box, with its best hypothesis's covariance."""
    poses, labels, scores, covariances = [], [], [], []
    for detection in detections:
        best = max(detection.results, key=lambda each: each.hypothesis.score, default=None)
        pose = detection.bbox.center
        if best is not None and not any(_xyz(pose.position)) and any(_xyz(best.pose.pose.position)):
            pose = best.pose.pose
        poses.append(pose)
        labels.append("" if best is None else best.hypothesis.class_id)
        scores.append(0.0 if best is None else best.hypothesis.score)
        covariances.append(_NO_COVARIANCE if best is None else best.pose.covariance)
    count = len(detections)
    boxes = Boxes(
        ids=[detection.id for detection in detections],
        labels=labels,
        scores=np.array(scores, dtype=float),
        flags=np.zeros(count, dtype=int),
        positions=_vectors([pose.position for pose in poses]),
        rotations=_rotations(poses),
        pose_covariances=_matrices(covariances),
        sizes=_vectors([detection.bbox.size for detection in detections]),
        size_variances=np.zeros((count, 3)),
        twists=np.zeros((count, 6)),
        twist_covariances=np.zeros((count, 6, 6)),
    )
    is_bare_point = (boxes.rotations == np.eye(3)).all(axis=(1, 2)) & ~boxes.sizes.any(axis=1)
    boxes.flags[is_bare_point] = t.AXIS_UNKNOWN
    return flatten(boxes, level_from_frame)


def _radar_tracks(tracks: Sequence[Message], level_from_frame: Array | None) -> Tracks:
    """Read `radar_msgs/RadarTrack`, which has no yaw and no score."""
    count = len(tracks)
    triangles = [(r.position_covariance, r.velocity_covariance, r.size_covariance) for r in tracks]
    covariances = np.array(triangles, dtype=float)[:, :, _UPPER_TRIANGLE].reshape(count, 3, 3, 3)
    padding = ((0, 0), (0, 3), (0, 3))
    boxes = Boxes(
        ids=[_uuid_text(track.uuid) for track in tracks],
        labels=[_label(track.classification - _FIRST_VENDOR_CLASS) for track in tracks],
        scores=np.zeros(count),
        flags=np.full(count, t.AXIS_UNKNOWN | t.VELOCITY_KNOWN),
        positions=_vectors([track.position for track in tracks]),
        rotations=np.tile(np.eye(3), (count, 1, 1)),
        pose_covariances=np.pad(covariances[:, 0], padding),
        sizes=_vectors([track.size for track in tracks]),
        size_variances=np.einsum("nii->ni", covariances[:, 2]),
        twists=np.pad(_vectors([track.velocity for track in tracks]), padding[:2]),
        twist_covariances=np.pad(covariances[:, 1], padding),
    )
    return flatten(boxes, level_from_frame)


def _autoware_objects(objects: Sequence[Message], level_from_frame: Array | None) -> Tracks:
    """Read Autoware's `TrackedObject` or `DetectedObject`, whose twist is in its own frame."""
    motions = [each.kinematics for each in objects]
    poses = [motion.pose_with_covariance.pose for motion in motions]
    twists = [motion.twist_with_covariance for motion in motions]
    classes = [max(each.classification, key=_probability, default=None) for each in objects]
    availability = [motion.orientation_availability for motion in motions]
    boxes = Boxes(
        ids=[_uuid_text(each.object_id) if hasattr(each, "object_id") else "" for each in objects],
        labels=["" if best is None else _label(best.label) for best in classes],
        scores=np.array([each.existence_probability for each in objects], dtype=float),
        flags=np.array([_ORIENTATION_FLAGS.get(kind, t.AXIS_UNKNOWN) for kind in availability]),
        positions=_vectors([pose.position for pose in poses]),
        rotations=_rotations(poses),
        pose_covariances=_matrices([motion.pose_with_covariance.covariance for motion in motions]),
        sizes=_vectors([each.shape.dimensions for each in objects]),
        size_variances=np.zeros((len(objects), 3)),
        twists=np.array([_xyz(w.twist.linear) + _xyz(w.twist.angular) for w in twists], float),
        twist_covariances=_matrices([twist.covariance for twist in twists]),
    )
    if hasattr(motions[0], "has_twist"):
        moves = np.array([motion.has_twist for motion in motions], dtype=bool)
        boxes.pose_covariances[[not motion.has_position_covariance for motion in motions]] = 0.0
        boxes.twist_covariances[[not motion.has_twist_covariance for motion in motions]] = 0.0
    else:
        moves = np.array([motion.is_stationary for motion in motions], dtype=bool)
        moves |= boxes.twists.any(axis=1) | boxes.twist_covariances.any(axis=(1, 2))
    boxes.twists[~moves], boxes.twist_covariances[~moves] = 0.0, 0.0
    boxes.flags[moves] |= t.VELOCITY_KNOWN
    # An orientation that is declared unavailable may be left as zeros.
    unset = (boxes.flags & t.AXIS_UNKNOWN != 0) & np.isnan(boxes.rotations).any(axis=(1, 2))
    boxes.rotations[unset] = np.eye(3)
    for row, each in enumerate(objects):
        if each.shape.type == _CYLINDER:
            boxes.sizes[row, 1] = boxes.sizes[row, 0]
        elif each.shape.type == _POLYGON and each.shape.footprint.points:
            _enclose_footprint(boxes, row, _vectors(each.shape.footprint.points)[:, :2])
    tracks = flatten(boxes, level_from_frame)
    _add_yaw_error_to_velocity(tracks)
    return tracks


def _enclose_footprint(boxes: Boxes, row: int, corners: Array) -> None:
    """Replace a polygon, in the object's frame, by the box around it along the object's axes."""
    low, high = corners.min(axis=0), corners.max(axis=0)
    boxes.positions[row] += boxes.rotations[row, :, :2] @ (low + high) / 2
    boxes.sizes[row, :2] = high - low


def _add_yaw_error_to_velocity(tracks: Tracks) -> None:
    """A velocity given along the object's axes points as wrongly as they do."""
    variances = np.einsum("nii->ni", tracks.covariance)
    rows = (variances[:, 5:7] > 0).all(axis=1) & (variances[:, t.YAW] < UNUSED_VARIANCE)
    rows &= ~tracks.has(t.AXIS_UNKNOWN)
    across = tracks.mean[rows][:, [t.VY, t.VX]] * [-1.0, 1.0]
    spread = variances[rows, t.YAW, None, None] * across[:, :, None] * across[:, None, :]
    tracks.covariance[rows, 5:7, 5:7] += spread


def _probability(classification: Message) -> Any:
    return classification.probability


def _label(number: int) -> str:
    return AUTOWARE_LABELS[number] if 0 <= number < len(AUTOWARE_LABELS) else ""


def _uuid_text(uuid: Message) -> str:
    data = bytes(uuid.uuid)
    return data.hex() if any(data) else ""


def _xyz(vector: Message) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _vectors(vectors: Sequence[Message]) -> Array:
    return np.array([_xyz(vector) for vector in vectors], dtype=float)


def _matrices(covariances: Sequence[Any]) -> Array:
    return np.array(covariances, dtype=float).reshape(-1, 6, 6)


def _rotations(poses: Sequence[Message]) -> Array:
    """Return (n, 3, 3), all NaN for a quaternion that is no rotation."""
    quaternions = np.array([(*_xyz(p.orientation), p.orientation.w) for p in poses], dtype=float)
    lengths = np.linalg.norm(quaternions, axis=1)
    quaternions[~((lengths > 1e-6) & (lengths < 1e6))] = np.nan
    return matrix_from_quaternion(quaternions)


READERS: dict[str, Callable[..., Tracks]] = {
    "vision_msgs/msg/Detection3DArray": functools.partial(_read, _detections, "detections"),
    "radar_msgs/msg/RadarTracks": functools.partial(_read, _radar_tracks, "tracks"),
    **{
        f"{package}_perception_msgs/msg/{name}": functools.partial(
            _read, _autoware_objects, "objects"
        )
        for package in ("autoware", "autoware_auto")
        for name in ("TrackedObjects", "DetectedObjects")
    },
}
"""By type: `read(message, level_from_frame=None, refuse=None)`. Without `refuse`, an object with
a bad quaternion stays in the list, with a NaN yaw."""
