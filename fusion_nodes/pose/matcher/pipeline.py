"""Clouds or depth images in; each part's pose, frame and marker out, and pairings."""

import functools
from collections import deque
from dataclasses import dataclass
from typing import Any

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import Pairings, View
from fusion_nodes.pose.core.result import FIXED
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.io.cloud_messages import POINT_CLOUD, cloud_from_message
from fusion_nodes.pose.io.clouds.templates import read_all_templates
from fusion_nodes.pose.io.depth_images import CHECK_UNIT, DepthCamera, depths_from_pixels
from fusion_nodes.pose.io.pairing_messages import PAIRINGS, pairings_to_message
from fusion_nodes.pose.io.part_messages import (
    BOXES,
    DETECTIONS,
    Box,
    boxes_from_message,
    detections_to_message,
    draw_parts,
)
from fusion_nodes.pose.matcher.following import Part, PartTracker
from fusion_nodes.pose.matcher.matcher import UNIT_FAULTS, Matcher, Scene
from fusion_nodes.pose.matcher.parameters import (
    DepthParameters,
    MatcherParameters,
    SequenceParameters,
    TemplateParameters,
)
from fusion_nodes.pose.matcher.selection import Hint
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud
from fusion_nodes.resources import resolve_path
from fusion_nodes.ros.camera_info import CAMERA_INFO, lens_from_camera_info
from fusion_nodes.ros.images import camera_info_topic, image_decoders
from fusion_nodes.ros.pipeline import Pipeline, Result, Results
from fusion_nodes.ros.ports import MARKER_OUTPUT, TF_OUTPUT, Decoder, Output, side_input
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer

_WAITING_CLOUDS = 2
_KEPT_IMAGES = 10
"""Of each kind, while they wait for the others of their stamp."""
_SAME_FRAME = SECOND // 50

_PAIRINGS_OUTPUT = Output(
    "pairings", PAIRINGS, lambda factory, _, frame, view: pairings_to_message(factory, view, frame)
)
_DETECTIONS_OUTPUT = Output("~/detections", DETECTIONS, detections_to_message)


@dataclass(frozen=True)
class PatchMatcherParameters:
    model: str = parameter(
        "",
        "What to look for: a mesh (STL, OBJ, PLY, DAE, GLB), a cloud (PLY, PCD, XYZ), a model file "
        "(YAML), or a folder of meshes. Required.",
    )
    object: str = parameter(
        "",
        "The object's name, or which of several objects to look for. Empty: the file's name, or "
        "all objects.",
    )
    camera_info_topic: str = parameter(
        "", "CameraInfo of a depth image. Empty: camera_info beside the image's topic."
    )
    publish_tf: bool = parameter(True, "Publish each FIXED instance on /tf, as OBJECT_ID.")
    tf_prefix: str = parameter("", "Put before the name of each instance's frame.")


