"""Choose the parameters of the localiser and of its front ends for a surveyed bag."""

import re
from pathlib import Path

from fusion_nodes.apps.inspect.audio_format import guess_format
from fusion_nodes.apps.inspect.draft import Draft, nearest, sensor_names
from fusion_nodes.apps.inspect.image_sizes import fits_calibration, set_image_size
from fusion_nodes.apps.inspect.survey import TopicSurvey
from fusion_nodes.audiovisual.io.audio_messages import DESCRIBED_AUDIO
from fusion_nodes.audiovisual.io.blob_messages import POINT
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.sensors.rig import MAX_CAMERAS, MicrophoneArray, Rig

_NODE = "av_localiser"
_MADE_INTO = {("images", "blobs"), ("audio", "delays")}


def advise_room(draft: Draft, rig_path: Path | None) -> None:
    sights, sounds = (
        draft.sensors("blobs") + draft.sensors("images"),
        draft.sensors("delays", "audio"),
    )
    if rig_path is None:
        sights = _beside_the_fuser(draft, sights)
    if not sights and not sounds:
        return
    rig_file = str(rig_path.resolve()) if rig_path else ""
    rig = read_rig(rig_file, need_sensors=False) if rig_file else Rig("")
    cameras = _filed_cameras(rig, sights)
    live = {} if rig.cameras else _live_cameras(draft, sights, rig)
    if rig_file:
        draft.set(_NODE, "rig", rig_file)
    heard = _connect_arrays(draft, rig, rig_file)
    used = [*cameras.values(), *(topic for topic, _ in live.values()), *heard]
    for topic in sights + sounds:
        is_explained = any(note.startswith(f"{topic.name} is left out") for note in draft.notes)
        is_spare = any((topic.role, own.role) in _MADE_INTO for own in used)
        if not (topic in used or is_explained or is_spare):
            remedy = "name it after its sensor in the rig" if rig_file else "give --rig"
            draft.notes.append(
                f"{topic.name} is left out, since its sensor's place is unknown; {remedy}"
            )
    if not used:
        draft.values.pop(_NODE, None)
        return
    frame = rig.frame_id
    if live:
        draft.set(
            _NODE, "live_cameras", list(live), "their lenses come from CameraInfo, poses from TF"
        )
        if not rig_file:
            frame = draft.survey.body_of(next(iter(live.values()))[1].frame)
            draft.set(_NODE, "rig_frame", frame)
    if ground := draft.survey.ground_of(frame):
        draft.set(_NODE, "fixed_frame", ground, f"{frame} moves in it")
        used += draft.survey.with_role("transforms")
    draft.allow_time(_NODE, used)
    for name, (topic, info) in live.items():
        cameras[name] = topic
        draft.set(_NODE, f"{name}.camera_info_topic", info.name)
    _connect_cameras(draft, cameras)
    for name, topic in cameras.items():
        filed = rig.cameras.get(name)
        lens = filed.lens if filed else live[name][1].lens
        if lens and not (filed and filed.detector_size):
            set_image_size(draft, name, topic, lens)


def _beside_the_fuser(draft: Draft, sights: list[TopicSurvey]) -> list[TopicSurvey]:
    """Leave out a vehicle's cameras: the boxes that its fuser takes, and images not asked for."""
    fusers = [values for node, values in draft.values.items() if node.endswith("track_fuser")]
    kept = []
    for topic in sights:
        if fusers and topic.role == "images" and not draft.chosen:
            draft.notes.append(f"{topic.name} is left out, since the fuser takes no images")
        elif not any(topic.name in values.values() for values in fusers):
            kept.append(topic)
    return kept


def _mentions(topic: TopicSurvey, name: str) -> bool:
    word = rf"(^|[/_]){re.escape(name)}($|[/_])"
    return bool(re.search(word, topic.name) or re.search(word, topic.frame))


def _filed_cameras(rig: Rig, sights: list[TopicSurvey]) -> dict[str, TopicSurvey]:
    """Match by name. `sights` has detections before images, so those are preferred."""
    if len(rig.cameras) == 1 and sights and not any(_mentions(t, *rig.cameras) for t in sights):
        return dict.fromkeys(rig.cameras, sights[0])
    cameras: dict[str, TopicSurvey] = {}
    for name in sorted(rig.cameras, key=len, reverse=True):
        free = [topic for topic in sights if topic not in cameras.values()]
        if topic := next((topic for topic in free if _mentions(topic, name)), None):
            cameras[name] = topic
    return {name: cameras[name] for name in rig.cameras if name in cameras}


