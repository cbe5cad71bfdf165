"""One input of the track fuser: its topics, and its messages as reports in the fixed frame."""

import dataclasses
import functools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import parameter
from fusion_nodes.ros.camera_info import CAMERA_INFO, frame_from_camera, framed_lens
from fusion_nodes.ros.common import Message, stamp_from_time
from fusion_nodes.ros.images import camera_info_topic
from fusion_nodes.ros.pipeline import Pipeline
from fusion_nodes.ros.ports import Input, side_input
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.timeline import Item
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.scans import Report
from fusion_nodes.tracks.core.sources import Sources
from fusion_nodes.tracks.core.tracks import Tracks
from fusion_nodes.tracks.fleet import Origin
from fusion_nodes.tracks.frames import TrackFrames, levelled
from fusion_nodes.tracks.io import detections
from fusion_nodes.tracks.io.boxes import Boxes
from fusion_nodes.tracks.io.drivers import DriverChecks
from fusion_nodes.tracks.io.foreign_tracks import READERS, tracks_from_boxes
from fusion_nodes.tracks.io.messages import TRACK_ARRAY, tracks_from_message

INFO = ".camera_info"

_RECENT_STAMPS = 200
_DETECT = ("detect", "always", "never")


@dataclass(frozen=True)
class SensorInputParameters:
    feedback: str = parameter(
        "detect",
        "Whether the input carries this node's own output back; such a one is not waited for.",
        choices=_DETECT,
    )
    peer: str = parameter(
        "detect",
        "Whether the input is another robot's. detect: if it is a fuser in another namespace.",
        choices=_DETECT,
    )
    label: str = parameter("", "The label of what the sensor does not label, such as person.")
    camera_info_topic: str = parameter(
        "", "CameraInfo for image boxes. Empty: camera_info beside the sensor's topic."
    )
    rectified: bool = parameter(False, "Whether image boxes are of the rectified image.")


class SensorList(NamedTuple):
    """One sensor's objects at one time: `tracks`, or else 3D `boxes` that are still to flatten."""

    tracks: Tracks | None = None
    boxes: Boxes | None = None
    stamp: int = 0
    """On the sender's clock, which the tracks' sources are on too."""
    in_pixels: bool = False
    """Whether the tracks are image boxes, which need their CameraInfo."""

    def report(
        self,
        sensor: str,
        stamp: int,
        pose: Transform | None,
        twist: Array | None,
        camera: Camera | None,
        refuse: Callable[[str], None],
    ) -> Report:
        """Place the list by its frame's `pose`. Boxes, and their `camera`, go in a level frame."""
        if self.tracks is not None and not self.in_pixels:
            return Report(sensor, stamp, self.tracks, pose, twist)
        pose, level_from_frame = levelled(pose)
        if self.tracks is None:
            tracks = tracks_from_boxes(self.boxes, level_from_frame, refuse)
            return Report(sensor, stamp, tracks, pose, twist, assume_noise=True)
        if camera is not None and level_from_frame is not None:
            place = Transform(level_from_frame, np.zeros(3)) @ camera.rig_from_camera
            camera = Camera(camera.lens, place)
        return Report(sensor, stamp, self.tracks, pose, twist, camera=camera)


def list_from_message(kind: str, refuse: Callable[[str], None], message: Message) -> SensorList:
    """Read a message of any type that a sensor may publish."""
    if kind in READERS:
        return SensorList(boxes=READERS[kind](message))
    if kind == TRACK_ARRAY:
        stamp = stamp_from_time(message.header.stamp)
        return SensorList(tracks_from_message(message, refuse), stamp=stamp)
    return SensorList(detections.DECODERS[kind](message), in_pixels=kind == detections.IMAGE_BOXES)


