"""The `av_localiser` node: blobs and delays in; sources, the speaker's pose and markers out."""

import copy
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.audiovisual import (
    Blobs,
    Camera,
    Delays,
    Localiser,
    LocaliserParameters,
    Rig,
    Scene,
    SensorHealth,
)
from fusion_nodes.audiovisual.camera_input import CameraInput
from fusion_nodes.audiovisual.core.registration.corrections import (
    moved_array,
    moved_camera,
)
from fusion_nodes.audiovisual.io.delay_messages import DELAYS, delays_from_message
from fusion_nodes.audiovisual.io.markers import RoomDrawer
from fusion_nodes.audiovisual.io.source_messages import (
    SOURCES,
    scene_to_message,
    source_pose_message,
)
from fusion_nodes.audiovisual.sensor_settings import (
    ArrayParameters,
    CorrectionParameters,
    health_status,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.resources import resolve_path
from fusion_nodes.ros.common import POSE
from fusion_nodes.ros.pipeline import Pipeline, Result, Results
from fusion_nodes.ros.ports import MARKER_OUTPUT, TF_OUTPUT, Output
from fusion_nodes.sensors.mistakes import refuse_body_frame
from fusion_nodes.sensors.rig import MAX_CAMERAS
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.streams.stepper import Step
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer
from fusion_nodes.tracking import assignment

SOURCES_OUTPUT = Output(
    "~/sources", SOURCES, lambda factory, _, frame, scene: scene_to_message(factory, scene, frame)
)
_POSE_OUTPUT = Output("~/pose", POSE, source_pose_message)


@dataclass(frozen=True)
class RoomParameters:
    rig: str = parameter("", "The rig file. It may be empty if all sensors are live_cameras.")
    live_cameras: tuple[str, ...] = parameter(
        (),
        "Cameras whose pose comes from TF and, unless they are in the rig, lens from CameraInfo.",
    )
    rig_frame: str = parameter("", "The frame of the rig. Empty: the rig file's frame_id.")
    fixed_frame: str = parameter(
        "",
        "For a rig that moves, a frame that does not, such as odom: the filter runs and publishes"
        " in it. Empty: the rig's frame.",
    )
    publish_tf: bool = parameter(
        False, "Publish the frame PREFIXspeaker, and PREFIXsource_N for the N-th source."
    )
    tf_prefix: str = parameter("", "The PREFIX of those frames.")


class AvLocaliserPipeline(Pipeline):
    node_name = "av_localiser"

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        super().__init__(settings, rejections, transforms)
        self.room = settings.read(RoomParameters)
        if not self.room.rig and not self.room.live_cameras:
            raise InputError("no rig is named: set the parameter rig, or name live_cameras")
        self.parameters = settings.read(LocaliserParameters)
        rig = self._read_rig()
        self.frame = self.room.fixed_frame.lstrip("/") or rig.frame_id
        names = list(dict.fromkeys([*rig.cameras, *self.room.live_cameras]))
        if len(names) > MAX_CAMERAS or not (names or rig.arrays):
            raise InputError(f"give a rig file with sensors, or 1 to {MAX_CAMERAS} live_cameras")

        self._given: dict[str, CorrectionParameters] = {}
        for name in (*names, *rig.arrays):
            filed = rig.cameras.get(name) or rig.arrays.get(name)
            scale = filed.noise_scale if filed else 1.0
            self._given[name] = settings.read(CorrectionParameters, name, noise_scale=scale)
        if self.parameters.reference_sensor not in ("", *self._given):
            raise InputError(f"parameter reference_sensor must be one of {', '.join(self._given)}")
        self._reversed = {n for n in rig.arrays if settings.read(ArrayParameters, n).reversed}
        self.cameras = {
            name: CameraInput(self, name, rig.cameras.get(name), name in self.room.live_cameras)
            for name in names
        }
        self.inputs = [port for camera in self.cameras.values() for port in camera.inputs]
        self.inputs += [
            self.sensor(name, f"{name}/delays", {DELAYS: delays_from_message}, array.time_offset)
            for name, array in rig.arrays.items()
        ]
        self.needs_transforms = self.frame != rig.frame_id or bool(self.room.live_cameras)
        self.outputs = [SOURCES_OUTPUT, _POSE_OUTPUT, MARKER_OUTPUT]
        self.outputs += [TF_OUTPUT] if self.room.publish_tf else []

        cameras = {
            name: self._mounted(port, None)
            for name, port in self.cameras.items()
            if port.lens is not None and not port.live
        }
        arrays = {
            name: moved_array(dataclasses.replace(array, noise_scale=own.noise_scale), own.mounting)
            for name, array in rig.arrays.items()
            for own in [self._given[name]]
        }
        self._first_rig = dataclasses.replace(rig, cameras=cameras, arrays=arrays)
        self.reset()

    def reset(self) -> None:
        self.localiser = Localiser(self._first_rig, self.parameters, self.rejections)
        self._drawer = RoomDrawer()
        self._scene = Scene(0)
        self._poses: dict[str, Transform | None] = {}
        """Of the live cameras, as TF last gave them."""

    def take_over(self, old: "AvLocaliserPipeline") -> None:
        for name in self.cameras.keys() & old.cameras.keys():
            port, before = self.cameras[name], old.cameras[name]
            if port.lens is None and not self.differs(old, f"{name}.camera_info_topic"):
                port.info_frame, port.lens = before.info_frame, before.lens
        rig, was = self._first_rig, old.localiser.rig
        same_frames = (self.frame, rig.frame_id) == (old.frame, was.frame_id)
        if same_frames and [*self._given] == [*old._given]:
            for name in (name for name in was.cameras if name not in rig.cameras):
                # With another lens object, `_camera` builds it anew at its next message.
                camera = was.cameras[name]
                rig = rig.with_camera(
                    name, dataclasses.replace(camera, lens=copy.copy(camera.lens))
                )
            self.localiser.rig = rig
            moved = self.differs(old, "rig", "*.*", "pixel_sd", "delay_sd", "array_error")
            self.localiser.take_over(old.localiser, same_sensors=not moved)

    def take(self, item: Item) -> Results:
        port = self.cameras[item.input.removesuffix(".camera_info")]
        port.info_frame, port.lens = item.data
        return ()

    def ready(self, item: Item) -> bool:
        rig_frame, port = self._first_rig.frame_id, self.cameras.get(item.input)
        if port is not None and port.lens is None:
            return False
        links = [(self.frame, rig_frame)] if self.frame != rig_frame else []
        if port is not None and port.live:
            links.append((rig_frame, port.info_frame or item.frame))
        return all(self.transforms.can_lookup(*link, item.stamp) for link in links)

    def step(self, step: Step) -> Results:
        rig_frame, fixed_from_rig = self._first_rig.frame_id, None
        if self.frame != rig_frame:
            fixed_from_rig = self.transforms.lookup(self.frame, rig_frame, step.stamp)
        blobs: list[Blobs] = []
        delays: list[Delays] = []
        for item in step.items:
            if item.input not in self.cameras:
                delays.append(item.data.flipped() if item.input in self._reversed else item.data)
                continue
            try:
                port = self.cameras[item.input]
                blobs.append(port.blobs(item.data, self._camera(port, item), self.parameters))
            except InputError as error:
                self.rejections.add(item.input, str(error))
        if not blobs and not delays:
            return
        yield from self._results(self.localiser.step(step.stamp, blobs, delays, fixed_from_rig))
        draw = functools.partial(self._draw, fixed_from_rig)
        yield Result(MARKER_OUTPUT, step.stamp, self.frame, draw)

    def statuses(self) -> list[Status]:
        rig, scene = self.localiser.rig, self._scene
        about = "sensors " + (", ".join([*rig.cameras, *rig.arrays]) or "awaited")
        values = {"sources": str(len(scene.estimates)), "speaker": scene.speaker_id or "nobody"}
        hints = self.localiser.hints()
        rig_status = Status("rig", WARN if hints else OK, "; ".join(hints) or about, values)
        return [rig_status, *map(health_status, self.health().values())]

    def health(self) -> dict[str, SensorHealth]:
        """Judge each sensor, with the corrections that its parameters hold already."""
        given: dict[str, dict[str, Any]] = {name: {} for name in self._given}
        for key, value in self.settings.values.items():
            name, _, own = key.rpartition(".")
            given.get(name, {})[own] = value
        return self.localiser.health(given)

    def warm_up(self) -> None:
        assignment.prepare()

    def _read_rig(self) -> Rig:
        rig = Rig("base_link")
        if self.room.rig:
            rig = read_rig(resolve_path(self.room.rig), need_sensors=not self.room.live_cameras)
        return dataclasses.replace(rig, frame_id=self.room.rig_frame.lstrip("/") or rig.frame_id)

    def _camera(self, port: CameraInput, item: Item) -> Camera:
        """Return a camera as it was for this item, and keep the localiser's rig up to date."""
        rig, pose = self.localiser.rig, None
        known = rig.cameras.get(port.name)
        if port.live and port.lens is not None:
            pose = self.transforms.lookup(rig.frame_id, port.info_frame or item.frame, item.stamp)
            pose = pose @ port.mounting(self.cameras.values())
        if known and known.lens is port.lens and _same(pose, self._poses.get(port.name)):
            return known
        camera = self._mounted(port, pose)
        # One that was accepted may then be tilted in any way.
        if known is None and "optical" not in (port.info_frame or item.frame):
            refuse_body_frame(port.name, camera, rig)
        camera, self._poses[port.name] = dataclasses.replace(camera, surely_optical=True), pose
        self.localiser.rig = rig.with_camera(port.name, camera)
        return camera

    def _mounted(self, port: CameraInput, pose: Transform | None) -> Camera:
        own = self._given[port.name]
        return moved_camera(port.camera(pose, own.noise_scale), own.mounting)

    def _draw(self, fixed_from_rig: Transform | None) -> bytes:
        video, audio = self.localiser.each_sense(self._scene.stamp, fixed_from_rig)
        place = self.localiser.rig, self.frame, fixed_from_rig
        return self._drawer.draw(self._scene, video, audio, *place)

    def _results(self, scene: Scene) -> Results:
        self._scene = scene
        yield Result(SOURCES_OUTPUT, scene.stamp, self.frame, scene)
        if scene.focus is not None:
            yield Result(_POSE_OUTPUT, scene.stamp, self.frame, scene.focus)
        if self.room.publish_tf and scene.estimates:
            # TF never forgets a frame, so ever-new ids must not become names.
            named = [(f"source_{n}", source) for n, source in enumerate(scene.estimates, start=1)]
            frames = [
                (self.room.tf_prefix + name, Transform(np.eye(3), source.position))
                for name, source in [("speaker", scene.focus), *named]
                if source is not None
            ]
            yield Result(TF_OUTPUT, scene.stamp, self.frame, frames)


def _same(pose: Transform | None, other: Transform | None) -> bool:
    return pose is None or (
        other is not None
        and np.array_equal(pose.translation, other.translation)
        and np.array_equal(pose.rotation, other.rotation)
    )
