"""Headers, vectors, poses and transforms: the parts that many messages share.

Messages are duck-typed: rclpy's classes live, plain ones offline. Every number is cast on the way
out, because rclpy aborts on an integer or a NumPy scalar in a float field.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.transforms import TransformBuffer

Message = Any
Factory = Callable[[str], Any]
"""Gives the class of a type such as `std_msgs/msg/Header`; the class takes keyword fields."""

DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"
MARKERS = "visualization_msgs/msg/MarkerArray"
POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
TF = "tf2_msgs/msg/TFMessage"

_LISTS = (
    *("tracks", "objects", "detections", "poses", "returns"),
    *("estimates", "blobs", "faces", "delays", "pairings"),
)
_TF2_TOLERANCE = 0.01
"""How far from 1 tf2 lets a quaternion's squared length be."""


def stamp_from_time(time: Message) -> int:
    """Return a `Time` or a `Duration` as nanoseconds."""
    return int(time.sec) * SECOND + int(time.nanosec)


def stamp_and_frame(message: Message) -> tuple[int, str]:
    """Return a message's stamp and frame. Some detectors fill in only each detection's own."""
    stamp, frame = stamp_from_time(message.header.stamp), message.header.frame_id
    for first in getattr(message, "detections", ())[:1]:
        stamp, frame = stamp or stamp_from_time(first.header.stamp), frame or first.header.frame_id
    return stamp, frame.lstrip("/")


def listed(message: Message) -> Any:
    """Return the measurements or estimates of a message that is a list of them, or else None."""
    if hasattr(message, "point"):
        return [message.point]
    return next((getattr(message, name) for name in _LISTS if hasattr(message, name)), None)


def time_message(factory: Factory, stamp: int) -> Message:
    sec, nanosec = divmod(int(stamp), SECOND)
    return factory("builtin_interfaces/msg/Time")(sec=sec, nanosec=nanosec)


def duration_message(factory: Factory, duration: int) -> Message:
    sec, nanosec = divmod(int(duration), SECOND)
    return factory("builtin_interfaces/msg/Duration")(sec=sec, nanosec=nanosec)


def header_message(factory: Factory, stamp: int, frame: str) -> Message:
    return factory("std_msgs/msg/Header")(stamp=time_message(factory, stamp), frame_id=frame)


def floats(values: ArrayLike) -> list[float]:
    """Return any array flat and row-major, as a `float64[]` field takes it."""
    return np.asarray(values, dtype=float).ravel().tolist()


def message_bytes(data: Message) -> Array:
    """Return a `uint8[]` field as an array, without a copy where it is a buffer."""
    if isinstance(data, list | tuple):
        return np.array(data, dtype=np.uint8)
    return np.frombuffer(data, dtype=np.uint8)


def xyz(vector: Message) -> Array:
    """Return a `Point` or a `Vector3` with shape (3,)."""
    return np.array([vector.x, vector.y, vector.z], dtype=float)


def point_message(factory: Factory, point: ArrayLike) -> Message:
    x, y, z = floats(point)
    return factory("geometry_msgs/msg/Point")(x=x, y=y, z=z)


def vector_message(factory: Factory, vector: ArrayLike) -> Message:
    x, y, z = floats(vector)
    return factory("geometry_msgs/msg/Vector3")(x=x, y=y, z=z)


def quaternion_message(factory: Factory, quaternion_xyzw: ArrayLike) -> Message:
    x, y, z, w = floats(quaternion_xyzw)
    return factory("geometry_msgs/msg/Quaternion")(x=x, y=y, z=z, w=w)


def pose_message(factory: Factory, transform: Transform) -> Message:
    return factory("geometry_msgs/msg/Pose")(
        position=point_message(factory, transform.translation),
        orientation=quaternion_message(factory, transform.quaternion_xyzw),
    )


def transform_from_parts(position: Message, quaternion: Message) -> Transform:
    """Return the two fields of a `Pose` or a `Transform`, or raise `InputError`."""
    q = quaternion
    return Transform.from_quaternion([q.x, q.y, q.z, q.w], xyz(position))


def link_pose(link: Message) -> Transform:
    """Return `parent_from_child` of a `TransformStamped`, or raise `InputError` as tf2 would."""
    q = link.transform.rotation
    if not abs(q.x * q.x + q.y * q.y + q.z * q.z + q.w * q.w - 1) < _TF2_TOLERANCE:
        raise InputError("quaternion is not of unit length, so tf2 refuses it too; normalise it")
    return transform_from_parts(link.transform.translation, q)


def add_link(buffer: TransformBuffer, link: Message, static: bool) -> None:
    """Put one `TransformStamped` into `buffer`, or raise `InputError`."""
    stamp = stamp_from_time(link.header.stamp)
    buffer.add(link.header.frame_id, link.child_frame_id, stamp, link_pose(link), static)


def tf_message(
    factory: Factory, stamp: int, parent: str, children: Iterable[tuple[str, Transform]]
) -> Message:
    """Return a `TFMessage` that places each (child frame, parent_from_child) in `parent`."""
    transforms = [
        factory("geometry_msgs/msg/TransformStamped")(
            header=header_message(factory, stamp, parent),
            child_frame_id=child,
            transform=factory("geometry_msgs/msg/Transform")(
                translation=vector_message(factory, parent_from_child.translation),
                rotation=quaternion_message(factory, parent_from_child.quaternion_xyzw),
            ),
        )
        for child, parent_from_child in children
    ]
    return factory(TF)(transforms=transforms)
