"""The pose estimator's pipeline: pairings and tags in; estimates, poses, TF and markers out."""

import dataclasses
import functools
import importlib

from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import Settings
from fusion_nodes.pose.core.model import Model
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import View
from fusion_nodes.pose.core.prediction import predict_unmatched
from fusion_nodes.pose.core.result import FIXED, PoseEstimate
from fusion_nodes.pose.core.screening import moved_scene
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.core.uncertainty import robot_pose
from fusion_nodes.pose.io.markers import draw_estimate
from fusion_nodes.pose.io.pairing_messages import PAIRINGS, view_from_message
from fusion_nodes.pose.io.pose_messages import (
    SearchCamera,
)
from fusion_nodes.pose.io.tag_messages import TAGS, TagIndex, sightings_from_message
from fusion_nodes.pose.node_parameters import PoseNodeParameters
from fusion_nodes.pose.outputs import (
    DOCK_OUTPUT,
    ESTIMATE_OUTPUT,
    POSE_OUTPUT,
    ROBOT_OUTPUT,
    Outcome,
    health_status,
    object_status,
)
from fusion_nodes.resources import resolve_path
from fusion_nodes.ros.camera_info import CAMERA_INFO, frame_from_camera, framed_lens
from fusion_nodes.ros.common import Message
from fusion_nodes.ros.markers import Drawing
from fusion_nodes.ros.pipeline import Pipeline, Result, Results
from fusion_nodes.ros.ports import MARKER_OUTPUT, TF_OUTPUT, side_input
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import MAX_CAMERAS
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import Status
from fusion_nodes.streams.stepper import Step
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer

NO_FRAME = "header.frame_id is empty; name the frame of the scene"
NO_LENS = "no CameraInfo has come for the frame of the tags; set camera_info_topic"
BEFORE_RESET = "measured before the last call to ~/reset"

_MAX_SHOWN = 12
"""Objects in the markers and in the diagnostics."""
_SHOWN_FOR = 3 * SECOND
_MAX_SIMULTANEOUS = 64
_SAME_CLOCK = 60 * SECOND
"""Stamps further than this before a reset are on another clock, as when an old bag plays."""


