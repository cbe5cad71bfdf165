"""Choose the parameters of the track fuser and of the pose nodes for a surveyed bag."""

import math
from pathlib import Path

from fusion_nodes.apps.inspect.clocks import clock_of
from fusion_nodes.apps.inspect.draft import Draft, nearest, sensor_names
from fusion_nodes.apps.inspect.survey import NO_COVARIANCE, Survey, TopicSurvey
from fusion_nodes.files.model_file import read_models
from fusion_nodes.parameters import specs_of
from fusion_nodes.tracks.core.checks import ASSUMED_NOISE
from fusion_nodes.tracks.core.fuser import MAX_SENSORS
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.footprint import RobotParameters
from fusion_nodes.tracks.io.detections import IMAGE_BOXES
from fusion_nodes.tracks.io.foreign_tracks import POSE_ARRAY
from fusion_nodes.tracks.outputs import OutputParameters
from fusion_nodes.tracks.pipeline import TrackNodeParameters

GUESS = "a guess, since the messages give no covariance"

_NOT_SENSORS = ("/track_fuser/tracks", "/track_fuser/objects", "/withheld", "truth")
_RESERVED = [
    spec.name
    for group in (FuserParameters, TrackNodeParameters, OutputParameters, RobotParameters)
    for spec in specs_of(group)
]
_STILL_FRAMES = ("map", "odom", "world", "earth")


def advise_track_fuser(draft: Draft) -> None:
    node, survey = "track_fuser", draft.survey
    found = [topic for topic in draft.sensors("tracks") if not topic.name.endswith(_NOT_SENSORS)]
    found = [topic for topic in found if _is_a_sound_sensor(draft, topic, found)]
    if not found:
        return
    placed = {*survey.parents, *survey.parents.values()}

    def merit(topic: TopicSurvey) -> tuple[bool, int, bool]:
        joined = sum(survey.connected(topic.frame, other.frame) for other in found)
        return bool(topic.frame), joined, topic.frame in placed

    lead = max(found, key=merit)
    topics = [topic for topic in found if survey.connected(topic.frame, lead.frame)][:MAX_SENSORS]
    for topic in found:
        if not survey.connected(topic.frame, lead.frame):
            cause = f"no transform joins its frame '{topic.frame}' to '{lead.frame}'"
            has_faults = any(each.faults for each in survey.with_role("transforms"))
            remedy = "mend the refused transforms" if has_faults else "record /tf and /tf_static"
            remedy = remedy if topic.frame else "set header.frame_id in its publisher"
            draft.notes.append(f"{topic.name} is left out: {cause}; {remedy}")
        elif topic not in topics:
            draft.notes.append(f"{topic.name} is left out: a fuser takes {MAX_SENSORS} sensors")
    cameras = _box_cameras(draft, lead.frame)[: MAX_SENSORS - len(topics)]
    inputs = [*topics, *(boxes for boxes, _ in cameras)]
    names = sensor_names(inputs, _RESERVED, draft.namespace)
    draft.set(node, "sensors", names)
    draft.allow_time(node, [*inputs, *_set_frames(draft, node, topics)])
    infos = {boxes.name: info.name for boxes, info in cameras}
    for name, topic in zip(names, inputs, strict=True):
        draft.connect(node, name, topic)
        if len(names) > 1 and clock_of(draft.survey, topic).finding:
            draft.set(node, f"{name}.clock_sd", 0.1, "its own delay is a guess; the rest is fitted")
        if topic.name in infos:
            draft.set(node, f"{name}.camera_info_topic", infos[topic.name])
        if topic.type.startswith("radar_msgs/"):
            draft.set(
                node, f"{name}.velocity", "relative", "as most radars give it; checked in motion"
            )
        if topic.faults[NO_COVARIANCE]:
            noises = [*ASSUMED_NOISE.items()][: 1 if topic.type == POSE_ARRAY else None]
            for number, (noise, value) in enumerate(noises):
                draft.set(node, f"{name}.{noise}", value, "" if number else GUESS)
            draft.notes.append(f"{topic.name if draft.namespace else name}: its noise is {GUESS}")


def _box_cameras(draft: Draft, frame: str) -> list[tuple[TopicSurvey, TopicSurvey]]:
    """Return each topic of image boxes, with its CameraInfo, that TF joins to `frame`."""
    infos = [each for each in draft.survey.with_role("camera info") if each.lens]
    return [
        (topic, info)
        for topic in draft.sensors("blobs")
        if topic.type == IMAGE_BOXES and (info := nearest(topic, infos))
        if draft.survey.connected(info.frame, frame)
    ]


