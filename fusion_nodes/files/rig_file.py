"""Read and write rig files, whose cameras may name calibration files."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.files.calibration_file import read_calibration
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.yaml_file import read_mapping, write_yaml
from fusion_nodes.files.yaml_section import Section
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.array_presets import PRESETS
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.mistakes import (
    BODY_FROM_OPTICAL,
    oversize,
    refuse_mistakes,
    seems_body_frame,
)
from fusion_nodes.sensors.rig import (
    MAX_CAMERAS,
    MAX_MICROPHONES,
    Box,
    Camera,
    MicrophoneArray,
    Rig,
)

_MAX_REGIONS = 256
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_RIG_KEYS = "frame_id length_unit speed_of_sound calibration_error bounds cameras arrays ignore"
_CAMERA_KEYS = (
    "size camera_matrix distortion distortion_model rectified_matrix projection calibration_file"
    " position quaternion_xyzw roll_pitch_yaw axes detector_size time_offset noise_scale"
)


def read_rig(path: PathLike, need_poses: bool = True, need_sensors: bool = True) -> Rig:
    """Read a rig file. Without `need_poses`, a camera that has no pose is put at the origin."""
    top = Section(path, (), read_mapping(path))
    top.refuse_misspellings(_RIG_KEYS)
    cameras = top.sections("cameras", MAX_CAMERAS)
    arrays = top.sections("arrays", MAX_MICROPHONES // 2)
    if need_sensors and not cameras and not arrays:
        raise top.error("the rig has neither cameras nor arrays")
    if shared := cameras.keys() & arrays.keys():
        raise top.error("is also a camera's name; rename one", "arrays", min(shared))
    names: list[str] = []
    unit = _UNITS[_choice(top, "length_unit", *_UNITS)]
    rig = Rig(
        str(top.content.get("frame_id", "room")).lstrip("/"),
        {name: _camera(section, need_poses, unit) for name, section in cameras.items()},
        {name: _array(section, names, unit) for name, section in arrays.items()},
        top.number("speed_of_sound", Rig.speed_of_sound, 1.0, 1e4),
        unit * top.number("calibration_error", 0.0, 0.0, 1e3)
        if "calibration_error" in top
        else Rig.calibration_error,
        _box(top.section("bounds"), unit) if "bounds" in top else None,
        {name: _box(own, unit) for name, own in top.sections("ignore", _MAX_REGIONS).items()},
        "length_unit" in top,
    )
    with top.blamed():
        refuse_mistakes(rig if need_poses else dataclasses.replace(rig, cameras={}))
    return rig


def _choice(section: Section, key: str, *choices: str) -> str:
    """Return one of `choices`; the first is the default."""
    if (value := str(section.content[key]) if key in section else choices[0]) not in choices:
        raise section.error(f"must be one of {', '.join(choices)}", key)
    return value


def _camera(section: Section, need_pose: bool, unit: float) -> Camera:
    section.refuse_misspellings(_CAMERA_KEYS)
    distortion = section.numbers("distortion") if "distortion" in section else np.zeros(0)
    if "projection" in section:
        size, projection = section.size("size"), section.numbers("projection", 12)
        with section.blamed():
            camera = Camera.from_projection(size, projection, tuple(distortion.tolist()))
        lens, pose = camera.lens, camera.rig_from_camera
    else:
        lens, pose = _lens(section, distortion), Transform.identity()
        if need_pose or "position" in section:
            pose = section.pose(required=True)
        if _choice(section, "axes", "optical", "body") == "body":
            pose = pose @ BODY_FROM_OPTICAL
    detector_size = section.size("detector_size") if "detector_size" in section else None
    pose, sure = Transform(pose.rotation, unit * pose.translation), "axes" in section
    return Camera(
        lens, pose, detector_size, *_corrections(section), sure or "projection" in section
    )


def _lens(section: Section, distortion: Array) -> Lens:
    if "calibration_file" in section:
        name = str(section.content["calibration_file"]).removeprefix("file://")
        stated = section.size("size") if "size" in section else None
        with section.blamed():
            return read_calibration(Path(section.path).parent / name, stated)
    size, matrix = section.size("size"), section.numbers("camera_matrix", 9)
    projection = np.zeros((3, 4))
    if "rectified_matrix" in section:
        projection[:, :3] = section.numbers("rectified_matrix", 9).reshape(3, 3)
    with section.blamed():
        model = str(section.content.get("distortion_model", ""))
        return Lens.from_ros(size, model, matrix, distortion, np.eye(3), projection)


def _array(section: Section, taken: list[str], unit: float) -> MicrophoneArray:
    section.refuse_misspellings(
        "microphones preset position quaternion_xyzw roll_pitch_yaw playback_channel time_offset"
        " noise_scale"
    )
    array = (
        _preset(section, unit) if "preset" in section else _microphones(section, len(taken), unit)
    )
    for name in array.names:
        if name in taken:
            cause = "is also in another array; give each microphone its own name"
            raise section.error(cause, "microphones", name)
        if len(taken) == MAX_MICROPHONES:
            cause = f"is one more than the limit of {MAX_MICROPHONES} microphones"
            raise section.error(cause, "microphones", name)
        taken.append(name)
    playback = array.playback_channel
    if "playback_channel" in section:
        playback = _channel(section, "playback_channel", 0)
    if playback in array.channels:
        raise section.error("is also a microphone's channel", "playback_channel")
    return MicrophoneArray(
        array.names, array.positions, array.channels, *_corrections(section), playback
    )


def _microphones(section: Section, first_channel: int, unit: float) -> MicrophoneArray:
    microphones = section.sections("microphones", MAX_MICROPHONES)
    if not microphones:
        raise section.error("lacks microphones, or a preset")
    channels = []
    for default, microphone in enumerate(microphones.values(), first_channel):
        microphone.refuse_misspellings("position channel")
        channels.append(_channel(microphone, "channel", default))
    positions = np.array([microphone.numbers("position", 3) for microphone in microphones.values()])
    return MicrophoneArray(tuple(microphones), unit * positions, tuple(channels))


def _preset(section: Section, unit: float) -> MicrophoneArray:
    preset = PRESETS.get(str(section.content["preset"]))
    if preset is None or "microphones" in section:
        cause = f"must be one of {', '.join(PRESETS)}, and stands in place of microphones"
        raise section.error(cause, "preset")
    names = tuple(f"{section.keys[-1]}_{channel}" for channel in preset.places)
    pose = section.pose()
    positions = Transform(pose.rotation, unit * pose.translation).apply(
        [(x, y, 0.0) for x, y in preset.places.values()]
    )
    return MicrophoneArray(
        names, positions, tuple(preset.places), playback_channel=preset.playback_channel
    )


def _channel(section: Section, key: str, default: int) -> int:
    channel = section.number(key, default, 0, 65_535)
    if channel % 1:
        raise section.error("must be a whole number, counted from 0", key)
    return int(channel)


def _corrections(section: Section) -> tuple[float, float]:
    offset = section.number("time_offset", 0.0, -MAX_COORDINATE, MAX_COORDINATE)
    return offset, section.number("noise_scale", 1.0, 1e-3, 1e3)


def _box(section: Section, unit: float) -> Box:
    low, high = unit * section.numbers("min", 3), unit * section.numbers("max", 3)
    if (low > high).any():
        raise section.error("has a min above its max")
    # Equal limits fix a coordinate, such as a known height, to the millimetre.
    margin = np.where(high - low < 1e-3, 5e-4, 0.0)
    return Box(low - margin, high + margin)


def write_rig(
    rig: Rig, path: PathLike, inputs: Iterable[PathLike | None] = (), comment: str = ""
) -> None:
    """Write a rig file that `read_rig` reads back, whole or not at all."""
    content = {
        "frame_id": rig.frame_id,
        "length_unit": "m" if oversize(rig) else None,
        "speed_of_sound": rig.speed_of_sound,
        "calibration_error": rig.calibration_error,
        "bounds": None if rig.bounds is None else _box_entry(rig.bounds),
        "cameras": {name: _camera_entry(own, rig) for name, own in rig.cameras.items()} or None,
        "arrays": {name: _array_entry(array) for name, array in rig.arrays.items()} or None,
        "ignore": {name: _box_entry(box) for name, box in rig.ignore.items()} or None,
    }
    write_yaml(path, _given(content), inputs, comment)


def _camera_entry(camera: Camera, rig: Rig) -> dict[str, Any]:
    lens, rectified = camera.lens, camera.lens.rectified_matrix
    entry = {
        "size": lens.size,
        "camera_matrix": _rounded(lens.matrix),
        "distortion_model": "equidistant" if lens.fisheye else None,
        "distortion": lens.distortion or None,
        "rectified_matrix": None if rectified is None else _rounded(rectified),
        "position": _rounded(camera.position),
        "quaternion_xyzw": _rounded(camera.rig_from_camera.quaternion_xyzw),
        "axes": "optical" if seems_body_frame(camera, rig) else None,
        "detector_size": camera.detector_size,
    }
    return _given({**entry, **_correction_entries(camera)})


def _array_entry(array: MicrophoneArray) -> dict[str, Any]:
    microphones = {
        name: {"position": _rounded(position), "channel": channel}
        for name, position, channel in zip(
            array.names, array.positions, array.channels, strict=True
        )
    }
    entry = {"microphones": microphones, "playback_channel": array.playback_channel}
    return _given({**entry, **_correction_entries(array)})


def _correction_entries(sensor: Camera | MicrophoneArray) -> dict[str, float | None]:
    scale = None if sensor.noise_scale == 1 else sensor.noise_scale
    return {"time_offset": sensor.time_offset or None, "noise_scale": scale}


def _box_entry(box: Box) -> dict[str, Array]:
    return {"min": _rounded(box.low), "max": _rounded(box.high)}


def _rounded(values: Array) -> Array:
    return np.round(values, 9).ravel() + 0.0


def _given(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if value is not None}
