"""`estimate-pose` and its tables."""

import csv
import dataclasses
import json

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.files import text_file
from fusion_nodes.pose import CYLINDER, DIRECTION, PLANE, POINT, Pairings, View
from fusion_nodes.pose.io.pairing_table import read_pairings, write_pairings
from fusion_nodes.pose.scores import score_poses
from fusion_nodes.pose.simulation.pairings import jittered, observe, random_patches, random_pose

HEADER = (
    "time,kind,model_x,model_y,model_z,model_nx,model_ny,model_nz,"
    "scene_x,scene_y,scene_z,scene_nx,scene_ny,scene_nz,sd_position,sd_direction\n"
)
BOX = [
    "1.5,plane,0.1,0,0,1,0,0,1.1,0,0,1,0,0,0.001,0.01\n",
    "1.5,plane,0,0.1,0,0,1,0,1,0.1,0,0,1,0,0.001,0.01\n",
    "1.5,plane,0,0,0.1,0,0,1,1,0,0.1,0,0,1,0.001,0.01\n",
]


@pytest.fixture
def estimate(tmp_path, capsys):
    def run(text, *flags):
        (tmp_path / "in.csv").write_text(text)
        output = tmp_path / "out.csv"
        status = main(["estimate-pose", str(tmp_path / "in.csv"), "-o", str(output), *flags])
        rows = list(csv.DictReader(output.read_text().splitlines())) if output.exists() else None
        return status, rows, capsys.readouterr().err

    return run


@pytest.mark.parametrize("method", ["batch", "iekf"])
def test_a_partly_fixed_pose_gives_a_row(estimate, method):
    status, (row,), _ = estimate(HEADER + "".join(BOX[:2]), "--method", method)
    assert (status, row["time"], row["free_motions"]) == (0, "1.5", "slides along (0, 0, 1)")
    assert float(row["x"]) == pytest.approx(1)
    assert float(row["var_z"]) >= 1e4


def test_a_flag_overrides_the_parameter_file(estimate, tmp_path):
    path = tmp_path / "p.yaml"
    path.write_text("/**:\n  ros__parameters: {floor_position: 0.5, pairings: {time_offset: -2}}")
    for flags, sd in (((), 0.5), (("--floor-position", "0.25"), 0.25)):
        _, (row,), _ = estimate(HEADER + "".join(BOX), "--params-file", str(path), *flags)
        assert (row["time"], float(row["var_x"]) ** 0.5) == ("-0.5", pytest.approx(sd, rel=0.01))
    path.write_text("/track_fuser:\n  ros__parameters: {gate: 9.0}")
    status, _, said = estimate(HEADER + "".join(BOX), "--params-file", str(path))
    assert status == 2 and "none for pose_estimator" in said


def test_priors_count_only_in_a_table_that_is_said_to_be_in_their_frame(estimate):
    text = "time,object,model_id,scene_x,scene_y,scene_z,scene_nx,scene_ny,scene_nz,sd_position,"
    text += "sd_direction\n1,can,side,0.2,0,0.9,0,0,1,0.001,0.01\n"
    model = "--model", "package://fusion_nodes/config/models/workbench.yaml"
    for flags in ((), ("--frame", "camera")):
        _, (row,), said = estimate(text, *model, *flags)
        assert row["free_translations"] == "1" and "'bench' are left out" in said
    _, (row,), said = estimate(text, *model, "--frame", "bench")
    assert (row["status"], float(row["z"])) == ("fixed", pytest.approx(0, abs=1e-3))


def test_a_bad_row_is_counted_or_fatal(estimate):
    text = HEADER + BOX[0].replace("0.001", "0") + "".join(BOX) + BOX[0].replace("plane", "cone")
    status, rows, _ = estimate(text, "--strict")
    assert (status, rows) == (2, None)
    status, (row,), errors = estimate(text)
    assert (status, row["inliers"]) == (0, "3")
    assert "line 2" in errors
    assert "line 6" in errors


def test_no_pose_gives_a_header_and_a_reason(estimate):
    status, rows, errors = estimate(HEADER + "".join(BOX).replace("0,0,1,0.001", "0,0,-1,0.001"))
    assert (status, rows) == (0, [])
    assert "mirror" in errors
    assert estimate(HEADER)[:2] == (0, [])