def _live_cameras(
    draft: Draft, sights: list[TopicSurvey], rig: Rig
) -> dict[str, tuple[TopicSurvey, TopicSurvey]]:
    """Return (pixels, CameraInfo) by name, for the cameras that TF places together."""
    survey, anchor = draft.survey, rig.frame_id
    found: dict[str, tuple[TopicSurvey, TopicSurvey]] = {}
    for topic in sights:
        info = nearest(topic, [each for each in survey.with_role("camera info") if each.lens])
        # Most points are places, not pixels.
        if info is None or (topic.type == POINT and topic.frame != info.frame):
            continue
        if not fits_calibration(draft, topic, info):
            continue
        if info.frame and survey.connected(info.frame, anchor := anchor or info.frame):
            found.setdefault(info.name, (topic, info))
    pairs = list(found.values())[:MAX_CAMERAS]
    names = sensor_names([topic for topic, _ in pairs], rig.arrays)
    return dict(zip(names, pairs, strict=True))


def _connect_cameras(draft: Draft, cameras: dict[str, TopicSurvey]) -> None:
    raw = [name for name, topic in cameras.items() if topic.role == "images"]
    if raw:
        draft.set("blob_extractor", "cameras", raw)
        draft.notes.append("images give blobs by brightness; for people, set face_model")
    for name, topic in cameras.items():
        draft.connect("blob_extractor" if name in raw else _NODE, name, topic)
        if name in raw and "rect" in topic.name.removesuffix("/compressed").split("/")[-1]:
            draft.set(_NODE, f"{name}.rectified", True)
        people = [label for label in topic.names if label.lower() in ("person", "face", "head")]
        if people and len(topic.names) > len(people):
            others = ", ".join(label for label, _ in topic.names.most_common(8))
            draft.set(_NODE, f"{name}.labels", people, f"the detector reports {others}")


def _connect_arrays(draft: Draft, rig: Rig, rig_file: str) -> list[TopicSurvey]:
    """Give each array its delays, or else all of them audio; return the topics that are used."""
    delays = {}
    for name, array in rig.arrays.items():
        for topic in draft.sensors("delays"):
            first = topic.names.most_common(1)[0][0] if topic.names else ""
            if name not in delays and (
                first in array.names or (not first and _mentions(topic, name))
            ):
                delays[name] = topic
                draft.connect(_NODE, name, topic)
    audio = draft.sensors("audio")
    if delays or not audio or not rig.arrays:
        return list(delays.values())
    node = "delay_extractor"
    draft.set(node, "rig", rig_file)
    audio.sort(key=lambda topic: not topic.timing.stamped)
    own = {name: next((t for t in audio if _mentions(t, name)), None) for name in rig.arrays}
    recorders = {name: topic for name, topic in own.items() if topic}
    if recorders and len(rig.arrays) > 1:
        draft.set(node, "topic_per_array", True)
        draft.set(node, "arrays", list(recorders))
    else:
        recorders = {"audio": audio[0]}
    for name, topic in recorders.items():
        draft.connect(node, name, topic)
        arrays = [rig.arrays[name]] if name in rig.arrays else rig.arrays.values()
        _describe_audio(draft, name, topic, list(arrays))
    return list(recorders.values())


def _describe_audio(
    draft: Draft, name: str, topic: TopicSurvey, arrays: list[MicrophoneArray]
) -> None:
    node = "delay_extractor"
    if info := nearest(topic, draft.survey.with_role("audio info")):
        draft.set(node, f"{name}.info_topic", info.name)
    elif topic.type != DESCRIBED_AUDIO:
        per_second = topic.items / topic.timing.count * (topic.timing.rate or 0.0)
        used = [channel for array in arrays for channel in array.channels]
        fewest = 1 + max(used + [array.playback_channel or 0 for array in arrays])
        found = guess_format(topic.chunks, per_second, used, fewest)
        guess = f"a guess from its samples and {per_second:.0f} bytes a second, with no AudioInfo"
        draft.set(node, f"{name}.sample_rate", found.sample_rate, guess)
        draft.set(node, f"{name}.channels", found.channels)
        draft.set(node, f"{name}.sample_format", found.sample_format)
        draft.notes.append(f"{topic.name}: its format is {guess}")