class SensorInput:
    """Declares the sensor's parameters, and keeps what has been heard of it."""

    def __init__(self, pipeline: Pipeline, name: str) -> None:
        settings, self.name = pipeline.settings, name
        self._transforms = pipeline.transforms
        self.refuse = functools.partial(pipeline.rejections.add, name)
        kinds = (TRACK_ARRAY, *READERS, *detections.DECODERS)
        decoders = {kind: functools.partial(self._decoded, kind) for kind in kinds}
        self._timing, self._decoders = pipeline.read_sensor(name, f"{name}/tracks", decoders)
        self.given = settings.read(SensorInputParameters, name)
        self.origin = Origin(self._timing.topic, self.given.peer, settings.resolve)
        # Nothing tells where a peer looks, so its silence is no evidence.
        unseeing = {"detection_probability": 0.0} if self.origin.is_peer else {}
        self.parameters = settings.read(SensorParameters, name, **unseeing)
        self.is_relative = self.parameters.velocity == "relative"
        self.first_frame: str | None = None
        self.first_hand: deque[int] = deque(maxlen=_RECENT_STAMPS)
        """The stamps of its latest lists that are not a fuser's."""
        self.info_frame = ""
        self.lens: Lens | None = None

    def ports(self, ordered: bool, vital: bool) -> tuple[Input, Input]:
        """Return its own input, and that of its CameraInfo."""
        topic, awaited = self._timing.topic, vital and self.given.feedback != "always"
        info = self.given.camera_info_topic or camera_info_topic(topic)
        return (
            Input(self.name, topic, self._decoders, self._timing, ordered, awaited, vital=vital),
            side_input(self.name + INFO, info, {CAMERA_INFO: framed_lens}, depth=1),
        )

    def take_over(self, old: "SensorInput") -> None:
        if (old._timing.topic, old.given) == (self._timing.topic, self.given):
            self.origin, self.first_frame = old.origin, old.first_frame
        self.first_hand, self.info_frame, self.lens = old.first_hand, old.info_frame, old.lens

    def note(self, item: Item) -> None:
        if self.first_frame is None:
            self.first_frame = self.frame_of(item)

    def frame_of(self, item: Item) -> str:
        """Image boxes are in the frame that their CameraInfo names."""
        return (_in_pixels(item) and self.info_frame) or item.frame

    def lacks_lens(self, item: Item) -> bool:
        return _in_pixels(item) and self.lens is None

    def sources_of(self, item: Item) -> Sequence[Sources] | None:
        """Return what a fuser's tracks rest on. They expire by it, so it is put on our clock."""
        listed = item.data
        if isinstance(listed, Report) or listed.tracks is None or listed.tracks.sources is None:
            return None
        sources, shift = listed.tracks.sources, item.stamp - listed.stamp
        if not shift:
            return sources
        return [tuple(each._replace(stamp=each.stamp + shift) for each in row) for row in sources]

    def report(
        self,
        item: Item,
        frames: TrackFrames,
        drivers: DriverChecks,
        sensors: Sequence["SensorInput"],
    ) -> Report:
        """Place an item; raise `InputError` if its frame cannot be. A table gives whole reports."""
        report = item.data
        if not isinstance(report, Report):
            report = self._placed(item, frames, drivers, sensors)
        if not self.given.label:
            return report
        labels = np.where(report.tracks.labels == "", self.given.label, report.tracks.labels)
        return dataclasses.replace(report, tracks=dataclasses.replace(report.tracks, labels=labels))

    def _placed(
        self,
        item: Item,
        frames: TrackFrames,
        drivers: DriverChecks,
        sensors: Sequence["SensorInput"],
    ) -> Report:
        listed: SensorList = item.data
        frame, stamp = self.frame_of(item), item.stamp
        self.origin.check_frame(self._transforms.ancestry(frame))
        pose = frames.fixed_from(frame, stamp)
        twist = frames.twist(frame, stamp, pose, self.is_relative)
        camera = self._camera(sensors) if listed.in_pixels else None
        report = listed.report(self.name, stamp, pose, twist, camera, self.refuse)
        tracks, level = report.tracks, report.fixed_from_sensor
        if listed.boxes is not None:
            tracks = drivers.tracks(self.name, stamp, listed.boxes, tracks, level, twist)
        elif tracks.sources is not None:
            tracks = dataclasses.replace(tracks, sources=self.sources_of(item))
        return report if tracks is report.tracks else dataclasses.replace(report, tracks=tracks)

    def _camera(self, sensors: Sequence["SensorInput"]) -> Camera | None:
        """Return the camera in the frame that its CameraInfo names, which others may share."""
        if (lens := self.lens) is None:
            return None
        sharing = [
            each.lens for each in sensors if each.lens and each.info_frame == self.info_frame
        ]
        place = frame_from_camera(lens, sharing)
        if not self.given.rectified:
            return Camera(lens, place)
        matrix = lens.matrix if lens.rectified_matrix is None else lens.rectified_matrix
        ideal = Camera.from_projection(lens.size, np.column_stack([matrix, np.zeros(3)]))
        return Camera(ideal.lens, place @ ideal.rig_from_camera)

    def _decoded(self, kind: str, message: Message) -> SensorList:
        listed = list_from_message(kind, self.refuse, message)
        if listed.tracks is not None and listed.tracks.sources:
            listed.tracks.sources = self.origin.renamed(listed.tracks.sources)
        return listed


def _in_pixels(item: Item) -> bool:
    return getattr(item.data, "in_pixels", False)
