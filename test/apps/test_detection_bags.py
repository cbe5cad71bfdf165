"""Image boxes, ranges and bearings through `to-bag`, `to-csv`, `inspect` and `replay`."""

import csv
from pathlib import Path

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.files.parameter_file import read_sections
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.camera_info import lens_from_camera_info, lens_to_camera_info
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera, Rig
from test.support.foreign_bags import header

TIMES = 1 + np.arange(15) / 10
CAMERA = Camera.looking_at(Lens.pinhole((1280, 720), 800.0, -0.1), (1, 0, 1.5), (20, 0, 1.5))


@pytest.fixture(autouse=True)
def _a_person_before_a_radar_and_a_camera(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_rig(Rig(frame_id="base_link", cameras={"front": CAMERA}), "rig.yaml")
    places = 9 + TIMES + 2j
    rates = np.cos(np.angle(places))
    write("radar.csv", time=TIMES, range=abs(places), bearing=np.angle(places), range_rate=rates)
    corners = [CAMERA.project([(x, 2.3, 1.7), (x, 1.7, 0.0)]).ravel() for x in places.real]
    edges = dict(zip(("left", "top", "right", "bottom"), np.transpose(corners), strict=True))
    write("front.csv", time=TIMES, **edges, score=0.95, label="person")


def write(name, **columns):
    with open(name, "w", newline="") as file:
        rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
        csv.writer(file).writerows([columns, *rows])


def read(name, *columns):
    rows = csv.DictReader(Path(name).read_text().splitlines())
    return np.array([[row[column] for column in columns] for row in rows])


def run(*commands):
    for command in commands:
        assert main(command.split()) == 0


@pytest.mark.parametrize(
    "more",
    [None, {"sd_range": 0.05, "sd_bearing": 0.1}, {"sensor_x": 3, "sensor_y": 1, "sensor_yaw": 1}],
    ids=["Doppler", "variances", "a viewpoint"],
)
def test_ranges_and_bearings_replay_as_fuse_tracks_takes_them(more):
    if more:
        write("radar.csv", time=TIMES, range=9 + TIMES, bearing=0.2, **more)
    Path("p.yaml").write_text("track_fuser: {ros__parameters: {output_frame: base_link}}")
    run("fuse-tracks radar.csv -o direct.csv", "to-bag radar.csv -o bag --strict")
    run("replay bag -o out --params-file p.yaml", "to-csv out -o replayed.csv")
    direct, replayed = (
        read(name, "x", "y", "var_x", "var_y").astype(float)
        for name in ("direct.csv", "replayed.csv")
    )
    assert len(direct) == len(TIMES) and replayed == pytest.approx(direct, abs=1e-3)


def test_image_boxes_replay_as_fuse_tracks_takes_them():
    tables = "radar.csv front.csv --rig rig.yaml"
    run(f"fuse-tracks {tables} -o direct.csv", f"to-bag {tables} -o bag --strict")
    run("replay bag -o out", "to-csv out -o replayed.csv")
    direct, replayed = (read(n, "x", "y", "z", "label") for n in ("direct.csv", "replayed.csv"))
    assert list(replayed[:, 3]) == ["person"] * len(TIMES)
    assert replayed[:, :3].astype(float) == pytest.approx(direct[:, :3].astype(float), abs=1e-3)


def test_a_radar_scan_comes_back_as_its_table():
    write("radar.csv", time=[1, 1, 2], range=[5, 6, 7], bearing=-0.5, range_rate=2, z=[0, 1, -2])
    run("to-bag radar.csv -o bag", "to-csv bag -o back.csv --strict")
    assert BagReader("bag").topics["/sensor_a/tracks"].type == "radar_msgs/msg/RadarScan"
    columns = "time", "range", "bearing", "range_rate", "z"
    before, after = (read(name, *columns).astype(float) for name in ("radar.csv", "back.csv"))
    assert after == pytest.approx(before, abs=1e-5)


def test_inspect_connects_a_radar_scan_and_a_camera_of_boxes():
    run("to-bag /radar/scan=radar.csv /front/boxes=front.csv --rig rig.yaml -o bag")
    run("inspect bag --write-params p.yaml", "replay bag -o out --params-file p.yaml")
    given = read_sections("p.yaml")["/**/track_fuser"]
    assert given["sensors"] == ["radar_scan", "front_boxes"]
    assert given["front_boxes.camera_info_topic"].endswith("front/camera_info")
    *_, (_, _, last) = BagReader("out").messages(["/track_fuser/tracks"])
    [track] = last.tracks
    assert track.label == "person" and {s.sensor for s in track.sources} == set(given["sensors"])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("time,bearing\n1,0.2", "a range or a bearing alone"),
        ("time,x,y,range,bearing\n1,1,2,,\n2,,,3,0", "mixes rows"),
        ("time,left,top,right,bottom\n1,1,2,3,4", "a camera named other"),
    ],
)
def test_what_no_message_holds_is_refused(capsys, table, cause):
    Path("other.csv").write_text(table)
    assert main(["to-bag", "other.csv", "--rig", "rig.yaml", "-o", "bag"]) == 2
    assert cause in capsys.readouterr().err and not Path("bag").exists()


def test_what_a_radar_scan_leaves_out_is_named(capsys):
    write("radar.csv", time=TIMES, range=5, bearing=0, range_rate=1, label="car")
    run("to-bag radar.csv -o bag")
    assert "labels" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("distortion", "fisheye"), [((), False), ((0.1, 0, 0, 0, 0, 0.2), False), ((0.1,), True)]
)
def test_a_lens_comes_back_from_its_camera_info(distortion, fisheye):
    lens, points = Lens((1280, 720), CAMERA.lens.matrix, distortion, fisheye), np.eye(2) / 3
    back = lens_from_camera_info(lens_to_camera_info(plain_factory, header(0, "front"), lens))
    assert back.project(points)[0] == pytest.approx(lens.project(points)[0])
