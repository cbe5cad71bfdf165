"""The vehicle's motion, from `Odometry` and `TwistStamped`."""

from typing import NamedTuple

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.common import Message, transform_from_parts


class Motion(NamedTuple):
    vehicle: str
    """The vehicle's frame."""
    twist: tuple[float, float, float]
    """vx and vy along its axes in m/s, and its yaw rate in rad/s."""
    pose: Transform | None = None
    """Where it is, if the message says so."""


def _from_odometry(message: Message) -> Motion:
    twist, place = _planar(message.twist.twist), message.pose.pose
    q = place.orientation
    pose = None
    try:
        if any((q.x, q.y, q.z, q.w)):
            pose = transform_from_parts(place.position, q)
    except InputError:
        if not any(twist):
            raise
    return Motion(message.child_frame_id.lstrip("/"), twist, pose)


def _from_twist(message: Message) -> Motion:
    return Motion(message.header.frame_id.lstrip("/"), _planar(message.twist))


def _planar(twist: Message) -> tuple[float, float, float]:
    return float(twist.linear.x), float(twist.linear.y), float(twist.angular.z)


MOTION_DECODERS = {
    "nav_msgs/msg/Odometry": _from_odometry,
    "geometry_msgs/msg/TwistStamped": _from_twist,
}
