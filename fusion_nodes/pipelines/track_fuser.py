"""The `track_fuser` node: track topics in, fused tracks out."""

import dataclasses
import functools
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.messages.cdr import serialise
from fusion_nodes.messages.common import (
    MARKERS,
    TF,
    Factory,
    Message,
    header_message,
    stamp_from_time,
    tf_message,
)
from fusion_nodes.messages.definitions.schema import full_type_name
from fusion_nodes.messages.foreign_outputs import WRITERS
from fusion_nodes.messages.foreign_tracks import READERS
from fusion_nodes.messages.plain import PlainFactory, plain_factory
from fusion_nodes.messages.track_markers import draw_tracks
from fusion_nodes.messages.tracks import TRACK_ARRAY, tracks_from_message, tracks_to_message
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.pipelines.base import Pipeline
from fusion_nodes.pipelines.ports import Input, InputParameters
from fusion_nodes.pipelines.track_frames import ODOMETRY, TWIST, TrackFrames, levelled
from fusion_nodes.pipelines.track_statuses import TrackStatuses
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds
from fusion_nodes.streams.status import Status
from fusion_nodes.streams.stepper import Step
from fusion_nodes.streams.timeline import Item
from fusion_nodes.tracks import (
    FuserParameters,
    Report,
    SensorParameters,
    TrackFuser,
    Tracks,
    matching,
)
from fusion_nodes.tracks.fuser import MAX_SENSORS
from fusion_nodes.tracks.motion import transformed
from fusion_nodes.tracks.sensor import TOO_MANY
from fusion_nodes.tracks.sources import Sources
from fusion_nodes.tracks.tracks import MAX_TRACKS, Z_KNOWN

_RESERVED = ("odometry", "tf", "tf_static")
_RECENT_STAMPS = 200


@dataclass(frozen=True)
class TrackNodeParameters:
    sensors: tuple[str, ...] = parameter(
        ("sensor_a", "sensor_b"),
        "Names of the inputs, unique in the whole system; each has parameters under its name.",
    )
    output_frame: str = parameter("", "Frame of the output. Empty: that of the first sensor.")
    fixed_frame: str = parameter(
        "", "A frame that stands still, such as odom, to predict in. Empty: the output frame."
    )
    reference_sensor: str = parameter(
        "", "The sensor against which the others' health is told. Empty: the first."
    )
    objects_type: str = parameter(
        "", "Also publish the tracks on ~/objects, as this type. One of " + ", ".join(WRITERS) + "."
    )
    publish_tf: bool = parameter(False, "Publish a frame for each track.")
    tf_prefix: str = parameter("track_", "A track's frame is this, then its id.")
    marker_shape: str = parameter("ellipse", "How outlines are drawn.", choices=("ellipse", "box"))


@dataclass(frozen=True)
class FeedbackParameters:
    feedback: str = parameter(
        "detect",
        "Whether the input carries this node's own output back; such a one is not waited for.",
        choices=("detect", "always", "never"),
    )


