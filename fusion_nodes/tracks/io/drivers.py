"""Check what drivers say against what their data shows, and say what was decided."""

from collections.abc import Mapping

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.status import DECIDED, OK, Status
from fusion_nodes.tracks.core.tracks import Tracks
from fusion_nodes.tracks.io.boxes import Boxes
from fusion_nodes.tracks.io.conventions import TwistConvention, VelocityConvention
from fusion_nodes.tracks.io.odometry import Motion

_FINDINGS = {
    "ground": "its velocities are over ground, as its positions show",
    "relative": "its velocities are relative to the sensor, as its positions show",
    "world": "its twist lies along the axes of its poses' frame, not the vehicle's, and is turned",
    "poses": "its twist disagrees with its poses, so the poses are used",
}


class DriverChecks:
    """`stated` holds each sensor's parameter `velocity`."""

    def __init__(self, stated: Mapping[str, str]) -> None:
        self.velocities = {name: VelocityConvention(each) for name, each in stated.items()}
        self._twist = TwistConvention()
        self._remarks: dict[str, set[str]] = {}

    def motion(self, stamp: int, motion: Motion) -> Motion:
        """Return odometry with its twist as ROS defines it."""
        return self._twist.along_body(stamp, motion)

    def tracks(
        self,
        sensor: str,
        stamp: int,
        boxes: Boxes | None,
        tracks: Tracks,
        pose: Transform | None,
        twist: Array | None,
    ) -> Tracks:
        """Return the `tracks` of `boxes`, with velocities as the sensor's parameter states them.

        Their frame is at `pose` in the fixed frame, and moves with `twist`, if that is known.
        """
        if boxes is None:
            return tracks
        self._remarks.setdefault(sensor, set()).update(boxes.remarks)
        if pose is None or twist is None:
            return tracks
        return self.velocities[sensor].as_stated(stamp, tracks, pose, twist, boxes.over_ground)

    def statuses(self) -> list[Status]:
        """Return one status, with the decisions by input, if there are any."""
        found = {name: sorted(remarks) for name, remarks in self._remarks.items()}
        for name, velocity in self.velocities.items():
            if velocity.reading != velocity.stated:
                found[name].append(_FINDINGS[velocity.reading])
        if self._twist.reading in _FINDINGS:
            found["odometry"] = [_FINDINGS[self._twist.reading]]
        values = {name: "; ".join(lines) for name, lines in found.items() if lines}
        message = "; ".join(f"{name}: {text}" for name, text in values.items())
        return [Status(DECIDED, OK, message, values)] if values else []