class PoseEstimatorPipeline(Pipeline):
    """Each item gives one estimate, as soon as the transforms that it needs are there.

    An item holds views of one object: a message's one, or all that a table has for one time.
    A message of tags gives such an item for each object in it.
    A table may name no frame; priors that are given in one are then left out.
    """

    node_name = "pose_estimator"
    independent_keys = True

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        super().__init__(settings, rejections, transforms)
        node = self.node = settings.read(PoseNodeParameters)
        models = read_models(resolve_path(node.model)) if node.model else {}
        self.tracker = PoseTracker(settings.read(PoseParameters), models)
        self._fixed_frame = node.fixed_frame.lstrip("/")
        self._robot_frame = node.robot_frame.lstrip("/")
        if node.robot_frame and not any(model.map_from_model for model in models.values()):
            raise InputError("parameter robot_frame needs a model file with an object's place")

        self._tags = TagIndex(models, node.tag_size)
        self.inputs = [
            self.sensor(
                "pairings", "pairings", {PAIRINGS: _views}, key=_lane, required=not self._tags
            )
        ]
        if self._tags:
            decoders = {TAGS: sightings_from_message}
            self.inputs.append(self.sensor("tags", "detections", decoders, key=_frame_of))
        if topic := node.camera_info_topic or ("camera_info" if self._tags else ""):
            self.inputs.append(
                side_input("camera_info", topic, {CAMERA_INFO: framed_lens}, depth=5)
            )
        frames = (node.fixed_frame, node.robot_frame, topic)
        self.needs_transforms = any(frames) or any(each.prior_frame for each in models.values())
        self.outputs = [ESTIMATE_OUTPUT, POSE_OUTPUT, MARKER_OUTPUT]
        self.outputs += [TF_OUTPUT] if node.publish_tf else []
        self.outputs += [ROBOT_OUTPUT] if node.robot_frame else []
        self.outputs += [DOCK_OUTPUT] if node.dock_object else []
        self.services["~/reset"] = self._reset_on_request
        self._lenses: dict[str, Lens] = {}
        """By optical frame."""
        self.reset()

    def reset(self) -> None:
        self.tracker.reset()
        self._pose_object = self.node.pose_object or None
        self._reset_time: int | None = None
        self._simultaneous: list[tuple[str, View]] = []
        self._outcomes: dict[str, Outcome] = {}

    def take_over(self, old: "PoseEstimatorPipeline") -> None:
        self._lenses, self._reset_time = old._lenses, old._reset_time
        if not self.differs(old, "pose_object"):
            self._pose_object = old._pose_object
        if not self.differs(old, "model", "tag_size"):
            self.tracker.take_over(old.tracker)
            self._outcomes = old._outcomes

    def take(self, item: Item) -> Results:
        frame, lens = item.data
        self._lenses[frame] = lens
        if len(self._lenses) > MAX_CAMERAS:
            del self._lenses[next(iter(self._lenses))]
        return ()

    def ready(self, item: Item) -> bool:
        if item.input == "tags":
            names = {found[0] for found in map(self._tags.find, item.data) if found}
            return all(item.frame in self._lenses and self._can_place(item, n) for n in names)
        view = item.data[0]
        return not (item.frame and len(view.pairings)) or self._can_place(item, view.object)

    def step(self, step: Step) -> Results:
        for whole in step.items:
            for item in self._by_object(whole) if whole.input == "tags" else [whole]:
                try:
                    yield from self._process(item)
                except InputError as error:
                    self.rejections.add(item.input, str(error))
        oldest = step.stamp - _SHOWN_FOR
        self._outcomes = {name: o for name, o in self._outcomes.items() if o.stamp >= oldest}
        if self._outcomes:
            newest = next(reversed(self._outcomes.values()))
            yield Result(MARKER_OUTPUT, step.stamp, newest.frame, self._draw)

    def tick(self, now: int, silence: int) -> Results:
        if silence > _SHOWN_FOR:
            self._outcomes.clear()
        return ()

    def statuses(self) -> list[Status]:
        return [
            *(object_status(name, each.estimate) for name, each in self._outcomes.items()),
            *(health_status(name, each.report()) for name, each in self.tracker.health.items()),
        ]

    def warm_up(self) -> None:
        for module in ("scipy.linalg", "scipy.special"):
            importlib.import_module(module)

    def _can_place(self, item: Item, name: str) -> bool:
        frame, model = self._fixed_frame or item.frame, self.tracker.identify(name)[1]
        camera = self._camera_for(item) if len(model.patches) else ""
        robot = self._robot_frame if model.map_from_model else ""
        return all(
            self.transforms.can_lookup(frame, other, item.stamp)
            for other in (item.frame, model.prior_frame, camera, robot)
            if other and other != frame
        )

    def _camera_for(self, item: Item) -> str:
        """Return the frame of the camera that gets the item's search regions, if there is one."""
        return item.frame if item.frame in self._lenses else next(reversed(self._lenses), "")

    def _by_object(self, item: Item) -> list[Item]:
        refuse = functools.partial(self.rejections.add, "tags", detail=f"in '{item.frame}'")
        if (lens := self._lenses.get(item.frame)) is None:
            if any(map(self._tags.find, item.data)):
                refuse(NO_LENS)
            return []
        noise = self.tracker.parameters.sd_pixel
        seen = self._tags.pairings(item.data, lens, noise, self.node.tags_rectified, refuse)
        place, sensor = frame_from_camera(lens), f"tags in {item.frame}"
        views = (View(item.stamp, name, seen[name].with_scene_in(place), sensor) for name in seen)
        return [dataclasses.replace(item, data=[view]) for view in views]

    def _reset_on_request(self, now: int) -> str:
        self.reset()
        self._reset_time = now
        return "all evidence and last poses are forgotten; only later data counts"

    def _process(self, item: Item) -> Results:
        if self._reset_time is not None and 0 <= self._reset_time - item.stamp < _SAME_CLOCK:
            raise InputError(BEFORE_RESET)
        stamp, frame = item.stamp, self._fixed_frame or item.frame
        name, model = self.tracker.identify(item.data[0].object)
        estimate = self._estimate(item, frame, model)
        for reason, count in estimate.refusals:
            self.rejections.add(item.input, reason, count, f"object '{name}' in '{item.frame}'")
        prediction = predict_unmatched(model, estimate, self.node.max_predictions)
        camera = self._search_camera(item, frame) if len(prediction.gains) else None
        answered = len(item.data[0].pairings)
        outcome = Outcome(name, stamp, frame, model, estimate, answered, prediction, camera)
        yield Result(ESTIMATE_OUTPUT, stamp, frame, outcome)

        self._outcomes.pop(name, None)
        self._outcomes[name] = outcome
        if len(self._outcomes) > _MAX_SHOWN:
            del self._outcomes[next(iter(self._outcomes))]
        if not estimate.reason:
            self._pose_object = name if self._pose_object is None else self._pose_object
            if name == self._pose_object and not estimate.rivals:
                yield Result(POSE_OUTPUT, stamp, frame, (estimate.pose, estimate.covariance))
            if self.node.dock_object and name == self.node.dock_object and estimate.status == FIXED:
                yield Result(DOCK_OUTPUT, stamp, frame, estimate.pose)
            if self.node.publish_tf:
                yield from self._frames(outcome)
            if self._robot_frame and model.map_from_model:
                yield from self._robot_pose(stamp, frame, model.map_from_model, estimate)

    def _estimate(self, item: Item, frame: str, model: Model) -> PoseEstimate:
        """Solve the item's views together with the earlier ones of their object and stamp."""
        views = [
            dataclasses.replace(view, stamp=item.stamp, sensor=view.sensor or item.frame)
            for view in item.data
        ]
        if not len(views[0].pairings):
            return self.tracker.update(views, frame)
        if frame != item.frame:
            frame_from_scene = self.transforms.lookup(frame, item.frame, item.stamp)
            views = [
                dataclasses.replace(view, pairings=moved_scene(view.pairings, frame_from_scene))
                for view in views
            ]
        frame_from_priors = None
        if frame and model.prior_frame and len(model.priors):
            frame_from_priors = self.transforms.lookup(frame, model.prior_frame, item.stamp)
        whole = f"{self.tracker.identify(views[0].object)[0]}\n{frame}"
        earlier = [(key, each) for key, each in self._simultaneous if each.stamp == item.stamp]
        self._simultaneous = [(whole, view) for view in views] + earlier[: _MAX_SIMULTANEOUS - 1]
        views = [each for key, each in self._simultaneous if key == whole]
        return self.tracker.update(
            views, frame, frame_from_priors, bool(frame or not model.prior_frame)
        )

    def _search_camera(self, item: Item, frame: str) -> SearchCamera | None:
        if not (camera := self._camera_for(item)):
            return None
        try:
            lens, place = self._lenses[camera], self.transforms.lookup(camera, frame, item.stamp)
            return SearchCamera(camera, lens, frame_from_camera(lens).inverse() @ place)
        except InputError as error:
            self.rejections.add("camera_info", str(error))
            return None

    def _frames(self, outcome: Outcome) -> Results:
        name, frame, model, estimate = outcome.name, outcome.frame, outcome.model, outcome.estimate
        if estimate.rivals or (estimate.free_motions and not self.node.tf_when_free):
            return
        child = (self.node.tf_prefix + (name or "object")).lstrip("/")
        if child in (frame, ""):
            raise InputError("an object has the name of its parent frame; set tf_prefix")
        parts = [
            (f"{child}/{path}", estimate.pose @ pose) for path, pose in model.subcomponents.items()
        ]
        yield Result(TF_OUTPUT, outcome.stamp, frame, [(child, estimate.pose), *parts])

    def _robot_pose(
        self, stamp: int, frame: str, map_from_model: Transform, estimate: PoseEstimate
    ) -> Results:
        # A filter can use a large variance along a slide, but not a pose that may be turned.
        if estimate.symmetric_poses or estimate.symmetry_axes:
            raise InputError("no robot pose: the landmark is symmetric, so it may be turned")
        if estimate.rivals or estimate.free_rotations:
            return
        frame_from_robot = self.transforms.lookup(frame, self._robot_frame, stamp)
        pose = robot_pose(estimate, map_from_model, frame_from_robot)
        yield Result(ROBOT_OUTPUT, stamp, self.node.map_frame.lstrip("/"), pose)

    def _draw(self) -> bytes:
        newest = next(reversed(self._outcomes.values()))
        drawing = Drawing(newest.stamp, newest.frame)
        for name, each in self._outcomes.items():
            if each.frame == newest.frame and abs(newest.stamp - each.stamp) <= _SHOWN_FOR:
                draw_estimate(drawing, name, each.model, each.estimate, each.prediction)
        return drawing.serialised()


def _frame_of(message: Message) -> str:
    if not (frame := str(message.header.frame_id).lstrip("/")):
        raise InputError(NO_FRAME)
    return frame


def _views(message: Message) -> list[View]:
    _frame_of(message)
    return [view_from_message(message)]


def _lane(message: Message) -> str:
    return f"{message.object}\n{message.header.frame_id}"
