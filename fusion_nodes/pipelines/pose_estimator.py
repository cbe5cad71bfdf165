"""The pose estimator's pipeline: pairings in; estimates, poses, TF and markers out."""

import dataclasses
from dataclasses import dataclass
from typing import TypeVar

from fusion_nodes.audiovisual.lens import Lens
from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.messages.blobs import CAMERA_INFO, lens_from_camera_info
from fusion_nodes.messages.common import MARKERS, POSE, TF, Factory, Message, tf_message
from fusion_nodes.messages.markers import Drawing
from fusion_nodes.messages.pairings import PAIRINGS, view_from_message
from fusion_nodes.messages.pose_markers import draw_estimate
from fusion_nodes.messages.poses import (
    ESTIMATE,
    SearchCamera,
    estimate_to_message,
    pose_to_message,
    predictions_to_messages,
)
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.pipelines.base import Pipeline
from fusion_nodes.pipelines.ports import Input
from fusion_nodes.pose.gathering import MOVED
from fusion_nodes.pose.health import PairingHealth
from fusion_nodes.pose.hints import RESTS_ON_UNCHECKED
from fusion_nodes.pose.model import Model
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.patches import View
from fusion_nodes.pose.prediction import Prediction, predict_unmatched
from fusion_nodes.pose.result import STATUS_NAMES, PoseEstimate
from fusion_nodes.pose.screening import moved_scene
from fusion_nodes.pose.tracker import PoseTracker
from fusion_nodes.pose.uncertainty import robot_pose
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import one_line
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.streams.stepper import Step
from fusion_nodes.streams.timeline import Item

NO_FRAME = "header.frame_id is empty; name the frame of the scene patches"
BEFORE_RESET = "measured before the last call to ~/reset"

T = TypeVar("T")

_ORDINARY = {RESTS_ON_UNCHECKED, MOVED}
_MAX_SHOWN = 12
"""Objects in the markers and in the diagnostics, and sensors whose health is kept."""
_SHOWN_FOR = 3 * SECOND
_MAX_SIMULTANEOUS = 64
_SAME_CLOCK = 60 * SECOND
"""Stamps further than this before a reset are on another clock, as when an old bag plays."""


@dataclass(frozen=True)
class PoseNodeParameters:
    model: str = parameter(
        "", "Model file (YAML). Empty: each pairing carries its own model patch."
    )
    fixed_frame: str = parameter(
        "", "Frame of the estimates, in which evidence gathers. Empty: that of the pairings."
    )
    pose_object: str = parameter(
        "", "The object that ~/pose carries. Empty: the first one that gives a pose."
    )
    publish_tf: bool = parameter(
        False, "Publish each object on /tf, unless it has a rival or a free motion."
    )
    tf_when_free: bool = parameter(False, "Publish on /tf even while a motion is free.")
    tf_prefix: str = parameter("", "Put before an object's name to make the name of its frame.")
    robot_frame: str = parameter(
        "",
        "Publish this frame's pose in map_frame on ~/robot_pose, from each model that has a "
        "place. Empty: do not.",
    )
    map_frame: str = parameter("map", "The frame that the models' places are given in.")
    camera_info_topic: str = parameter(
        "", "CameraInfo of an image in which to give the search regions too. Empty: none."
    )
    max_predictions: int = parameter(
        10, "How many unmatched model patches get a search region.", minimum=0, maximum=2000
    )


@dataclass(frozen=True, eq=False)
class _Outcome:
    stamp: int
    frame: str
    model: Model
    estimate: PoseEstimate
    prediction: Prediction