class PatchMatcherPipeline(Pipeline):
    """A scene's results go out with its stamp and frame, once its colours and boxes have come."""

    node_name = "patch_matcher"

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        super().__init__(settings, rejections, transforms)
        node = self.parameters = settings.read(PatchMatcherParameters)
        shaping, matching = settings.read(TemplateParameters), settings.read(MatcherParameters)
        sequence, poses = settings.read(SequenceParameters), settings.read(PoseParameters)
        if not node.model:
            raise InputError("parameter model is empty; name the mesh or model file to look for")
        templates = read_all_templates([resolve_path(node.model)], node.object, shaping, rejections)
        self._tracker = PartTracker(Matcher(templates, matching), PoseTracker(poses), sequence)
        self._connect()
        self.outputs = [_PAIRINGS_OUTPUT, _DETECTIONS_OUTPUT, MARKER_OUTPUT]
        self.outputs += [TF_OUTPUT] if node.publish_tf else []
        self._camera: tuple[Lens, DepthCamera] | None = None
        self._stamp, self._frame = 0, ""
        self._parts: list[Part] = []
        self._values: dict[str, str] = {}
        self._advice = ""

    def _connect(self) -> None:
        depths = image_decoders(lambda pixels: pixels)
        decoders: dict[str, Decoder] = {POINT_CLOUD: cloud_from_message, **depths}
        points = self.sensor("points", "points", decoders, ordered=False, depth=_WAITING_CLOUDS)
        image = self._remapped(points.topic) or points.topic
        is_raw = "raw" in image.replace("_", "/").split("/") and "rect" not in image
        self._depth = self.settings.read(DepthParameters, depth_rectified=not is_raw)
        self.inputs = [points]
        for name, own in (("colour", depths), ("boxes", {BOXES: boxes_from_message})):
            port = self.sensor(name, "", own, ordered=False, depth=_KEPT_IMAGES)
            self.inputs += [port] if port.topic else []
        self._waiting = {port.name: deque[Item](maxlen=_KEPT_IMAGES) for port in self.inputs}
        if depths.keys() & points.types:
            beside = self._remapped(camera_info_topic(points.topic)) or camera_info_topic(image)
            topic = self.parameters.camera_info_topic or beside
            lenses = {CAMERA_INFO: lens_from_camera_info}
            self.inputs.append(side_input("camera_info", topic, lenses, depth=1))

    def _remapped(self, topic: str) -> str:
        """Return where a remapping moves a topic, if one does; none moves its made-up sibling."""
        name = self.settings.resolve(topic)
        return "" if f"{name}_" == self.settings.resolve(f"{topic}_") else name

    def warm_up(self) -> None:
        self._tracker.matcher.prepare()

    def take_over(self, old: "PatchMatcherPipeline") -> None:
        if not self.differs(old, "model*", "object", "points.*"):
            self._tracker.take_over(old._tracker)
            self._stamp, self._frame, self._parts = old._stamp, old._frame, old._parts
            if old._camera:
                lens = old._camera[0]
                self._camera = lens, DepthCamera(lens, self._depth.depth_rectified)

    def take(self, item: Item) -> Results:
        if item.input == "camera_info":
            if self._camera is None or self._camera[0] is not item.data:
                self._camera = item.data, DepthCamera(item.data, self._depth.depth_rectified)
        else:
            self._keep(item)
        return self._match_newest()

    def reset(self) -> None:
        self._tracker.reset()

    def statuses(self) -> list[Status]:
        statuses = []
        if self._waiting["points"] and self._camera is None:
            message = "depth images wait for their CameraInfo; check camera_info_topic"
            statuses.append(Status("depth", WARN, message))
        elif len(self._waiting["points"]) == _KEPT_IMAGES:
            message = "depth images wait for colour images or boxes of the same stamp"
            statuses.append(Status("depth", WARN, message))
        for name in self._tracker.matcher.targets if self._stamp else ():
            own = [part for part in self._parts if part.instance.name == name]
            values = {part.label: part.instance.summary for part in own[:12]}
            followed = bool(own) and all(part.instance.followed is not None for part in own)
            values |= {**self._values, "from the last pose": "yes" if followed else "no"}
            reason = self._tracker.reasons.get(name, "")
            is_faulty = reason in UNIT_FAULTS or any(part.instance.warnings for part in own)
            level = WARN if is_faulty else OK  # An absent object is no fault.
            message = f"{len(own)} found" if own else f"not found: {reason}{self._advice}"
            statuses.append(Status(one_line(f"match {name}"), level, message, values))
        return statuses

    def _keep(self, item: Item) -> None:
        if not item.stamp:
            raise InputError("stamp is zero; set it in the publisher, or set stamp_by_arrival")
        if item.input == "points":
            if item.stamp == self._stamp:
                raise InputError("stamp repeats the last one; advance it, or set stamp_by_arrival")
            if isinstance(item.data, Cloud) and len(self._waiting) > 1:
                raise InputError("colour images and boxes go with a depth image, not with a cloud")
        self._waiting[item.input].append(item)

    def _match_newest(self) -> Results:
        """Match the newest scene that has all its partners. DDS keeps no order between topics."""
        scenes = self._waiting["points"]
        for item in reversed(scenes):
            partners = {name: _of_stamp(kept, item.stamp) for name, kept in self._waiting.items()}
            if all(partners.values()) and (self._camera or isinstance(item.data, Cloud)):
                while scenes.popleft() is not item:
                    pass
                data = {name: each.data for name, each in partners.items() if each}
                return self._match(
                    item, *self._scene(item.data, data.get("colour"), data.get("boxes"))
                )
        return ()

    def _scene(
        self, data: Any, colour: Array | None, boxes: list[Box] | None
    ) -> tuple[Scene, list[Hint] | None]:
        if isinstance(data, Cloud):
            self._values = {"points": str(len(data.points)), "dropped points": str(data.dropped)}
            self._advice = ""
            return data, None
        assert self._camera
        camera, names, unit = self._camera[1], self._tracker.matcher.targets, self._depth.depth_unit
        image = camera.image(depths_from_pixels(data, unit), colour)
        self._advice = "" if unit or data.dtype.kind == "f" else f"; {CHECK_UNIT}"
        if boxes is None:
            return image, None
        return image, [
            camera.box_hint(box.pixels, box.label * (box.label in names)) for box in boxes
        ]

    def _match(self, item: Item, scene: Scene, hints: list[Hint] | None) -> Results:
        stamp, frame = item.stamp, item.frame
        if stamp < self._stamp or frame != self._frame:
            self.reset()
        self._stamp, self._frame = stamp, frame
        parts = self._parts = self._tracker.update(stamp, scene, hints)
        for name in self._tracker.matcher.targets:
            own = [part for part in parts if part.instance.name == name]
            oldest = min(own, key=lambda part: part.id, default=None)
            pairings = oldest.instance.pairings if oldest else Pairings.empty()
            yield Result(_PAIRINGS_OUTPUT, stamp, frame, View(stamp, name, pairings))
        yield Result(_DETECTIONS_OUTPUT, stamp, frame, parts)
        if frame:
            draw = functools.partial(draw_parts, stamp, frame, parts)
            yield Result(MARKER_OUTPUT, stamp, frame, draw)
        prefix, fixed = self.parameters.tf_prefix, [p for p in parts if p.estimate.status == FIXED]
        if fixed and frame and self.parameters.publish_tf:
            frames = [((prefix + part.label).lstrip("/"), part.estimate.pose) for part in fixed]
            yield Result(TF_OUTPUT, stamp, frame, frames)


def _of_stamp(items: "deque[Item]", stamp: int) -> Item | None:
    nearest = min(items, key=lambda item: abs(item.stamp - stamp), default=None)
    return nearest if nearest and abs(nearest.stamp - stamp) <= _SAME_FRAME else None
