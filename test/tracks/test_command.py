import csv
import json

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.io.table import read_tracks, write_tracks
from test.tracks.scenes import tracks

HEADER = "time,track_id,x,y,yaw,half_length,half_width"
HEADER += ",var_x,var_y,var_yaw,var_half_length,var_half_width"
NOISE = "0.1,0.1,0.01,0.04,0.01"


def table(*rows):
    return "\n".join([HEADER, *(f"{row},{NOISE}" for row in rows)]) + "\n"


@pytest.fixture
def fuse(tmp_path):
    def run(*flags, status=0, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        paths, output = [str(tmp_path / f"{name}.csv") for name in files], tmp_path / "out.csv"
        assert main(["fuse-tracks", *paths, "-o", str(output), *map(str, flags)]) == status
        assert output.exists() == (status == 0)
        return list(csv.DictReader(output.read_text().splitlines())) if status == 0 else []

    return run


def test_two_tables_fuse_and_name_their_sources(fuse):
    time = "1700000000.000000001"
    [row] = fuse(lidar=table(f"{time},7,10,0,0,2,1"), camera=table(f"{time},12,10.4,0,0,2,1"))
    assert (row["time"], row["sources"], row["vx"]) == (time, "camera:12;lidar:7", "")
    assert float(row["x"]) == pytest.approx(10.2)


def test_full_sizes_and_a_radar_without_shape(fuse):
    boxes = "time,x,y,yaw,length,width,sd_x,sd_y,sd_yaw,var_length,var_width\n"
    boxes += "0,20,0,0,12,2.5,.1,.1,.1,.16,.04"
    [row] = fuse(lidar=boxes, radar="time,track_id,x,y,var_x,var_y\n0,1,14,0,0.1,0.1")
    assert [float(row[name]) for name in ("half_length", "var_half_length")] == pytest.approx(
        [6, 0.04], rel=1e-3
    )


def test_a_sensor_without_rows_at_its_turn_saw_nothing(fuse):
    a = table(*(f"{i / 10},1,0,0,0,2,1" for i in range(8)))
    rows = fuse(a=a, b=table(*(f"{i / 10},{i // 6},30,0,0,2,1" for i in (0, 1, 2, 6))))
    assert [row["time"] for row in rows if row["sources"][0] == "b"] == ["0.0", "0.1", "0.2", "0.6"]


@pytest.mark.parametrize(
    "row", ["0,2,nan,0,0,2,1", "0,2,9,0,nan,2,1", "0,2,9,0,0,-2,1", "0,2,9,0,0,,"]
)
def test_a_bad_row_is_counted_or_fatal(fuse, capsys, row):
    files = {"a": table("0,1,0,0,0,2,1", row), "b": table()}
    fuse("--strict", status=2, **files)
    assert "a.csv, line 3" in capsys.readouterr().err
    assert len(fuse(**files)) == 1 and "1 ×" in capsys.readouterr().err


def test_single_rows_at_different_times_are_fused(fuse):
    rows = fuse(a=table("0,x;y,0,0,0,2,1"), b=table("0.05,1,0,0,0,2,1"))
    assert [row["sources"] for row in rows] == ["a:x,y", "a:x,y;b:1"]


def test_no_rows_give_a_header(fuse):
    assert fuse(a=table(), b=table()) == []


def test_a_parameter_file_supplies_noise_and_corrections(fuse, tmp_path, capsys):
    bare, path = "time,track_id,x,y\n0,1,10,0\n", tmp_path / "p.yaml"
    fuse(status=2, a=bare, b=table())
    assert "variance is zero" in capsys.readouterr().err
    path.write_text(
        "/**:\n  ros__parameters:\n    a: {position_sd: 0.5, correction_x: 1, time_offset: 2}"
    )
    [row] = fuse("--params-file", path, a=bare, b=table())
    assert (row["time"], float(row["x"]), float(row["var_x"])) == ("2.0", 11, 0.25)
    assert not capsys.readouterr().err


def test_times_may_be_negative_zero_and_far_apart(fuse):
    times = ["-7.5", "0.0", "0.1", "400000.0", "1700000000.0"]
    lists = table(*(f"{time},1,20,2,0,2,0.8" for time in times))
    assert [row["time"] for row in fuse("--strict", a=lists, b=lists)] == times


def test_kitti_text_files(fuse):
    line = "0 3 Car 0 0 0 1 1 9 9 1.5 1.6 4.0 -2.0 1.6 20.0 -1.5708\n"
    [row] = fuse(labels=line, b=table("0,1,20,2,0,2,0.8"))
    assert row["sources"] == "b:1;labels:3" and row["label"] == "car"


def test_tables_round_trip(tmp_path):
    flags = [255 & ~t.AXIS_UNKNOWN & ~t.SIZE_UNKNOWN, 0]
    given = tracks(
        [1, 2, 3, 4, 5, 6, 7, 8], [0, 0, 0, 2, 1, 0, 0, 0], flags=flags, ids=["=1+1", "b"]
    )
    given.covariance[1, 5:, 5:] = 0
    given.sources = [(t.Contribution("a", "x:1", 5),), ()]
    write_tracks(tmp_path / "t.csv", [(5, given)])
    [(stamp, read)] = read_tracks(tmp_path / "t.csv", with_sources=True)
    assert (stamp, read.sources) == (5, given.sources)
    for name in ("ids", "mean", "covariance", "flags"):
        assert np.array_equal(getattr(read, name), getattr(given, name))


def test_real_traffic_beats_the_lidar(shared_data, tmp_path):
    scene, output, health = (
        shared_data / "tracks" / "kitti-0001",
        tmp_path / "f.csv",
        tmp_path / "h.json",
    )
    inputs = [str(scene / "lidar.csv"), str(scene / "camera.csv")]
    assert main(["fuse-tracks", *inputs, "-o", str(output), "--health", str(health)]) == 0
    scores = score_files(output, scene / "truth.csv")
    assert scores["gospa"] < 1.55 and scores["id_switches"] <= 5 and 0.9 < scores["coverage"] < 0.99
    camera = json.loads(health.read_text())["sensors"]["camera"]
    assert set(camera["correction"]) == {"x", "y", "yaw", "time"} and not camera["alarm"]
