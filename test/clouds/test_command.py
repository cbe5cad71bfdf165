import csv

import numpy as np
import pytest

from fusion_nodes.cli.main import main
from fusion_nodes.report.pose_scores import read_poses, score_poses
from fusion_nodes.simulation import scans
from test.clouds import saving
from test.clouds.scenes import is_near, scan


def run(*words):
    return main(list(map(str, words)))


def to_poses(folder, *words):
    assert run("pair-clouds", *words, "-o", folder / "pairings.csv") == 0
    assert run("estimate-pose", folder / "pairings.csv", "-o", folder / "poses.csv") == 0
    return read_poses(folder / "poses.csv")


def save(folder, model, scene, unit=1.0):
    points, truth = scan(scene)
    (folder / "part.stl").write_bytes(saving.binary_stl(model.triangles * unit))
    (folder / "scene.pcd").write_bytes(saving.pcd(points.reshape(-1, 3)))
    return (folder / "part.stl", folder / "scene.pcd"), truth


def test_from_an_stl_and_an_organised_cloud_to_a_pose(tmp_path, capsys):
    files, truth = save(tmp_path, scans.machined_part(), scans.machined_part(), unit=1000)
    assert run("pair-clouds", *files, "-o", tmp_path / "pairings.csv") == 2
    assert "millimetres" in capsys.readouterr().err and not (tmp_path / "pairings.csv").exists()
    poses = to_poses(tmp_path, *files, "--model-scale", 0.001, "--time", "1700000000.25")
    row = poses[1_700_000_000_250_000_000, "part"]
    assert is_near(row.scene_from_model, truth) and (row.free, row.rivals) == ((0, 0), 0)
    assert "NaN" in capsys.readouterr().err


def test_the_matchers_rivals_reach_the_pose_table(tmp_path):
    box = scans.block(scans.MACHINED_SIZE)
    files, truth = save(tmp_path, box, box)
    last = [f"{value:.6f}" for value in (*truth.translation, *truth.quaternion_xyzw)]
    (row,) = to_poses(tmp_path, *files, "--last-pose", *last).values()
    assert row.rivals == 3 and is_near(row.scene_from_model, truth)


def test_an_absent_object_gives_a_header_and_a_reason(tmp_path, capsys):
    files, _ = save(tmp_path, scans.machined_part(), scans.disc(0.03, 0.05))
    assert not to_poses(tmp_path, *files)
    assert "part: not found" in capsys.readouterr().err
    assert len(list(csv.reader((tmp_path / "pairings.csv").read_text().splitlines()))) == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--strict"], "NaN"),
        (["--crop-box", 0, 0, 0, 1, 1], "6 values"),
        (["--crop-box", 1, 1, 1, 0, 0, 0], "least x, y and z"),
        (["--time", "noon"], "--time"),
        (["--scene-scale", "nan"], "--scene-scale"),
        (["--last-pose", *np.zeros(7)], "quaternion"),
    ],
)
def test_bad_usage_is_one_line(tmp_path, capsys, flags, cause):
    files, _ = save(tmp_path, scans.machined_part(), scans.machined_part())
    assert run("pair-clouds", *files, "-o", tmp_path / "pairings.csv", *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    "name", ["cabinet_001_004", "cabinet_025_028", "desk_142_368", "desk_364_199", "lidar_pair"]
)
def test_real_scans_are_matched_with_no_first_guess(tmp_path, shared_data, name):
    folder = shared_data / "pose" / name
    to_poses(tmp_path, folder / "model.ply", folder / "scene.ply")
    assert (
        score_poses(tmp_path / "poses.csv", folder / "truth.csv", folder / "pairings.csv")["passed"]
        == 1
    )
