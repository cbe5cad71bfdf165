"""Start the audio-visual localiser, and on request the front ends that feed it."""

from typing import Any

from fusion_nodes.apps.live.launching import Launch, describe
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.resources import resolve_path

ARGUMENTS = {
    "rig": ("", "Rig file. Empty: that of the parameter file."),
    "topics": ("", "Blobs of cameras and delays of arrays, as NAME=TOPIC,NAME=TOPIC."),
    "blob_extractor": ("false", "Find blobs in each camera's NAME/image."),
    "image_topics": ("", "Images that are not on NAME/image, as NAME=TOPIC,NAME=TOPIC."),
    "delay_extractor": ("false", "Find the arrays' delays in multichannel audio."),
    "audio_topic": ("", "The audio, with its audio_info beside it. Empty: audio."),
}
_INFO = "audio_info"


def actions(launch: Launch) -> list[Any]:
    given = launch.given("av_localiser")
    cameras = [name for name in given.get("live_cameras", []) if name]
    rig_file = launch.path("rig") or given.get("rig", "")
    if not rig_file and not cameras:
        raise InputError("no rig is named: give rig:=FILE, or a params_file that names one")
    frame = given.get("fixed_frame") or given.get("rig_frame", "")
    if rig_file:
        rig = read_rig(resolve_path(rig_file), need_sensors=not cameras)
        cameras, frame = list(dict.fromkeys([*rig.cameras, *cameras])), frame or rig.frame_id

    started = [launch.estimator("av_localiser", {"rig": rig_file, **launch.topics("topics")})]
    if launch.flag("blob_extractor"):
        chosen = [name for name in launch.given("blob_extractor").get("cameras", []) if name]
        overrides = {"cameras": chosen or cameras, **launch.topics("image_topics")}
        started.append(launch.node("blob_extractor", overrides))
    if launch.flag("delay_extractor"):
        audio = launch.values["audio_topic"]
        overrides = {"rig": rig_file, "audio.topic": audio}
        if audio and launch.given("delay_extractor").get("audio.info_topic", _INFO) == _INFO:
            overrides["audio.info_topic"] = "".join(audio.rpartition("/")[:2]) + _INFO
        started.append(launch.node("delay_extractor", overrides))
    return [*started, *launch.viewer("av_localiser", frame)]


def generate_launch_description() -> Any:
    return describe(ARGUMENTS, actions)
