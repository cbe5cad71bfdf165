"""Choose the parameters of the track fuser and of the pose nodes for a surveyed bag."""

from pathlib import Path

from fusion_nodes.bags.inspection.draft import Draft, nearest, sensor_names
from fusion_nodes.bags.inspection.survey import NO_COVARIANCE, Survey, TopicSurvey
from fusion_nodes.tracks.checks import ASSUMED_NOISE
from fusion_nodes.tracks.fuser import MAX_SENSORS
from fusion_nodes.tracks.parameters import FuserParameters

GUESS = "a guess, since the messages give no covariance"

_NOT_SENSORS = ("/track_fuser/tracks", "/track_fuser/objects", "truth")
_STILL_FRAMES = ("map", "odom", "world", "earth")


def advise_track_fuser(draft: Draft) -> None:
    node, survey = "track_fuser", draft.survey
    found = [topic for topic in draft.sensors("tracks") if not topic.name.endswith(_NOT_SENSORS)]
    if not found:
        return
    lead = max(found, key=lambda t: sum(survey.connected(t.frame, other.frame) for other in found))
    topics = [topic for topic in found if survey.connected(topic.frame, lead.frame)][:MAX_SENSORS]
    for topic in found:
        if not survey.connected(topic.frame, lead.frame):
            cause = f"no transform joins its frame '{topic.frame}' to '{lead.frame}'"
            draft.notes.append(f"{topic.name} is left out: {cause}; record /tf and /tf_static")
        elif topic not in topics:
            draft.notes.append(f"{topic.name} is left out: a fuser takes {MAX_SENSORS} sensors")
    names = sensor_names(topics, vars(FuserParameters()))
    draft.set(node, "sensors", names)
    motion = _set_frames(draft, node, topics)
    draft.allow_time(node, [*topics, *motion])
    slowest = max(topic.timing.period for topic in topics)
    if 1.5 * slowest > FuserParameters().timeout:
        draft.set(node, "timeout", round(min(1.5 * slowest, 10.0), 2), "a sensor is slow")
    for name, topic in zip(names, topics, strict=True):
        draft.connect(node, name, topic)
        if topic.type.startswith("radar_msgs/"):
            draft.set(node, f"{name}.velocity", "relative", "as most radars report it")
        if topic.faults[NO_COVARIANCE]:
            for number, (noise, value) in enumerate(ASSUMED_NOISE.items()):
                draft.set(node, f"{name}.{noise}", value, "" if number else GUESS)
            draft.notes.append(f"{name}: its noise is {GUESS}")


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
    elif not scans or model is None or not _advise_matcher(draft, scans, model):
        return
    if model is not None and is_model_file:
        draft.set("pose_estimator", "model", str(model.resolve()))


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