class PoseEstimatorPipeline(Pipeline):
    """Each message gives one estimate, as soon as the transforms that it needs are there."""

    node_name = "pose_estimator"
    independent_keys = True

    def __init__(self, settings: Settings, factory: Factory) -> None:
        super().__init__(settings, factory)
        node = self.node = settings.read(PoseNodeParameters)
        models = read_models(resolve_path(node.model)) if node.model else {}
        self.tracker = PoseTracker(settings.read(PoseParameters), models)
        self._fixed_frame = node.fixed_frame.lstrip("/")
        self._robot_frame = node.robot_frame.lstrip("/")
        if node.robot_frame and not any(model.map_from_model for model in models.values()):
            raise InputError("parameter robot_frame needs a model file with an object's place")

        self.add_sensor("pairings", "pairings", {PAIRINGS: view_from_message}, key=_lane)
        if node.camera_info_topic:
            topic, types = node.camera_info_topic, (CAMERA_INFO,)
            self.add_input(Input("camera_info", topic, types, self._set_camera, False, depth=5))
        frames = (node.fixed_frame, node.robot_frame, node.camera_info_topic)
        if any(frames) or any(model.prior_frame for model in models.values()):
            self.listen_to_transforms()
        self.add_output("~/estimate", ESTIMATE)
        self.add_output("~/pose", POSE)
        self.add_output("~/markers", MARKERS)
        if node.publish_tf:
            self.add_output("/tf", TF)
        if node.robot_frame:
            self.add_output("~/robot_pose", POSE)
        self.services["~/reset"] = self._reset_on_request
        self._camera: tuple[str, Lens] | None = None
        self.reset()

    def reset(self) -> None:
        self.tracker.reset()
        self._pose_object = self.node.pose_object or None
        self._reset_time: int | None = None
        self._simultaneous: list[tuple[str, View]] = []
        self._outcomes: dict[str, _Outcome] = {}
        self._health: dict[str, PairingHealth] = {}

    def ready(self, item: Item) -> bool:
        frame = self._fixed_frame or item.frame
        model = self.tracker.identify(item.data.object)[1]
        camera = self._camera[0] if self._camera and len(model.patches) else ""
        robot = self._robot_frame if model.map_from_model else ""
        return not (item.frame and len(item.data.pairings)) or all(
            self.transforms.can_lookup(frame, other, item.stamp)
            for other in (item.frame, model.prior_frame, camera, robot)
            if other and other != frame
        )

    def step(self, step: Step) -> None:
        for item in step.items:
            try:
                self._process(item)
            except InputError as error:
                self.rejections.add(item.input, str(error))
        if self.wants("~/markers") and self._outcomes:
            self._draw()

    def idle(self, silence: int) -> None:
        if silence > _SHOWN_FOR:
            self._outcomes.clear()

    def statuses(self) -> list[Status]:
        statuses = [_object_status(name, each.estimate) for name, each in self._outcomes.items()]
        for frame, health in self._health.items():
            report = health.report()
            values = {
                f"{part} noise / stated": f"{each.scale:.2f}" if each else "unknown"
                for part, each in report.honesty.items()
            }
            level = WARN if report.alarming else OK
            statuses.append(Status(f"health of {one_line(frame)}", level, str(report), values))
        return statuses

    def _reset_on_request(self) -> str:
        self.reset()
        self._reset_time = self.now
        return "all evidence and last poses are forgotten; only later data counts"

    def _set_camera(self, message: Message, _: str) -> None:
        self._camera = (message.header.frame_id.lstrip("/"), lens_from_camera_info(message))

    def _process(self, item: Item) -> None:
        if not item.frame:
            raise InputError(NO_FRAME)
        if self._reset_time is not None and 0 <= self._reset_time - item.stamp < _SAME_CLOCK:
            raise InputError(BEFORE_RESET)
        stamp, frame = item.stamp, self._fixed_frame or item.frame
        name, model = self.tracker.identify(item.data.object)
        estimate = self._estimate(item, frame, model)
        for reason, count in estimate.refusals:
            self.rejections.add(item.input, reason, count, f"object '{name}' in '{item.frame}'")
        prediction = predict_unmatched(model, estimate, self.node.max_predictions)
        camera = self._search_camera(frame, stamp) if len(prediction.gains) else None
        predicted = predictions_to_messages(self.factory, prediction, camera)
        own = dataclasses.replace(estimate, verdicts=estimate.verdicts[: len(item.data.pairings)])
        self.publish(
            "~/estimate", estimate_to_message(self.factory, stamp, frame, name, own, predicted)
        )

        _remember(self._outcomes, name, _Outcome(stamp, frame, model, estimate, prediction))
        health = self._health.get(item.frame) or PairingHealth(self.tracker.parameters)
        health.add(estimate)
        _remember(self._health, item.frame, health)
        if not estimate.reason:
            self._publish_pose(stamp, frame, name, estimate)
            if self.node.publish_tf:
                self._publish_tf(stamp, frame, name, model, estimate)
            if self._robot_frame and model.map_from_model:
                self._publish_robot(stamp, frame, model.map_from_model, estimate)

    def _estimate(self, item: Item, frame: str, model: Model) -> PoseEstimate:
        """Solve the message together with the others of its object and stamp."""
        view = dataclasses.replace(item.data, stamp=item.stamp)
        if not len(view.pairings):
            return self.tracker.update([view], frame)
        if frame != item.frame:
            frame_from_scene = self.transforms.lookup(frame, item.frame, item.stamp)
            view = dataclasses.replace(view, pairings=moved_scene(view.pairings, frame_from_scene))
        frame_from_priors = None
        if model.prior_frame and len(model.priors):
            frame_from_priors = self.transforms.lookup(frame, model.prior_frame, item.stamp)
        whole = f"{self.tracker.identify(view.object)[0]}\n{frame}"
        earlier = [(key, each) for key, each in self._simultaneous if each.stamp == view.stamp]
        self._simultaneous = [(whole, view), *earlier][:_MAX_SIMULTANEOUS]
        views = [each for key, each in self._simultaneous if key == whole]
        return self.tracker.update(views, frame, frame_from_priors)

    def _search_camera(self, frame: str, stamp: int) -> SearchCamera | None:
        if self._camera is None:
            return None
        try:
            return SearchCamera(
                *self._camera, self.transforms.lookup(self._camera[0], frame, stamp)
            )
        except InputError as error:
            self.rejections.add("camera_info", str(error))
            return None

    def _publish_pose(self, stamp: int, frame: str, name: str, estimate: PoseEstimate) -> None:
        if self._pose_object is None:
            self._pose_object = name
        if name == self._pose_object:
            message = pose_to_message(
                self.factory, stamp, frame, estimate.pose, estimate.covariance
            )
            self.publish("~/pose", message)

    def _publish_tf(
        self, stamp: int, frame: str, name: str, model: Model, estimate: PoseEstimate
    ) -> None:
        if estimate.rivals or (estimate.free_motions and not self.node.tf_when_free):
            return
        child = (self.node.tf_prefix + (name or "object")).lstrip("/")
        if child in (frame, ""):
            raise InputError("an object has the name of its parent frame; set tf_prefix")
        parts = [
            (f"{child}/{path}", estimate.pose @ pose) for path, pose in model.subcomponents.items()
        ]
        self.publish(
            "/tf", tf_message(self.factory, stamp, frame, [(child, estimate.pose), *parts])
        )

    def _publish_robot(
        self, stamp: int, frame: str, map_from_model: Transform, estimate: PoseEstimate
    ) -> None:
        # A filter can use a large variance along a slide, but not a pose that may be turned.
        if (
            estimate.rivals
            or estimate.symmetric_poses
            or estimate.symmetry_axes
            or estimate.free_rotations
        ):
            raise InputError("no robot pose: the landmark may be turned; see its estimate")
        frame_from_robot = self.transforms.lookup(frame, self._robot_frame, stamp)
        pose, covariance = robot_pose(estimate, map_from_model, frame_from_robot)
        map_frame = self.node.map_frame.lstrip("/")
        message = pose_to_message(self.factory, stamp, map_frame, pose, covariance)
        self.publish("~/robot_pose", message)

    def _draw(self) -> None:
        newest = next(reversed(self._outcomes.values()))
        drawing = Drawing(newest.stamp, newest.frame)
        for name, each in self._outcomes.items():
            if each.frame == newest.frame and abs(newest.stamp - each.stamp) <= _SHOWN_FOR:
                draw_estimate(drawing, name, each.model, each.estimate, each.prediction)
        self.publish("~/markers", drawing.serialised())


def _lane(message: Message) -> str:
    return f"{message.object}\n{message.header.frame_id}"


def _remember(recent: dict[str, T], key: str, value: T) -> None:
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > _MAX_SHOWN:
        del recent[next(iter(recent))]


def _object_status(name: str, estimate: PoseEstimate) -> Status:
    rivals = [f"rival poses: {len(estimate.rivals)}"] if estimate.rivals else []
    facts = [estimate.reason or STATUS_NAMES[estimate.status], *map(str, estimate.free_motions)]
    values = {"inliers": str(estimate.inliers), "outliers": str(estimate.outliers)}
    # An absent object, and a pose that rests on few pairings, are no faults.
    faulty = (estimate.reason and len(estimate.verdicts)) or set(estimate.warnings) - _ORDINARY
    message = "; ".join([*facts, *rivals, *estimate.warnings])
    return Status(f"object {one_line(name)}".strip(), WARN if faulty else OK, message, values)
