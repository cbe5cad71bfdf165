"""Fused tracks as `vision_msgs/Detection3DArray` or as Autoware's `TrackedObjects`.

What a track does not know is written as 0 with a variance of 1e12; its size as just 0.
"""

import functools
import hashlib
import re
from collections.abc import Callable

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.ros.common import (
    Factory,
    Message,
    floats,
    point_message,
    quaternion_message,
    vector_message,
)
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.tracks import Tracks
from fusion_nodes.tracks.io.foreign_tracks import AUTOWARE_LABELS

_SYNONYMS = {"van": "car", "person": "pedestrian", "cyclist": "bicycle", "motorbike": "motorcycle"}
_OLD_AUTOWARE_LABELS = 8
_STANDING = 0.1
"""Metres per second below which an object is marked as stationary."""


def _detections(factory: Factory, header: Message, tracks: Tracks) -> Message:
    def make(name: str, **fields: object) -> Message:
        return factory(f"vision_msgs/msg/{name}")(**fields)

    detections = []
    for identity, label, score, pose, size in zip(
        tracks.ids,
        tracks.labels,
        _scores(tracks),
        _poses(factory, tracks),
        _sizes(tracks),
        strict=True,
    ):
        hypothesis = make("ObjectHypothesis", class_id=str(label), score=score)
        result = make("ObjectHypothesisWithPose", hypothesis=hypothesis, pose=pose)
        box = make("BoundingBox3D", center=pose.pose, size=vector_message(factory, size))
        detections.append(
            make("Detection3D", header=header, results=[result], bbox=box, id=str(identity))
        )
    return make("Detection3DArray", header=header, detections=detections)


def _tracked_objects(package: str, factory: Factory, header: Message, tracks: Tracks) -> Message:
    def make(name: str, **fields: object) -> Message:
        return factory(f"{package}/msg/{name}")(**fields)

    labels = AUTOWARE_LABELS[: _OLD_AUTOWARE_LABELS if "_auto_" in package else None]
    availability = np.where(tracks.has(t.AXIS_UNKNOWN), 0, 1 + tracks.has(t.HEADING_KNOWN))
    is_standing = tracks.has(t.VELOCITY_KNOWN) & (np.hypot(*tracks.mean[:, 5:7].T) < _STANDING)
    poses, twists = _poses(factory, tracks), _twists(factory, tracks)
    # Autoware drops what has a probability of 0.
    scores, sizes = _scores(tracks, unscored=1.0), _sizes(tracks)
    unknown = floats(UNUSED_VARIANCE * np.eye(6))
    objects = []
    for row in range(len(tracks)):
        word = str(tracks.labels[row]).lower()
        word = _SYNONYMS.get(word, word)
        label = labels.index(word) if word in labels else 0
        kinematics = make(
            "TrackedObjectKinematics",
            pose_with_covariance=poses[row],
            twist_with_covariance=twists[row],
            acceleration_with_covariance=factory("geometry_msgs/msg/AccelWithCovariance")(
                covariance=unknown
            ),
            orientation_availability=int(availability[row]),
            is_stationary=bool(is_standing[row]),
        )
        objects.append(
            make(
                "TrackedObject",
                object_id=factory("unique_identifier_msgs/msg/UUID")(uuid=_uuid(tracks.ids[row])),
                existence_probability=scores[row],
                classification=[make("ObjectClassification", label=label, probability=1.0)],
                kinematics=kinematics,
                shape=make("Shape", dimensions=vector_message(factory, sizes[row])),
            )
        )
    return make("TrackedObjects", header=header, objects=objects)


def _scores(tracks: Tracks, unscored: float = 0.0) -> list[float]:
    return floats(np.where(tracks.has(t.SCORE_KNOWN), tracks.score, unscored))


