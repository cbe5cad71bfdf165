"""A rig in another unit or in other axes is refused with the cause, and read once it says so."""

import dataclasses

import numpy as np
import pytest
import yaml

from fusion_nodes.audiovisual import Camera, Localiser, Rig
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.mistakes import BODY_FROM_OPTICAL
from fusion_nodes.sensors.rig import Box
from test.audiovisual.scenes import RIG, only

LENS = RIG.cameras["left"].lens


def content_of(rig, path):
    write_rig(rig, path)
    return yaml.safe_load(path.read_text())


def read(content, path):
    path.write_text(yaml.safe_dump(content, sort_keys=False))
    return read_rig(path)


def in_millimetres(entry):
    for key, value in entry.items():
        if key in ("position", "min", "max", "calibration_error"):
            entry[key] = np.multiply(1000, value).tolist()
        elif isinstance(value, dict):
            in_millimetres(value)
    return entry


@pytest.mark.parametrize("names", [("front",), ("left", "right"), ("left",)])
def test_a_rig_in_millimetres(tmp_path, names):
    path, rig = tmp_path / "rig.yaml", dataclasses.replace(only(*names), calibration_error=0.02)
    content = in_millimetres(content_of(rig, path))
    with pytest.raises(InputError, match=r"rig\.yaml.*millimetres.*length_unit"):
        read(content, path)
    found = read({**content, "length_unit": "mm"}, path)
    assert content_of(found, path) == content_of(rig, path)
    huge = read({**content, "length_unit": "m"}, path)
    assert read(content_of(huge, path), path).bounds.high == pytest.approx(1000 * rig.bounds.high)


def test_a_preset_keeps_its_size_in_any_unit(tmp_path):
    def microphones(unit, height):
        arrays = {"head": {"preset": "respeaker_usb", "position": [0, 0, height]}}
        rig = read({"length_unit": unit, "arrays": arrays}, tmp_path / "rig.yaml")
        return rig.arrays["head"].positions

    assert microphones("cm", 120) == pytest.approx(microphones("m", 1.2))
    with pytest.raises(InputError, match=r"length_unit.*one of m, cm, mm"):
        microphones("inch", 1)


@pytest.mark.parametrize(("target", "bounds"), [((3, 3, 2), None), ((1.3, 1.3, 0), RIG.bounds)])
def test_a_pose_in_body_axes(tmp_path, target, bounds):
    path, true = tmp_path / "rig.yaml", Camera.looking_at(LENS, (0.5, 0.5, 2.4), target)
    body = true.rig_from_camera @ BODY_FROM_OPTICAL.inverse()
    content = content_of(Rig("room", {"eye": true}, bounds=bounds), path)
    content["cameras"]["eye"]["quaternion_xyzw"] = body.quaternion_xyzw.tolist()
    with pytest.raises(InputError, match=r"camera eye.*axes: body"):
        read(content, path)
    with pytest.raises(InputError, match="body frame"):
        Localiser(Rig("room", {"eye": Camera(LENS, body)}, bounds=bounds))
    content["cameras"]["eye"]["axes"] = "body"
    assert read(content, path).cameras["eye"].projection == pytest.approx(true.projection, abs=1e-4)
    content["cameras"]["eye"]["axes"] = "optical"
    again = read(content_of(read(content, path), path), path)
    assert again.cameras["eye"].rig_from_camera.rotation == pytest.approx(body.rotation, abs=1e-6)


def test_cameras_that_have_reason_to_look_along_z_are_accepted():
    pair = {"a": Camera(LENS, Transform.identity()), "b": Camera(LENS, Transform.planar(0.2, 0, 0))}
    overhead = Box(np.array([-5.0, -5, 10]), np.array([5.0, 5, 30]))
    for rig in (Rig("stereo", pair), Rig("base_link", pair, bounds=overhead)):
        assert Localiser(rig).hints() == []
    with pytest.raises(InputError, match="body frame"):
        Localiser(Rig("base_link", pair))
