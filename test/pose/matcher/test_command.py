import csv
import re

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.pose_table import read_poses
from fusion_nodes.pose.scores import score_poses
from fusion_nodes.pose.simulation import scans
from test.pose.io import saving
from test.pose.matcher.scenes import is_near, scan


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


def test_the_nodes_parameter_file_serves(tmp_path):
    files, truth = save(tmp_path, scans.machined_part(), scans.machined_part(), unit=1000)
    (tmp_path / "p.yaml").write_text("/patch_matcher:\n  ros__parameters: {model_scale: 0.001}")
    (row,) = to_poses(tmp_path, *files, "--params-file", tmp_path / "p.yaml").values()
    assert is_near(row.scene_from_model, truth)


def test_from_an_stl_and_an_organised_cloud_to_a_pose(tmp_path, capsys):
    files, truth = save(tmp_path, scans.machined_part(), scans.machined_part(), unit=1000)
    assert run("pair-clouds", *files, "-o", tmp_path / "pairings.csv") == 2
    assert "millimetres" in capsys.readouterr().err and not (tmp_path / "pairings.csv").exists()
    poses = to_poses(tmp_path, *files, "--model-scale", 0.001, "--time", "1700000000.25")
    row = poses[1_700_000_000_250_000_000, "part"]
    assert is_near(row.scene_from_model, truth) and (row.free, row.rivals) == ((0, 0), 0)
    assert "NaN" in capsys.readouterr().err


def test_the_last_pose_picks_among_a_boxs_equal_poses_and_may_have_exponents(tmp_path):
    box = scans.block(scans.MACHINED_SIZE)
    files, truth = save(tmp_path, box, box)
    for pose in (truth, truth @ Transform.planar(0, 0, np.pi)):
        last = [f"{value:.6e}" for value in (*pose.translation - 1.5e-5, *pose.quaternion_xyzw)]
        (row,) = to_poses(tmp_path, *files, "--last-pose", *last).values()
        assert last[0].startswith("-") and not row.rivals and is_near(row.scene_from_model, pose)


def test_an_absent_object_gives_a_header_and_a_reason(tmp_path, capsys):
    files, _ = save(tmp_path, scans.machined_part(), scans.disc(0.03, 0.05))
    assert not to_poses(tmp_path, *files)
    assert re.search("part: not found.*viewpoint", capsys.readouterr().err)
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
