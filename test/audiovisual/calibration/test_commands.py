"""`calibrate` and `coverage` as a user runs them."""

import dataclasses

import numpy as np
import pytest
import yaml

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.io.survey_table import read_survey
from fusion_nodes.audiovisual.io.tables import write_blobs
from fusion_nodes.audiovisual.simulation.room import paper_rig, walk
from fusion_nodes.audiovisual.simulation.sound import speech
from fusion_nodes.audiovisual.simulation.surveys import (
    misplace_arrays,
    record_walk,
    rigid_alignment,
    survey_points,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.files.tables import read_table, write_table
from test.audiovisual.sounds import record_moving

RIG = paper_rig()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_rig(RIG, "rig.yaml")
    survey = survey_points(RIG, 37, 1.0, np.random.default_rng(0))
    rows = [
        [name, *point, *pixel]
        for name, pixels in zip(survey.cameras, survey.views.pixels, strict=True)
        for point, pixel in zip(survey.points, pixels, strict=True)
    ]
    write_table("points.csv", ["camera", *"xyzuv"], rows)
    return tmp_path


def sensors(rig):
    return np.array([*(c.position for c in rig.cameras.values()), *rig.microphones.values()])


def test_cameras_from_a_table(capsys):
    assert (
        main(["calibrate", "cameras", "points.csv", "--size", "720", "576", "-o", "new.yaml"]) == 0
    )
    assert sensors(read_rig("new.yaml")) == pytest.approx(sensors(RIG)[:3], abs=0.08)
    assert "held-out points: RMS" in capsys.readouterr().out


def test_audio_from_a_recording_that_began_late():
    soundfile, random, rate = pytest.importorskip("soundfile"), np.random.default_rng(0), 16_000
    images, _ = record_walk(RIG, 12, random, path=lambda time: walk(3 * time))
    write_blobs("blobs.csv", [(stamp - 10**10, blobs) for stamp, blobs in images])
    path = walk(3 * (np.arange(12 * rate) / rate + 0.25))
    soundfile.write("take.wav", record_moving(RIG, speech(12, rate, random), rate, path), rate)
    write_rig(misplace_arrays(RIG, 0.1, 0.09, random), "rough.yaml")
    command = "calibrate audio --rig rough.yaml --blobs blobs.csv --audio take.wav -o new.yaml"
    assert main(command.split()) == 0
    found = read_rig("new.yaml")
    assert sensors(found) == pytest.approx(sensors(RIG), abs=0.03)
    assert found.arrays["front"].time_offset == pytest.approx(0.25, abs=0.005)


def test_room_from_the_intrinsics_and_one_length(shared_data, folder):
    scene = shared_data / "audiovisual" / "paper-room"
    true = read_rig(scene / "rig.yaml")
    write_rig(misplace_arrays(true, 4.0, 2.0, np.random.default_rng(0)), "bare.yaml")
    bare = yaml.safe_load((folder / "bare.yaml").read_text())
    for camera in bare["cameras"].values():
        del camera["position"], camera["quaternion_xyzw"]
    (folder / "bare.yaml").write_text(yaml.safe_dump(bare, sort_keys=False))
    tables = ["--blobs", str(scene / "blobs.csv"), "--delays", str(scene / "delays.csv")]
    length = ["--length", "left", "right", "4.93"]
    assert (
        main(["calibrate", "room", "--rig", "bare.yaml", *tables, *length, "-o", "new.yaml"]) == 0
    )
    found = sensors(read_rig("new.yaml"))
    assert rigid_alignment(found, sensors(true)).apply(found) == pytest.approx(
        sensors(true), abs=0.015
    )


def test_coverage_as_a_picture_a_table_and_a_rig(folder, capsys):
    pytest.importorskip("matplotlib")
    assert main(["coverage", "--rig", "rig.yaml", "-o", "map.png"]) == 0
    assert (folder / "map.png").read_bytes().startswith(b"\x89PNG")
    assert main(["coverage", "--rig", "rig.yaml", "-o", "map.csv", "--suggest", "new.yaml"]) == 0
    table = read_table("map.csv", ["both"])
    errors, suggested = table.numbers("both", 9.0), np.array(table.text("rig")) == "suggested"
    assert np.percentile(errors[suggested], 95) < 0.6 * np.percentile(errors[~suggested], 95)
    assert list(read_rig("new.yaml").cameras) == list(RIG.cameras)
    assert "Move camera" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("calibrate cameras points.csv -o new.yaml", "--size"),
        ("calibrate cameras points.csv --size 0 0 -o new.yaml", "points.csv"),
        ("calibrate cameras points.csv --rig rig.yaml -o rig.yaml", "overwrite"),
        ("calibrate audio --rig rig.yaml --blobs points.csv -o new.yaml", "--audio or --delays"),
        ("calibrate room --rig rig.yaml --blobs points.csv -o new.yaml", "--length"),
        ("calibrate audio --rig rig.yaml --images left=. --audio a.wav -o new.yaml", "no PNG"),
        ("coverage --rig open.yaml -o new.png", "bounds"),
        ("coverage --rig rig.yaml --height nan -o new.png", "--height"),
        ("coverage --rig rig.yaml -o new.doc", ".png"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(command, words, folder, capsys):
    write_rig(dataclasses.replace(RIG, bounds=None), "open.yaml")
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not list(folder.glob("new.*"))


def test_a_survey_in_millimetres_is_refused_unless_it_says_metres(folder):
    path = folder / "far.csv"
    path.write_text("camera,x,y,z,u,v\nleft,0,0,0,1,1\nleft,3200,0,0,9,1\n")
    with pytest.raises(InputError, match="millimetres"):
        read_survey(path)
    path.write_text(path.read_text().replace(",x,", ",x [m],"))
    assert read_survey(path).points.max() == 3200