class TrackFuserPipeline(Pipeline):
    node_name = "track_fuser"

    def __init__(self, settings: Settings, factory: Factory) -> None:
        super().__init__(settings, factory)
        self.parameters = settings.read(TrackNodeParameters)
        names = _checked_names(self.parameters)
        sensors = {name: settings.read(SensorParameters, name) for name in names}
        self.fuser = TrackFuser(sensors, settings.read(FuserParameters), self.rejections)
        self._relative = [name for name in names if sensors[name].velocity == "relative"]
        self._feedback = {name: settings.read(FeedbackParameters, name).feedback for name in names}
        self._sensor_inputs = {name: self._add_track_input(name) for name in names}
        odometry = self._add_odometry()
        self.frames = TrackFrames(
            self.transforms, self.parameters.output_frame, self.parameters.fixed_frame, odometry
        )
        self.listen_to_transforms()
        self._add_outputs()
        offsets = {name: given.time_offset for name, given in self._sensor_inputs.items()}
        reference = self.parameters.reference_sensor or names[0]
        self._statuses = TrackStatuses(self.fuser, reference, offsets)
        self._frames_heard: dict[str, str] = {}
        self._first_hand: dict[str, deque[int]] = {n: deque(maxlen=_RECENT_STAMPS) for n in names}
        self._last_stamp: int | None = None
        self._last_count = 0
        self._live = not isinstance(factory, PlainFactory)
        if self._live:
            matching.prepare()

    def ready(self, item: Item) -> bool:
        output = self.frames.output if self.frames.output is not None else self._first_frame()
        return self.frames.ready(item.frame, output, item.stamp, item.input in self._relative)

    def step(self, step: Step) -> None:
        if self._last_stamp is not None and step.stamp <= self._last_stamp:
            return  # The echo of the empty list that `idle` published.
        reports = self._reports(step)
        if not reports and not self.parameters.output_frame and self._stale(step.stamp):
            # The frame that was adopted serves no sensor, as after a stray first message.
            self.frames.output = step.items[0].frame
        if not reports:
            return
        fixed_from_output = self.frames.fixed_from(self.frames.output or "", step.stamp)
        output_from_fixed = fixed_from_output and fixed_from_output.inverse()
        fused = self.fuser.step(step.stamp, reports, output_from_fixed)
        self._publish_tracks(step.stamp, fused, output_from_fixed)
        self._statuses.observe(step.stamp, len(fused))

    def idle(self, silence: int) -> None:
        if self._last_stamp is None or silence <= nanoseconds(self.fuser.parameters.timeout):
            return
        if self._last_count and self._last_stamp < MAX_STAMP:
            self.fuser.time_out()
            # Only a nanosecond on, since a paused bag goes on from where it stopped.
            self._publish_tracks(self._last_stamp + 1, Tracks.empty(), None)

    def reset(self) -> None:
        self.frames.rewind(self._last_stamp or 0)
        self.fuser.reset()
        self._statuses.reset()
        self._last_stamp, self._last_count = None, 0

    def statuses(self) -> list[Status]:
        adrift = [name for name in self._relative if self.fuser.sensors[name].twist is None]
        return [self.frames.status(adrift), *self._statuses.current()]

    def _add_track_input(self, name: str) -> InputParameters:
        converters = {
            type_name: functools.partial(self._convert, name, type_name)
            for type_name in (TRACK_ARRAY, *READERS)
        }
        given = self.add_sensor(name, f"{name}/tracks", converters)
        self.stepper.wait_for(name, self._feedback[name] != "always")
        return given

    def _add_odometry(self) -> bool:
        given, types = self.read_input("odometry", "", (ODOMETRY, TWIST))

        def handle(message: Message, type_name: str) -> None:
            self.frames.add_motion(self.stamp_of(message, given), message, type_name)
            self.poll()

        if given.topic:
            self.add_input(Input("odometry", given.topic, types, handle, perishable=False))
        return bool(given.topic)

    def _add_outputs(self) -> None:
        self.add_output("~/tracks", TRACK_ARRAY)
        self.add_output("~/markers", MARKERS)
        self._objects_type = full_type_name(self.parameters.objects_type)
        if self._objects_type:
            if self._objects_type not in WRITERS:
                raise InputError(
                    f"parameter objects_type is {self.parameters.objects_type!r}, but must be "
                    f"empty or one of {', '.join(WRITERS)}"
                )
            self.add_output("~/objects", self._objects_type)
        if self.parameters.publish_tf:
            self.add_output("/tf", TF)

    def _convert(
        self, name: str, type_name: str, message: Message
    ) -> Tracks | Callable[..., Tracks]:
        """Return tracks, or for a 3D type what flattens them once the frame's tilt is known."""
        refuse = functools.partial(self.rejections.add, name)
        result: Any
        if type_name == TRACK_ARRAY:
            result = tracks_from_message(message, refuse)
        else:
            lists = (getattr(message, field, ()) for field in ("detections", "tracks", "objects"))
            if max(map(len, lists)) > MAX_TRACKS:
                raise InputError(TOO_MANY)
            result = functools.partial(READERS[type_name], message, refuse=refuse)
        self._frames_heard.setdefault(name, message.header.frame_id.lstrip("/"))
        stamp = self.stamp_of(message, self._sensor_inputs[name])
        if not isinstance(result, Tracks) or result.sources is None:
            self._first_hand[name].append(stamp)
            return result
        if shift := stamp - stamp_from_time(message.header.stamp):
            # Tracks expire by their sources' stamps, so these must be on our clock too.
            result.sources = [
                tuple(source._replace(stamp=source.stamp + shift) for source in each)
                for each in result.sources
            ]
        if self._feedback[name] == "detect" and self._is_feedback(name, stamp, result.sources):
            self.stepper.wait_for(name, False)
        return result

    def _is_feedback(self, name: str, stamp: int, sources: Sequence[Sources]) -> bool:
        """Say whether another fuser's list holds our own measurements, or seems to wait for us."""
        closed, last = self.stepper.closed, self.fuser.sensors[name].stamp
        if closed is not None and max(closed - SECOND, last or 0) < stamp <= closed:
            return True
        forwarded = {(sensor, then) for each in sources for sensor, _, then in each}
        return any(then in self._first_hand.get(sensor, ()) for sensor, then in forwarded)

    def _first_frame(self) -> str:
        heard = self._frames_heard
        return next((heard[name] for name in self.parameters.sensors if name in heard), "")

    def _stale(self, stamp: int) -> bool:
        return self._last_stamp is None or stamp - self._last_stamp > SECOND

    def _reports(self, step: Step) -> list[Report]:
        if self.frames.output is None:
            self.frames.output = self._first_frame()
        reports = []
        for item in step.items:
            try:
                pose = self.frames.fixed_from(item.frame, item.stamp)
                twist = self.frames.twist(
                    item.frame, item.stamp, pose, item.input in self._relative
                )
                if isinstance(item.data, Tracks):
                    reports.append(Report(item.input, item.stamp, item.data, pose, twist))
                else:
                    pose, level_from_frame = levelled(pose)
                    tracks = item.data(level_from_frame)
                    reports.append(Report(item.input, item.stamp, tracks, pose, twist, True))
            except InputError as error:
                self.rejections.add(item.input, str(error))
        return reports

    def _publish_tracks(
        self, stamp: int, fused: Tracks, output_from_fixed: Transform | None
    ) -> None:
        self._last_stamp, self._last_count = stamp, len(fused)
        frame = self.frames.output or ""
        if not self._live:
            self.publish("~/tracks", tracks_to_message(self.factory, stamp, frame, fused))
        else:
            # Building rclpy's objects would take longer than the fusion did.
            self.publish(
                "~/tracks", serialise(tracks_to_message(plain_factory, stamp, frame, fused))
            )
        fused = dataclasses.replace(fused, sources=None)
        if self._objects_type:
            header = header_message(self.factory, stamp, frame)
            self.publish("~/objects", WRITERS[self._objects_type](self.factory, header, fused))
        if self.parameters.publish_tf and frame and len(fused):
            self.publish("/tf", tf_message(self.factory, stamp, frame, self._track_frames(fused)))
        if frame and self.wants("~/markers"):
            inputs = self.fuser.inputs()
            if output_from_fixed is not None:
                inputs = {
                    name: transformed(each, output_from_fixed) for name, each in inputs.items()
                }
            boxes = self.parameters.marker_shape == "box"
            self.publish("~/markers", draw_tracks(stamp, frame, inputs, fused, boxes))

    def _track_frames(self, fused: Tracks) -> list[tuple[str, Transform]]:
        frames = []
        heights = fused.vertical[:, 0] * fused.has(Z_KNOWN)
        for name, (x, y, yaw), z in zip(
            fused.ids, fused.mean[:, :3].tolist(), heights, strict=True
        ):
            pose = Transform.planar(x, y, yaw)
            pose.translation[2] = z
            frames.append((self.parameters.tf_prefix + name, pose))
        return frames


def _checked_names(parameters: TrackNodeParameters) -> tuple[str, ...]:
    names = parameters.sensors
    if not 1 <= len(names) <= MAX_SENSORS or len(set(names)) < len(names):
        raise InputError(f"parameter sensors must hold 1 to {MAX_SENSORS} different names")
    for name in names:
        if name in _RESERVED or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise InputError(
                f"parameter sensors holds {name!r:.80}, but a name is made of letters, digits and "
                f"_, starts with no digit, and is none of {', '.join(_RESERVED)}"
            )
    if parameters.reference_sensor not in ("", *names):
        raise InputError(f"parameter reference_sensor must be one of {', '.join(names)}")
    return names