def test_points_need_no_direction_columns(estimate):
    text = "time,kind,model_x,model_y,model_z,scene_x,scene_y,scene_z,sd_position\n"
    _, (row,), _ = estimate(text + "0,point,0,0,0,0,0,1,0.01\n0,Point,1,0,0,1,0,1,0.01\n")
    assert (float(row["z"]), row["free_rotations"]) == (pytest.approx(1), "1")


def test_named_patches_need_no_model_columns(estimate):
    text = "time,model_id,scene_x,scene_y,scene_z,scene_nx,scene_ny,scene_nz\n"
    text += "0,top,0,0,1,0,0,1\n0,tpo,0,0,1,0,0,1\n"
    noise = ("--sd-position", "0.001", "--sd-direction", "0.01")
    assert estimate(text, *noise)[0] == 2
    _, (row,), errors = estimate(
        text, *noise, "--model", "package://fusion_nodes/config/models/part.yaml"
    )
    assert (row["object"], row["free_translations"]) == ("part", "2")
    assert "no id tpo; did you mean top?" in errors


def test_health_file(estimate, tmp_path):
    estimate(HEADER + "".join(BOX), "--health", str(tmp_path / "health.json"))
    health = json.loads((tmp_path / "health.json").read_text())["sensors"]["in"]
    assert (health["alarm"], health["honesty"]["position"]) == (False, None)


def test_tables_keep_every_field(tmp_path):
    rng = np.random.default_rng(0)
    model = random_patches([PLANE, CYLINDER, POINT, DIRECTION], rng)
    roots = rng.normal(size=(4, 6, 6))
    scene = dataclasses.replace(
        observe(model, random_pose(rng), rng).scene,
        kinds=np.array([PLANE, CYLINDER, PLANE, DIRECTION]),
        covariances=roots @ roots.swapaxes(1, 2),
        radii=np.array([0, 0.02, 0, 0]),
        concave=np.array([False, True, False, False]),
    )
    given = Pairings.of(jittered(model, rng, 0.002, 0.02), scene, [0.01, 0, 0, 0], [0, 0, 1, 1])
    write_pairings(tmp_path / "p.csv", [View(1_700_000_000_000_000_001, "=1+1", given)])
    (view,) = read_pairings(tmp_path / "p.csv")
    assert (view.stamp, view.object) == (1_700_000_000_000_000_001, "=1+1")
    for side in ("model", "scene"):
        written, read = getattr(given, side), getattr(view.pairings, side)
        for field in ("kinds", "directions", "covariances", "radii", "concave"):
            np.testing.assert_allclose(getattr(read, field), getattr(written, field))
        np.testing.assert_allclose(read.points[:3], written.points[:3])
    np.testing.assert_allclose(view.pairings.slide_variances, given.slide_variances)
    assert view.pairings.alternatives.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("table", ["pairings.csv", "pairings_wrong30.csv"])
def test_the_real_series(shared_data, tmp_path, table):
    passed = counts_right = inside = 0
    for folder in sorted((shared_data / "pose").glob("*_series")):
        assert main(["estimate-pose", str(folder / table), "-o", str(tmp_path / "poses.csv")]) == 0
        scores = score_poses(tmp_path / "poses.csv", folder / "truth.csv", folder / "pairings.csv")
        passed += scores["passed"]
        inside += scores["coverage"] * scores["answered"]
        counts_right += scores["free_counts_right"]
    assert passed == 65
    assert inside >= 0.9 * 65
    assert counts_right >= 64


def test_a_table_in_batches_gives_the_same_poses_and_health(estimate, tmp_path, monkeypatch):
    rows = [
        f"{name},{time},{row.partition(',')[2]}"
        for time in range(30)
        for name in "ba"
        for row in BOX
    ]
    results, health = [], tmp_path / "health.json"
    for size in (10**6, 1000):
        monkeypatch.setattr(text_file, "PIECE_BYTES", size)
        _, poses, _ = estimate("object," + HEADER + "".join(rows[::-1]), "--health", str(health))
        results.append((poses, json.loads(health.read_text())["sensors"]["in"]))
    assert results[0] == results[1]
    assert ([row["object"] for row in poses], results[1][1]["views"]) == (["a", "b"] * 30, 60)
