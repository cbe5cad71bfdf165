"""`fusion-nodes tune` for a room."""

import json
from pathlib import Path

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.io.tables import write_blobs
from fusion_nodes.audiovisual.simulation.faults import Fault, faulty_room
from fusion_nodes.audiovisual.simulation.room import walk
from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.geometry.rotations import log_rotation
from test.audiovisual.scenes import only

CAMERAS = only("left", "right", "back")
FAULTS = {"right": Fault(turn=(0.04, 0, 0.05)), "back": Fault(late=0.2)}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(rig, faults, duration=12):
    write_rig(rig, "rig.yaml")
    frames = faulty_room(rig, faults, duration, lambda time: walk(2 * time), rate=8)
    write_blobs("blobs.csv", [(frame.stamp, blobs) for frame in frames for blobs in frame.blobs])


def run(command):
    return main(command.split())


def test_a_corrected_rig_leaves_no_fault():
    record(CAMERAS, FAULTS)
    assert run("tune blobs.csv --rig rig.yaml -o p.yaml --write-rig new.yaml") == 0
    cameras = read_rig("new.yaml").cameras
    old, new = (each["right"].rig_from_camera.rotation for each in (CAMERAS.cameras, cameras))
    assert log_rotation(new @ old.T) == pytest.approx(np.array(FAULTS["right"].turn), abs=0.012)
    assert [own.time_offset for own in cameras.values()] == pytest.approx([0, 0, -0.2], abs=0.02)
    assert run("localise --params-file p.yaml --blobs blobs.csv -o out.csv --health h.json") == 0
    assert not any(
        own["alarm"] for own in json.loads(Path("h.json").read_text())["sensors"].values()
    )


def test_a_bag_gives_parameters():
    record(CAMERAS, {"right": FAULTS["right"]}, 8)
    assert run("to-bag blobs.csv --rig rig.yaml -o bag") == 0
    assert run("tune bag --rig rig.yaml -o p.yaml") == 0
    values = load_parameters("p.yaml", "av_localiser")
    assert values["right.correction_yaw"] == pytest.approx(0.05, abs=0.012)
    assert {key.split(".")[0] for key in values} == {"rig", "right"}


def test_sensors_in_dispute_are_not_corrected(capsys):
    record(only("left", "right"), {"right": FAULTS["right"]}, 6)
    assert run("tune blobs.csv --rig rig.yaml -o p.yaml") == 0
    assert list(load_parameters("p.yaml", "av_localiser")) == ["rig"]
    assert "reference_sensor" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "no rig is named"),
        ("--rig rig.yaml", "no two sensors follow one source"),
        ("--rig rig.yaml --write-rig rig.yaml", "input"),
        ("--rig rig.yaml --reference-sensor nobody", "must be one of left"),
    ],
)
def test_what_cannot_be_tuned_is_refused(capsys, flags, cause):
    record(only("left"), {}, 1)
    assert run(f"tune blobs.csv -o p.yaml {flags}") == 2
    assert cause in capsys.readouterr().err
    assert not Path("p.yaml").exists()
