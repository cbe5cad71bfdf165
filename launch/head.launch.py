"""Start the localiser for a robot's head: faces from its camera, and voices from its array."""

from typing import Any

from fusion_nodes.apps.live.launching import Launch, describe
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig

ARGUMENTS = {
    "rig": ("", "Rig file with one camera. Start from share/fusion_nodes/config/rigs/head.yaml."),
    "face_model": ("", "YuNet's ONNX file."),
    "image_topic": ("image_raw", "The camera's images."),
    "audio_topic": ("audio_stamped", "The array's audio, with its audio_info beside it."),
    "playback_topic": ("", "What the robot plays, if the array has no playback_channel."),
    "fixed_frame": ("", "For a head that moves, a frame that does not, such as odom."),
}


def actions(launch: Launch) -> list[Any]:
    rig_file, model, values = launch.path("rig"), launch.path("face_model"), launch.values
    if not rig_file or not model:
        raise InputError("give rig:=FILE and face_model:=FILE; docs/head.md shows how to get both")
    rig = read_rig(rig_file)
    if len(rig.cameras) != 1 or not rig.arrays:
        raise InputError(
            f"{rig_file}: needs one camera and an array; else use av_localiser.launch.py"
        )
    (camera,) = rig.cameras
    seeing = {"cameras": [camera], f"{camera}.topic": values["image_topic"], "face_model": model}
    hearing = {
        "rig": rig_file,
        "audio.topic": values["audio_topic"],
        "audio.info_topic": "".join(values["audio_topic"].rpartition("/")[:2]) + "audio_info",
        "playback.topic": values["playback_topic"],
    }
    return [
        launch.estimator("av_localiser", {"rig": rig_file, "fixed_frame": values["fixed_frame"]}),
        launch.node("blob_extractor", seeing),
        launch.node("delay_extractor", hearing),
        *launch.viewer("av_localiser", values["fixed_frame"] or rig.frame_id),
    ]


def generate_launch_description() -> Any:
    return describe(ARGUMENTS, actions)
