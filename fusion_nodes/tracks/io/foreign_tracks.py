"""Tracks from the messages of vision_msgs, radar_msgs and Autoware, and from `PoseArray`.

A field at its default is "not given", never a measured zero. Numbers are left for the fuser to
check, except quaternions, which do not reach it.
"""

import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.geometry.rotations import matrix_from_quaternion
from fusion_nodes.ros.common import Message
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.scans import TOO_MANY
from fusion_nodes.tracks.core.tracks import MAX_TRACKS, Tracks
from fusion_nodes.tracks.io.boxes import Boxes, flatten

AUTOWARE_LABELS = (
    *("", "car", "truck", "bus", "trailer", "motorcycle", "bicycle", "pedestrian"),
    *("animal", "hazard", "over_drivable", "under_drivable"),
)
POSE_ARRAY = "geometry_msgs/msg/PoseArray"
BAD_QUATERNION = "the orientation's quaternion is zero or not finite; set w to 1 for none"
PIXEL_BOXES = (
    "its boxes are in pixels, so each result's pose gives the place, and no size or height"
)

Refuse = Callable[[str], None]
"""Called with the reason for each object that is left out."""

_CYLINDER, _POLYGON = 1, 2
_SIGN_UNKNOWN, _AVAILABLE = 1, 2
_ORIENTATION_FLAGS = {_SIGN_UNKNOWN: 0, _AVAILABLE: t.HEADING_KNOWN}
_FIRST_VENDOR_CLASS = 32000
_UPPER_TRIANGLE = [0, 1, 2, 1, 3, 4, 2, 4, 5]
_NO_COVARIANCE = np.zeros(36)
_NO_ID = "-1"
_FLAT = 0.01
"""Metres: the thickness that depth cameras' drivers give to a box that they saw in 2D."""
_RADAR_HEIGHT = 1.0
"""Metres: what the drivers of the ARS408 and ARS548 state, since neither measures a height."""
_NO_RADAR_VARIANCE = 1e6
"""What Autoware's radar drivers state for a value that they do not measure."""


def _read(
    read: Callable[[Sequence[Message]], Boxes | None], field: str, message: Message
) -> Boxes | None:
    try:
        objects = getattr(message, field)
        if len(objects) > MAX_TRACKS:
            raise InputError(TOO_MANY)
        with np.errstate(all="ignore"):
            return read(objects) if len(objects) else None
    except AttributeError as error:
        raise InputError(f"this version of the message is not supported: {error}") from None


def tracks_from_boxes(
    boxes: Boxes | None, level_from_frame: Array | None = None, refuse: Refuse | None = None
) -> Tracks:
    """Flatten what one of `READERS` gave; see `flatten`.

    Without `refuse`, an object with a bad quaternion stays in the list, with a NaN yaw.
    """
    if boxes is None:
        return Tracks.empty()
    with np.errstate(all="ignore"):
        tracks = flatten(boxes, level_from_frame)
        if boxes.twist_turns_with_yaw:
            _add_yaw_error_to_velocity(tracks)
    unturnable = np.isnan(tracks.mean[:, t.YAW])
    if refuse is None or not unturnable.any():
        return tracks
    for _ in range(unturnable.sum()):
        refuse(BAD_QUATERNION)
    return tracks.select(~unturnable)


def _detections(listed: Sequence[Message]) -> Boxes | None:
    """Read `vision_msgs/Detection3D`: the box, with its best hypothesis's covariance."""
    detections, poses, sizes, labels, scores, covariances = [], [], [], [], [], []
    has_pixels = False
    for detection in listed:
        best = max(detection.results, key=lambda each: each.hypothesis.score, default=None)
        pose, size = detection.bbox.center, _xyz(detection.bbox.size)
        if best is not None and _is_in_pixels(detection.bbox, best.pose.pose.position):
            pose, size, has_pixels = best.pose.pose, (0.0, 0.0, 0.0), True
        elif (
            best is not None and not any(_xyz(pose.position)) and any(_xyz(best.pose.pose.position))
        ):
            pose = best.pose.pose
        if not any((*_xyz(pose.position), *size)):
            continue  # A depth camera's way to say that it found no depth there.
        detections.append(detection)
        poses.append(pose)
        sizes.append((*size[:2], 0.0 if size[2] == _FLAT else size[2]))
        labels.append("" if best is None else best.hypothesis.class_id)
        scores.append(0.0 if best is None else best.hypothesis.score)
        covariances.append(_NO_COVARIANCE if best is None else best.pose.covariance)
    if not (count := len(detections)):
        return None
    boxes = Boxes(
        ids=["" if detection.id == _NO_ID else detection.id for detection in detections],
        labels=labels,
        scores=np.array(scores, dtype=float),
        flags=np.zeros(count, dtype=int),
        positions=_vectors([pose.position for pose in poses]),
        rotations=_rotations(poses),
        pose_covariances=_matrices(covariances),
        sizes=np.array(sizes, dtype=float),
        size_variances=np.zeros((count, 3)),
        twists=np.zeros((count, 6)),
        twist_covariances=np.zeros((count, 6, 6)),
        has_heights=not has_pixels,  # That driver's y points up, in a frame whose y points down.
        remarks=(PIXEL_BOXES,) * has_pixels,
    )
    boxes.pose_covariances[boxes.pose_covariances[:, 0, 0] == -1] = 0.0
    is_bare_point = (boxes.rotations == np.eye(3)).all(axis=(1, 2)) & ~boxes.sizes.any(axis=1)
    boxes.flags[is_bare_point] = t.AXIS_UNKNOWN
    return boxes