def _is_a_sound_sensor(draft: Draft, topic: TopicSurvey, others: list[TopicSurvey]) -> bool:
    if topic.faults and not topic.usable:
        cause = f"none of its tracks is usable: {topic.faults.most_common(1)[0][0]}"
        draft.notes.append(f"{topic.name} is left out, since {cause}")
        return False
    causes = [f"it repeats {other.name}" for other in others if _repeats(topic, other)]
    if topic.is_fused:
        causes.append("it is a fuser's output")
    if topic.type == POSE_ARRAY and topic.frame in _STILL_FRAMES:
        causes.append(f"poses in '{topic.frame}' may be particles or waypoints")
    if causes and not draft.chosen:
        draft.notes.append(f"{topic.name} is left out, since {causes[0]}; see --topic")
    return bool(draft.chosen) or not causes


def _repeats(topic: TopicSurvey, other: TopicSurvey) -> bool:
    if topic.type.endswith("/PredictedObjects") and other.type.endswith("/TrackedObjects"):
        return bool(other.ids.keys() & topic.ids.keys())
    is_converted = other.type == POSE_ARRAY != topic.type and other.frame == topic.frame
    return is_converted and topic.checksum > 0 and math.isclose(topic.checksum, other.checksum)


def _set_frames(draft: Draft, node: str, topics: list[TopicSurvey]) -> list[TopicSurvey]:
    """Set the output frame and how the vehicle moves; return the topics that tell the motion."""
    survey = draft.survey
    bodies = [_vehicle_of(survey, topic.frame) for topic in topics]
    output = next((body for body in bodies if survey.ground_of(body)), bodies[0])
    if output:
        draft.set(node, "output_frame", output)
    if "optical" in output:
        draft.notes.append(
            f"'{output}' has no z axis up, and the bag has no transform to one that has"
        )
    if ground := survey.ground_of(output):
        draft.set(node, "fixed_frame", ground, f"{output} moves in it")
        return survey.with_role("transforms")
    if output in _STILL_FRAMES:
        return []
    for topic in sorted(survey.with_role("odometry"), key=lambda topic: "Twist" in topic.type):
        # A command says how the vehicle should move, not how it does.
        if "cmd" not in topic.name and any(survey.connected(f, output) for f in topic.names):
            draft.connect(node, "odometry", topic)
            return [topic]
    return []


def _vehicle_of(survey: Survey, frame: str) -> str:
    return "base_link" if "base_link" in survey.ancestry(frame) else survey.body_of(frame)


def advise_pose(draft: Draft, model: Path | None) -> None:
    pairings, scans = draft.sensors("pairings"), draft.sensors("clouds", "depth images")
    is_model_file = model is not None and model.suffix.lower() in (".yaml", ".yml")
    has_tags = _advise_tags(draft, model if is_model_file else None)
    if pairings and (model is None or is_model_file or not scans):
        topic = _first(draft, pairings)
        draft.connect("pose_estimator", "pairings", topic)
        if topic.faults[NO_COVARIANCE]:
            draft.set("pose_estimator", "sd_position", 0.005, GUESS)
            draft.set("pose_estimator", "sd_direction", 0.02)
            draft.notes.append(f"{topic.name}: its noise is {GUESS}")
    elif scans and model is None:
        draft.notes.append(
            f"{scans[0].name} can give an object's pose: name the object with --model"
        )
        return
    elif has_tags or not scans or model is None or not _advise_matcher(draft, scans, model):
        return
    if model is not None and is_model_file:
        draft.set("pose_estimator", "model", str(model.resolve()))


def _advise_tags(draft: Draft, model: Path | None) -> bool:
    node, found = "pose_estimator", draft.sensors("tags")
    if not found:
        return False
    topic = _first(draft, found)
    info = nearest(topic, draft.survey.with_role("camera info"))
    if info is None:
        draft.notes.append(f"{topic.name} is left out: the bag has no CameraInfo for it")
        return False
    if model is None or not any(each.tags for each in read_models(model).values()):
        draft.notes.append(
            f"{topic.name} can give poses: list the tags' ids and sizes in a --model file, such as "
            "`{name: dock, tags: [{id: 7, size: 0.12}]}`"
        )
        return False
    draft.connect(node, "tags", topic)
    draft.set(node, "camera_info_topic", info.name)
    draft.set(node, "model", str(model.resolve()))
    return True


def _advise_matcher(draft: Draft, scans: list[TopicSurvey], model: Path) -> bool:
    node = "patch_matcher"
    topic = _first(draft, sorted(scans, key=lambda topic: topic.role))
    info = nearest(topic, draft.survey.with_role("camera info"))
    if topic.role == "depth images" and info is None:
        draft.notes.append(f"{topic.name} is left out: the bag has no CameraInfo for it")
        return False
    draft.set(node, "model", str(model.resolve()))
    draft.connect(node, "points", topic)
    if topic.role == "depth images" and info is not None:
        draft.set(node, "camera_info_topic", info.name)
    draft.set("pose_estimator", "pairings.topic", "pairings", "from the patch matcher")
    return True


def _first(draft: Draft, topics: list[TopicSurvey]) -> TopicSurvey:
    for other in topics[1:]:
        draft.notes.append(f"{other.name} is left out in favour of {topics[0].name}; see --topic")
    return topics[0]