def _sizes(tracks: Tracks) -> Array:
    level = np.where(tracks.has(t.SIZE_UNKNOWN)[:, None], 0.0, 2 * tracks.mean[:, 3:5])
    height = np.where(tracks.has(t.HEIGHT_KNOWN), tracks.vertical[:, 1], 0.0)
    return np.column_stack([level, height])


def _yaws(tracks: Tracks) -> Array:
    return np.where(tracks.has(t.AXIS_UNKNOWN), 0.0, tracks.mean[:, t.YAW])


def _poses(factory: Factory, tracks: Tracks) -> list[Message]:
    """Return a `PoseWithCovariance` for each track."""
    has_z, no_axis = tracks.has(t.Z_KNOWN), tracks.has(t.AXIS_UNKNOWN)
    covariances = np.tile(UNUSED_VARIANCE * np.eye(6), (len(tracks), 1, 1))
    covariances[:, [[0], [1], [5]], [0, 1, 5]] = tracks.covariance[:, :3, :3]
    covariances[no_axis, 5, :] = covariances[no_axis, :, 5] = 0.0
    covariances[no_axis, 5, 5] = UNUSED_VARIANCE
    covariances[has_z, 2, 2] = tracks.vertical_variance[has_z, 0]
    positions = np.column_stack([tracks.mean[:, :2], np.where(has_z, tracks.vertical[:, 0], 0.0)])
    return [
        factory("geometry_msgs/msg/PoseWithCovariance")(
            pose=factory("geometry_msgs/msg/Pose")(
                position=point_message(factory, position),
                orientation=quaternion_message(factory, [0, 0, np.sin(half), np.cos(half)]),
            ),
            covariance=floats(covariance),
        )
        for position, half, covariance in zip(
            positions, _yaws(tracks) / 2, covariances, strict=True
        )
    ]


def _twists(factory: Factory, tracks: Tracks) -> list[Message]:
    """Return a `TwistWithCovariance` for each track, along its own axes."""
    moves, turns = tracks.has(t.VELOCITY_KNOWN), tracks.has(t.YAW_RATE_KNOWN)
    cos, sin = np.cos(_yaws(tracks)[moves]), np.sin(_yaws(tracks)[moves])
    box_from_frame = np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
    twists = np.zeros((len(tracks), 6))
    covariances = np.tile(UNUSED_VARIANCE * np.eye(6), (len(tracks), 1, 1))
    twists[moves, :2] = np.einsum("nij,nj->ni", box_from_frame, tracks.mean[moves, 5:7])
    turned = box_from_frame @ tracks.covariance[moves, 5:7, 5:7] @ box_from_frame.transpose(0, 2, 1)
    covariances[moves, :2, :2] = turned
    twists[turns, 5] = tracks.mean[turns, t.YAW_RATE]
    covariances[turns, 5, 5] = tracks.covariance[turns, t.YAW_RATE, t.YAW_RATE]
    return [
        factory("geometry_msgs/msg/TwistWithCovariance")(
            twist=factory("geometry_msgs/msg/Twist")(
                linear=vector_message(factory, twist[:3]),
                angular=vector_message(factory, twist[3:]),
            ),
            covariance=floats(covariance),
        )
        for twist, covariance in zip(twists, covariances, strict=True)
    ]


def _uuid(identity: str) -> Array:
    """Return 16 bytes that stay the same as long as the id does."""
    if re.fullmatch("[0-9a-f]{32}", identity):
        data = bytes.fromhex(identity)
    else:
        data = hashlib.blake2b(identity.encode(errors="replace"), digest_size=16).digest()
    return np.array(list(data), dtype=np.uint8)


WRITERS: dict[str, Callable[[Factory, Message, Tracks], Message]] = {
    "vision_msgs/msg/Detection3DArray": _detections,
    **{
        f"{package}/msg/TrackedObjects": functools.partial(_tracked_objects, package)
        for package in ("autoware_perception_msgs", "autoware_auto_perception_msgs")
    },
}
"""By type: `write(factory, header, tracks)`."""
