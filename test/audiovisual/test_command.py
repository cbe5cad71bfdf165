"""Rig files, tables and `fusion-nodes localise`, as a user meets them."""

import csv
import dataclasses
import json
import re

import numpy as np
import pytest
import yaml

from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.audiovisual import Box, Lens
from fusion_nodes.audiovisual.core.registration.corrections import moved_camera
from fusion_nodes.audiovisual.io.tables import write_blobs, write_delays
from fusion_nodes.audiovisual.simulation import sound
from fusion_nodes.audiovisual.simulation.room import walk
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.resources import share
from test.audiovisual.scenes import ELSEWHERE, PLACE, RIG, frames_of
from test.audiovisual.sounds import RATE, TABLE, motor, talking

CAMERA = """cameras:
  eye:
    size: [720, 576]
    camera_matrix: [600, 0, 360, 0, 600, 288, 0, 0, 1]
    position: [0, 0, 2]
    quaternion_xyzw: [-0.5, 0.5, -0.5, 0.5]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_rig(RIG, "rig.yaml")
    return tmp_path


def write_tables(count, late=None):
    frames = list(frames_of(RIG, walk, count))
    shifts = {name: round(1e9 * offset) for name, offset in (late or {}).items()}
    write_blobs(
        "blobs.csv", [(f.stamp + shifts.get(b.camera, 0), b) for f in frames for b in f.blobs]
    )
    write_delays("delays.csv", [(f.stamp, d) for f in frames for d in f.delays.values()])


def localise(*more):
    tables = ["--blobs", "blobs.csv", "--delays", "delays.csv"]
    return main(["localise", "--rig", "rig.yaml", *tables, "-o", "out.csv", *more])


def rows(path="out.csv"):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_nodes_parameter_file_names_the_rig_and_corrects_a_clock(folder):
    write_tables(10)
    assert localise() == 0
    expected = rows()
    write_tables(10, late={"left": 0.5})
    values = {"rig": "rig.yaml", "left": {"time_offset": -0.5}, "fixed_frame": "odom"}
    (folder / "p.yaml").write_text(yaml.dump({"/robot/av_localiser": {"ros__parameters": values}}))
    tables = ["--blobs", "blobs.csv", "--delays", "delays.csv"]
    assert main(["localise", *tables, "-o", "out.csv", "--params-file", "p.yaml"]) == 0
    assert rows() == expected


def test_the_shipped_rig_is_the_simulated_one():
    shipped = read_rig(share("config/rigs/room.yaml"))
    for name, camera in RIG.cameras.items():
        assert shipped.cameras[name].project(PLACE) == pytest.approx(
            camera.project(PLACE), abs=1e-4
        )
    assert shipped.delays(PLACE, RIG.pairs) == pytest.approx(
        RIG.delays(PLACE, RIG.pairs), abs=1e-10
    )


def test_a_rig_survives_writing_and_reading(folder):
    matrix = RIG.cameras["left"].lens.matrix
    lens = Lens((720, 576), matrix, (0.1, 0.01, 0.0, 0.0), True, matrix * [[0.9], [0.9], [1]])
    camera = dataclasses.replace(
        RIG.cameras["left"], lens=lens, detector_size=(416, 416), time_offset=-0.1, noise_scale=2.0
    )
    write_rig(
        dataclasses.replace(RIG.with_camera("no", camera), ignore={"tv": Box(PLACE, PLACE + 1)}),
        "a.yaml",
    )
    rig = read_rig("a.yaml")
    back = rig.cameras["no"]
    assert (back.detector_size, back.time_offset, back.noise_scale) == ((416, 416), -0.1, 2.0)
    for rectified in (False, True):
        assert back.rays([[50, 60]], rectified) == pytest.approx(camera.rays([[50, 60]], rectified))
    assert rig.ignore["tv"].contains(PLACE + 0.5)


def test_a_lens_comes_from_a_ros_calibration_file(folder):
    (folder / "eye.yaml").write_text(
        "image_width: 720\nimage_height: 576\ncamera_name: eye\ndistortion_model: plumb_bob\n"
        "camera_matrix: {rows: 3, cols: 3, data: [600, 0, 360, 0, 600, 288, 0, 0, 1]}\n"
        "distortion_coefficients: {rows: 1, cols: 5, data: [-0.3, 0, 0, 0, 0]}\n"
        "rectification_matrix: {rows: 3, cols: 3, data: [1, 0, 0, 0, 1, 0, 0, 0, 1]}\n"
        "projection_matrix: {data: [500, 0, 360, 0, 0, 500, 288, 0, 0, 0, 1, 0]}\n"
    )
    (folder / "a.yaml").write_text("cameras:\n  eye: {calibration_file: eye.yaml}\n")
    lens = read_rig("a.yaml", need_poses=False).cameras["eye"].lens
    for u, rectified in ((637.5, False), (610.0, True)):
        assert lens.normalise(np.array([[u, 288.0]]), rectified)[0][0] == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame_id: room", "neither cameras nor arrays"),
        (CAMERA.replace("[0, 0, 2]", "[0, 2]"), "line 5: cameras.eye.position needs 3 values"),
        (CAMERA.replace("-0.5, 0.5, -0.5, 0.5", "0, 0, 0, 0"), "not of unit length"),
        (CAMERA.replace("position", "positon"), "did you mean position"),
        (CAMERA.replace("600, 0, 360", ".nan, 0, 360"), "line 4"),
        (CAMERA.replace("0, 360, 0, 600, 288, 0, 0", "0, 0, 0, 600, 0, 360, 288"), "row by row"),
        (CAMERA + "bounds: {min: [0, 0, 3], max: [1, 1, 1]}", "min above its max"),
        (
            "cameras: {eye: {size: [9, 9], projection: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]}}",
            "singular",
        ),
        ("arrays: {a: &a {microphones: {m: {position: [0, 0, 0]}}}, b: *a}", "its own name"),
    ],
)
def test_a_faulty_rig_is_refused_with_its_cause(folder, text, message):
    (folder / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_rig("a.yaml")


@pytest.mark.parametrize("flags", [[], ["--no-filter"], ["--method", "audio-domain"]])
def test_tables_give_positions(folder, flags, capsys):
    write_tables(20)
    assert localise(*flags) == 0
    assert capsys.readouterr().err == ""
    last = rows()[-1]
    assert (len(rows()), last["time"], last["sources"]) == (
        20,
        "1.76",
        "back;front;left;right;side",
    )
    assert [float(last[axis]) for axis in "xyz"] == pytest.approx(walk(0.76), abs=0.05)


def test_bad_rows_are_skipped_and_counted_or_with_strict_refused(folder, capsys):
    write_tables(5)
    localise()
    clean = rows()
    with open("delays.csv", "a") as file:
        file.write("1.04,f1,f2,0.0012,4e-10,,0\n1.04,f1,ghost,0,4e-10,,0\n")
    assert localise() == 0
    assert rows() == clean
    assert capsys.readouterr().err.count("1 × ") == 2
    assert localise("--strict", "-o", "strict.csv") == 2
    assert "delays.csv, line 3" in capsys.readouterr().err
    assert not (folder / "strict.csv").exists()


def test_input_that_gives_no_source_gives_a_header(folder):
    (folder / "one.csv").write_text("time,camera,u,v\n1,left,300,200\n")
    assert main(["localise", "--rig", "rig.yaml", "--blobs", "one.csv", "-o", "out.csv"]) == 0
    assert (folder / "out.csv").read_text().startswith("time,track_id,x,y,z,var_x")
    assert rows() == []


def test_a_paper_method_says_that_it_needs_more_sensors(folder, capsys):
    (folder / "one.csv").write_text("time,camera,u,v\n1,left,300,200\n")
    flags = ["--blobs", "one.csv", "--method", "position"]
    assert main(["localise", "--rig", "rig.yaml", *flags, "-o", "out.csv"]) == 0
    assert "two cameras" in capsys.readouterr().err


def test_in_a_recording_a_motor_is_no_speaker_and_the_talker_then_is(folder):
    soundfile, random, rate = pytest.importorskip("soundfile"), np.random.default_rng(0), 16_000
    audio = sound.record(RIG, 0.2 * motor(5, rate, random), rate, ELSEWHERE)
    audio[3 * rate :] += sound.record(RIG, 3 * sound.speech(2, rate, random), rate, PLACE)
    soundfile.write("take.wav", audio, rate, "FLOAT")
    assert main(["localise", "--rig", "rig.yaml", "--audio", "take.wav", "-o", "out.csv"]) == 0
    speakers = [row for row in rows() if row["speaker"] == "1"]
    assert 3 < float(speakers[0]["time"]) < 3.6
    assert [float(speakers[-1][axis]) for axis in "xyz"] == pytest.approx(PLACE, abs=0.2)


def test_late_cameras_are_reported_and_the_printed_offsets_give_one_track(folder, capsys):
    late = {"right": 0.5, "back": 0.9}
    write_tables(250, late)
    assert localise("--health", "health.json") == 0
    sensors = json.loads((folder / "health.json").read_text())["sensors"]
    for name, offset in late.items():
        assert sensors[name]["correction"]["time"] == pytest.approx(
            -offset, abs=min(2 * sensors[name]["sd"]["time"], 0.08)
        )
    assert [name for name, told in sensors.items() if told["alarm"]] == list(late)

    remedies = [line.split("Remedy: ")[1] for line in capsys.readouterr().err.splitlines()[1:3]]
    pasted = yaml.safe_load("\n".join(remedies))
    (folder / "p.yaml").write_text(yaml.dump({"av_localiser": {"ros__parameters": pasted}}))
    assert localise("--params-file", "p.yaml") == 0
    assert {row["track_id"] for row in rows()} == {"1"}


@pytest.mark.parametrize(
    ("scene", "median"),
    [("av163-seq30-all", 0.03), ("av163-seq45-p1", 0.15), ("paper-room-rt06", 0.02)],
)
def test_real_scenes(shared_data, tmp_path, monkeypatch, scene, median):
    monkeypatch.chdir(shared_data / "audiovisual" / scene)
    assert localise("-o", str(tmp_path / "out.csv")) == 0
    scores = score_files(tmp_path / "out.csv", "truth.csv")
    assert scores["answered"] > 0.85
    assert scores["median"] < median
    assert scores["coverage"] > 0.9
    assert scores["false_share"] < 0.1


def test_two_talkers_at_one_array_each_get_their_turns(tmp_path, monkeypatch):
    soundfile = pytest.importorskip("soundfile")
    monkeypatch.chdir(tmp_path)
    write_rig(TABLE, "rig.yaml")
    sound = np.pad(talking(0), ((RATE // 2, RATE), (0, 0)))
    sound[-2 * RATE :] += talking(2)
    soundfile.write("my take.wav", sound, RATE)
    words = ["localise", "--rig=rig.yaml", "--audio=my take.wav", "-o", "out.csv"]
    assert main([*words, "--rttm=out.csv"]) == 2
    assert main([*words, "--rttm=turns.rttm"]) == 0
    turns = [line.split() for line in (tmp_path / "turns.rttm").read_text().splitlines()]
    assert {(*turn[:3], len(turn)) for turn in turns} == {("SPEAKER", "my_take", "1", 10)}
    spans = {turn[7]: (float(turn[3]), float(turn[3]) + float(turn[4])) for turn in turns}
    assert len(turns) == 2
    assert [*spans["1"], *spans["2"]] == pytest.approx([0.5, 2.5, 1.5, 3.5], abs=0.4)


@pytest.mark.parametrize(("camera", "degrees"), [("cam2", 2.5), ("cam1", 3.0)])
def test_a_real_cameras_turn_is_named_or_admitted(shared_data, folder, camera, degrees):
    scene = shared_data / "audiovisual" / "av163-seq30-all"
    rig = read_rig(scene / "rig.yaml")
    turned = moved_camera(rig.cameras[camera], np.radians([0, 0, 0, 0, 0, degrees]))
    write_rig(rig.with_camera(camera, turned), "rig.yaml")
    tables = [f"--{name}={scene / name}.csv" for name in ("blobs", "delays")]
    assert localise(*tables, "--health", "health.json") == 0
    sensors = json.loads((folder / "health.json").read_text())["sensors"]
    own = sensors.pop(camera)
    assert not any(other["alarm"] for other in sensors.values())
    assert re.search("it is turned by|cannot tell .*a turn of up to", own["summary"])
    assert own["correction"]["yaw"] == pytest.approx(-np.radians(degrees), abs=3 * own["sd"]["yaw"])
