"""Relate the track fuser's frames: each sensor's, the fixed one, and that of the output."""

from collections.abc import Iterable

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, seconds
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.streams.transforms import TransformBuffer
from fusion_nodes.tracks.core.ego_motion import DeadReckoning, moved, twist_between
from fusion_nodes.tracks.io.odometry import Motion

_WINDOW = SECOND // 10
"""The span over which a frame's velocity is taken from its poses."""
_FARTHEST_AHEAD, _PROBE = SECOND // 2, SECOND // 100
_START, _VEHICLE = "start", "vehicle"


class TrackFrames:
    """The fixed frame is dead-reckoned with `odometry`, else `fixed`, else the output frame."""

    def __init__(
        self, transforms: TransformBuffer, output: str, fixed: str, odometry: bool
    ) -> None:
        self._transforms, self._odometry = transforms, odometry
        self.output: str | None = output.lstrip("/") or None
        self._fixed = "" if odometry else fixed.lstrip("/")
        self._reckoning, self._path = DeadReckoning(), TransformBuffer()
        self._vehicle = ""
        self._last_odometry: tuple[int, Transform] | None = None
        self._standing = Transform.identity()
        self._lost = odometry

    def add_motion(self, stamp: int, motion: Motion) -> None:
        """Take the vehicle's motion; for a publisher that leaves the twist empty, its poses'."""
        twist = motion.twist
        if any(twist):
            self._last_odometry = None
        elif motion.pose is not None:
            twist = self._twist_from_poses(stamp, motion.pose)
        self._path.add(_START, _VEHICLE, stamp, self._reckoning.add(stamp, *twist), static=False)
        self._vehicle = motion.vehicle

    def take_over(self, old: "TrackFrames") -> bool:
        """Go on in the fixed frame of `old`, if it is the same as this one's; say whether it is."""
        output = self.output or old.output
        if not self._odometry and self._anchor(output or "") != old._anchor(old.output or ""):
            return False
        vars(self).update(vars(old), output=output, _fixed=self._fixed)
        return True

    def rewind(self, abandoned: int) -> None:
        self._path.rewind(abandoned)

    def ready(self, frame: str, output: str, stamp: int, needs_twist: bool) -> bool:
        """Say whether all has come that places `frame` and `output` at `stamp`."""
        if not (self._covers(frame, output, stamp) and self._covers(output, output, stamp)):
            return False
        return not needs_twist or any(
            self._covers(frame, output, stamp + span) for span in (-_WINDOW, _WINDOW)
        )

    def fixed_from(self, frame: str, stamp: int) -> Transform | None:
        """Return where `frame` is, or None for the fixed frame; raise `InputError` if unknown."""
        anchor = self._anchor(self.output or "")
        pose = None if frame == anchor else self._transforms.lookup(anchor, frame, stamp)
        if not self._odometry:
            return pose
        # Without odometry the vehicle is taken to stand, so that fusion goes on in its frame.
        self._lost = not self._path.can_lookup(_START, _VEHICLE, stamp)
        if not self._lost:
            self._standing = self._path.lookup(_START, _VEHICLE, stamp)
        return self._standing if pose is None else self._standing @ pose

    def knows(self, frame: str) -> bool:
        return self._transforms.connected(self._anchor(self.output or ""), frame)

    def extrapolated(self, frame: str, stamp: int) -> Transform | None:
        """Return where `frame` is at `stamp`, going on from its newest pose if need be."""
        for then in range(stamp, stamp - _FARTHEST_AHEAD, -_PROBE):
            if self._covers(frame, self.output or "", then):
                pose = self.fixed_from(frame, then)
                twist = self.twist(frame, then, pose, wait=False) if then < stamp else None
                if pose is None or twist is None:
                    return pose
                return moved(pose, twist, seconds(stamp - then))
        return self.fixed_from(frame, stamp)

    def twist(self, frame: str, stamp: int, pose: Transform | None, wait: bool) -> Array | None:
        """Return vx, vy and yaw rate of `frame`, which is at `pose`; None if that is not known.

        Only a caller that has had `ready` wait for them may use later poses.
        """
        output = self.output or ""
        if not self._odometry and not self._transforms.is_moving(self._anchor(output), frame):
            return np.zeros(3) if self._fixed else None
        for span in (-_WINDOW, _WINDOW) if wait else (-_WINDOW,):
            if pose is not None and self._covers(frame, output, stamp + span):
                standing = self._standing
                other = self.fixed_from(frame, stamp + span)
                self._standing = standing
                return twist_between(other or Transform.identity(), pose, seconds(-span))
        return None

    def status(self, relative: Iterable[str], inferred: bool) -> Status:
        """Say in which frame tracks are predicted.

        `relative` names sensors that lack the vehicle's motion; with `inferred`, tracks tell it.
        """
        output, names = self.output or "", ", ".join(relative)
        values = {"output frame": output, "fixed frame": self._anchor(output)}
        if "optical" in output:
            return Status("frames", WARN, f"'{output}' has no z axis up; set output_frame", values)
        if self._odometry and not self._lost:
            return Status("frames", OK, "predicting with the vehicle's odometry", values)
        if self._fixed:
            return Status("frames", OK, f"predicting in '{self._fixed}'", values)
        remedy = (
            "no odometry covers the tracks"
            if self._odometry
            else "set fixed_frame or odometry.topic"
        )
        how = "whose motion the tracks tell" if inferred else "as if it stood"
        message = f"fusing in the vehicle's frame '{output}', {how}; {remedy}"
        if names:
            message += f"; no velocity is published, as those from {names} are relative"
        return Status("frames", WARN if names or self._odometry else OK, message, values)

    def _anchor(self, output: str) -> str:
        """Return the frame of the TF tree in which sensors are looked up."""
        return self._fixed or self._vehicle or output

    def _covers(self, frame: str, output: str, stamp: int) -> bool:
        anchor = self._anchor(output)
        if self._odometry and not self._path.can_lookup(_START, _VEHICLE, stamp):
            return False
        return frame == anchor or self._transforms.can_lookup(anchor, frame, stamp)

    def _twist_from_poses(self, stamp: int, pose: Transform) -> tuple[float, float, float]:
        last, self._last_odometry = self._last_odometry, (stamp, pose)
        if last is None or not 0 < stamp - last[0] <= SECOND:
            return 0.0, 0.0, 0.0
        vx, vy, yaw_rate = twist_between(last[1], pose, seconds(stamp - last[0])).tolist()
        along, across, _ = (np.array([vx, vy, 0.0]) @ pose.rotation).tolist()
        return along, across, yaw_rate


def levelled(pose: Transform | None) -> tuple[Transform | None, Array | None]:
    """Split the pose of a frame that looks along its z axis, as a camera's does.

    Return the pose of a level frame whose x axis looks the same way, and `level_from_frame`. A
    frame that is level already is returned with None.
    """
    if pose is None or abs(pose.rotation[2, 2]) > 0.9:
        return pose, None
    forward = pose.rotation[:, 2 if abs(pose.rotation[2, 1]) > 0.5 else 0]
    level = Transform.planar(0.0, 0.0, float(np.arctan2(forward[1], forward[0]))).rotation
    return Transform(level, pose.translation), level.T @ pose.rotation