def _is_in_pixels(box: Message, place: Message) -> bool:
    """Say whether a box is a flat one in the plane z = 0, and its hypothesis's `place` is not."""
    centre, size = box.center.position, box.size
    if centre.z != 0 or not 0 <= size.z <= _FLAT or min(size.x, size.y) <= 0:
        return False
    if not any(_xyz(place)):
        return bool(size.z == _FLAT and min(centre.x, centre.y) > 0)
    return bool(place.z > 0 and (place.x, place.y) != (centre.x, centre.y))


def _radar_tracks(slots: Sequence[Message]) -> Boxes | None:
    """Read `radar_msgs/RadarTrack`, which has no yaw and no score. Unused slots lie at zero."""
    tracks = [track for track in slots if any(_xyz(track.position))]
    if not tracks:
        return None
    count = len(tracks)
    triangles = [(r.position_covariance, r.velocity_covariance, r.size_covariance) for r in tracks]
    covariances = np.array(triangles, dtype=float)[:, :, _UPPER_TRIANGLE].reshape(count, 3, 3, 3)
    covariances[covariances == _NO_RADAR_VARIANCE] = UNUSED_VARIANCE
    sizes = _vectors([track.size for track in tracks])
    if not covariances[:, 2].any() and (sizes[:, 2] == _RADAR_HEIGHT).all():
        # The ARS408's driver gives every object the one length and width that it was set up with.
        is_set_up = (sizes == sizes[0]).all() and (count > 1 or sizes[0, 0] == sizes[0, 1])
        sizes[:, 0 if is_set_up else 2 :] = 0.0
    padding = ((0, 0), (0, 3), (0, 3))
    return Boxes(
        ids=[_uuid_text(track.uuid) for track in tracks],
        labels=[_label(track.classification - _FIRST_VENDOR_CLASS) for track in tracks],
        scores=np.zeros(count),
        flags=np.full(count, t.AXIS_UNKNOWN | t.VELOCITY_KNOWN),
        positions=_vectors([track.position for track in tracks]),
        rotations=np.tile(np.eye(3), (count, 1, 1)),
        pose_covariances=np.pad(covariances[:, 0], padding),
        sizes=sizes,
        size_variances=np.einsum("nii->ni", covariances[:, 2]),
        twists=np.pad(_vectors([track.velocity for track in tracks]), padding[:2]),
        twist_covariances=np.pad(covariances[:, 1], padding),
        over_ground=False,
    )


def _places(poses: Sequence[Message]) -> Boxes:
    """Read `Pose`s as points on the ground: leg detectors fill in neither orientation nor z."""
    count = len(poses)
    return Boxes(
        ids=[""] * count,
        labels=[""] * count,
        scores=np.zeros(count),
        flags=np.full(count, t.AXIS_UNKNOWN),
        positions=_vectors([pose.position for pose in poses]),
        rotations=np.tile(np.eye(3), (count, 1, 1)),
        pose_covariances=np.zeros((count, 6, 6)),
        sizes=np.zeros((count, 3)),
        size_variances=np.zeros((count, 3)),
        twists=np.zeros((count, 6)),
        twist_covariances=np.zeros((count, 6, 6)),
        has_heights=False,
    )


def _autoware_objects(objects: Sequence[Message]) -> Boxes:
    """Read Autoware's tracked, detected or predicted objects, whose twist is in their own frame."""
    motions = [_present_motion(each.kinematics) for each in objects]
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
        twist_turns_with_yaw=True,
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
    return boxes


def _present_motion(kinematics: Message) -> Message:
    """Return a predicted object's initial state as a tracked object has it."""
    if not hasattr(kinematics, "initial_pose_with_covariance"):
        return kinematics
    return SimpleNamespace(
        pose_with_covariance=kinematics.initial_pose_with_covariance,
        twist_with_covariance=kinematics.initial_twist_with_covariance,
        orientation_availability=_SIGN_UNKNOWN,
        is_stationary=False,
    )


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


READERS: dict[str, Callable[[Message], Boxes | None]] = {
    "vision_msgs/msg/Detection3DArray": functools.partial(_read, _detections, "detections"),
    "radar_msgs/msg/RadarTracks": functools.partial(_read, _radar_tracks, "tracks"),
    POSE_ARRAY: functools.partial(_read, _places, "poses"),
    **{
        f"{package}_perception_msgs/msg/{name}": functools.partial(
            _read, _autoware_objects, "objects"
        )
        for package in ("autoware", "autoware_auto")
        for name in ("TrackedObjects", "DetectedObjects", "PredictedObjects")
    },
}
"""The decoders, by type. An empty list gives None."""
