"""Clouds or depth images in, pairings out."""

from dataclasses import dataclass

from fusion_nodes.errors import InputError
from fusion_nodes.files.clouds.templates import read_templates
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.messages.blobs import CAMERA_INFO, lens_from_camera_info
from fusion_nodes.messages.clouds import (
    POINT_CLOUD,
    cloud_from_depth,
    cloud_from_message,
    pixel_rays,
)
from fusion_nodes.messages.common import Factory, Message
from fusion_nodes.messages.images import IMAGE
from fusion_nodes.messages.pairings import PAIRINGS, pairings_to_message
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.pipelines.base import Pipeline
from fusion_nodes.pipelines.ports import Input
from fusion_nodes.pose.clouds.matcher import Match, Matcher
from fusion_nodes.pose.clouds.parameters import MatcherParameters, TemplateParameters
from fusion_nodes.pose.clouds.shapes import Cloud
from fusion_nodes.pose.patches import View
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import one_line
from fusion_nodes.streams.status import OK, WARN, Status

EXAMPLE_MODEL = "package://fusion_nodes/config/models/part.yaml"

_WAITING_CLOUDS = 2


@dataclass(frozen=True)
class PatchMatcherParameters:
    model: str = parameter(
        EXAMPLE_MODEL,
        "What to look for: a mesh (STL, OBJ, PLY), a cloud (PLY, PCD, XYZ) or a model file (YAML).",
    )
    object: str = parameter(
        "",
        "The object's name, or which of a model file's objects to look for. Empty: the file's "
        "name, or all its objects.",
    )
    use_last_pose: bool = parameter(
        True, "Look near the last pose first, and search only if the object is not there."
    )
    camera_info_topic: str = parameter(
        "", "CameraInfo of a depth image. Empty: camera_info beside the image's topic."
    )
    depth_rectified: bool = parameter(
        True, "Whether a depth image is already free of the distortion in its CameraInfo."
    )
    depth_unit: float = parameter(
        0.0,
        "One step of a depth image. 0: 0.001 for 16UC1 and 1 for 32FC1.",
        unit="m",
        minimum=0,
        maximum=10,
    )


class PatchMatcherPipeline(Pipeline):
    """Each cloud's pairings go out at once, with its stamp and frame: one message per object."""

    node_name = "patch_matcher"

    def __init__(self, settings: Settings, factory: Factory) -> None:
        super().__init__(settings, factory)
        self.parameters = settings.read(PatchMatcherParameters)
        shaping, matching = settings.read(TemplateParameters), settings.read(MatcherParameters)
        path = resolve_path(self.parameters.model or EXAMPLE_MODEL)
        templates = read_templates(path, self.parameters.object, shaping, self.rejections)
        self._matchers = {name: Matcher(each, matching) for name, each in templates.items()}
        self._matches: dict[str, Match] = {}
        self._stamp, self._frame = 0, ""
        self._points = self._dropped = 0
        self._rays: Array | None = None
        self._calibration = ""
        self._waiting: tuple[Message, int] | None = None

        self._sensor, types = self.read_input("points", "points", [POINT_CLOUD, IMAGE])
        self.add_input(
            Input("points", self._sensor.topic, types, self._on_scan, depth=_WAITING_CLOUDS)
        )
        if IMAGE in types:
            beside = "".join(self._sensor.topic.rpartition("/")[:2]) + "camera_info"
            topic = self.parameters.camera_info_topic or beside
            self.add_input(
                Input(
                    "camera_info",
                    topic,
                    (CAMERA_INFO,),
                    self._on_info,
                    required=False,
                    depth=1,
                    perishable=False,
                )
            )
        self.add_output("pairings", PAIRINGS)

    def reset(self) -> None:
        self._matches.clear()

    def statuses(self) -> list[Status]:
        statuses = []
        if self.parameters.model in ("", EXAMPLE_MODEL):
            statuses.append(Status("model", WARN, "looking for the example part; set model"))
        if self._waiting:
            message = "depth images wait for their CameraInfo; check camera_info_topic"
            statuses.append(Status("depth", WARN, message))
        cloud = {"points": str(self._points), "dropped points": str(self._dropped)}
        for name, found in self._matches.items():
            level = WARN if found.reason or found.warnings else OK
            values = {**cloud, "from the last pose": "yes" if found.tracked else "no"}
            message = "; ".join((found.summary, *found.warnings))
            statuses.append(Status(one_line(f"match {name}"), level, message, values))
        return statuses

    def _on_scan(self, message: Message, type_name: str) -> None:
        stamp = self.stamp_of(message, self._sensor)
        if not stamp:
            raise InputError("stamp is zero; set it in the publisher, or set stamp_by_arrival")
        if stamp == self._stamp:
            raise InputError("stamp repeats the last one; advance it, or set stamp_by_arrival")
        if type_name == POINT_CLOUD:
            self._pair(cloud_from_message(message), stamp, message.header.frame_id)
        elif self._rays is not None:
            self._on_depth(message, stamp, self._rays)
        else:
            # DDS keeps no order between topics, so the first image may overtake its CameraInfo.
            skipped, self._waiting = self._waiting, (message, stamp)
            if skipped:
                raise InputError("a depth image has no CameraInfo yet; check camera_info_topic")

    def _on_depth(self, message: Message, stamp: int, rays: Array) -> None:
        cloud = cloud_from_depth(message, rays, self.parameters.depth_unit)
        self._pair(cloud, stamp, message.header.frame_id)

    def _on_info(self, message: Message, _: str) -> None:
        lens = lens_from_camera_info(message)
        rectified = None if lens.rectified_matrix is None else lens.rectified_matrix.tolist()
        calibration = repr(
            (lens.size, lens.matrix.tolist(), lens.distortion, lens.fisheye, rectified)
        )
        if calibration != self._calibration or self._rays is None:
            self._rays = pixel_rays(lens, self.parameters.depth_rectified)
            self._calibration = calibration
        waiting, self._waiting = self._waiting, None
        if waiting:
            self._on_depth(*waiting, self._rays)

    def _pair(self, cloud: Cloud, stamp: int, frame: str) -> None:
        if stamp < self._stamp or frame != self._frame or not self.parameters.use_last_pose:
            self.reset()
        self._stamp, self._frame = stamp, frame
        self._points, self._dropped = len(cloud.points), cloud.dropped
        for name, matcher in self._matchers.items():
            try:
                found = matcher.match(cloud, self._matches.get(name))
            except InputError as error:
                found = Match(reason=str(error))
            self._matches[name] = found
            view = View(stamp, name, found.pairings)
            self.publish("pairings", pairings_to_message(self.factory, view, frame))
