import json

import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.measures import measures_of

TRACK_TRUTH = "time,track_id,x,y,yaw,half_length,half_width\n1700000000.1,a,0,0,0,2,1\n"
POSITION_TRUTH = "time,track_id,x,y,z\n0,a,0,0,0\n0.04,a,0,0,0\n"
POSE_TRUTH = "time,x,y,z,qx,qy,qz,qw\n0,0,0,0,0,0,0,1\n"


@pytest.fixture
def evaluate(tmp_path, capsys):
    def run(estimate, truth, *flags):
        paths = tmp_path / "estimate.csv", tmp_path / "truth.csv"
        for path, text in zip(paths, (estimate, truth), strict=True):
            path.write_text(text)
        return main(["evaluate", *map(str, paths), *flags]), *capsys.readouterr()

    return run


def test_full_sizes_and_standard_deviations_are_understood(evaluate):
    header = "time,track_id,x,y,yaw,length,width,sd_x,sd_y,sd_yaw,sd_length,var_width\n"
    _, out, _ = evaluate(header + "1700000000.1,7,0,0,0,4.4,2,1,1,1,0.2,1\n", TRACK_TRUTH, "--json")
    scores = json.loads(out)
    assert (scores["kind"], scores["gospa"], scores["nees"]) == pytest.approx(("tracks", 0.2, 4))


def test_text_gives_units_and_says_what_cannot_be_told(evaluate):
    status, out, _ = evaluate("time,x,y,z\n0,0.1,0,0\n", POSITION_TRUTH)
    lines = {" ".join(line.split()) for line in out.splitlines()}
    assert status == 0
    assert {"Answered 50.0%", "Position error, RMS 10 cm", "Changes of id n/a"} <= lines


@pytest.mark.parametrize("truth", ["time,track_id,x,y\n0,a,0,0", "time,track_id,x,y,z\n0,a,0,0,1"])
def test_truth_as_points_is_scored_by_centres(evaluate, truth):
    estimate = "time,track_id,x,y,yaw,half_length,half_width\n0,7,0.3,0.4,1,9,2\n0,8,99,0,0,1,1\n"
    scores = json.loads(evaluate(estimate, truth, "--json")[1])
    assert (scores["rms_gw"], scores["false"], scores["idf1"]) == pytest.approx((0.5, 1, 2 / 3))
    scores = json.loads(evaluate(estimate, truth, "--json", "--ignore-beyond", "50")[1])
    assert (scores["false"], scores["idf1"], scores["hota"]) == pytest.approx((0, 1, 15 / 19))


def test_poses_are_told_by_their_quaternion(evaluate):
    estimate = POSE_TRUTH.replace("\n0,0,", "\n0,0.02,")
    assert json.loads(evaluate(estimate, POSE_TRUTH, "--json")[1])["passed"] == 1
    assert (
        json.loads(evaluate(estimate, POSE_TRUTH, "--json", "--cutoff", "0.01")[1])["passed"] == 0
    )


@pytest.mark.parametrize("truth", [TRACK_TRUTH, POSITION_TRUTH, POSE_TRUTH])
def test_a_header_alone_is_scored_with_a_hint(evaluate, truth):
    status, out, err = evaluate(truth.splitlines()[0] + "\n", truth, "--json")
    assert (status, json.loads(out)["coverage"]) == (0, None)
    assert "no row at any time" in err


@pytest.mark.parametrize("row", ["0.04,nan,0,0,1,1,1", "0.04,0,0,0,-1,1,1", "0.04,0,0,0,0,0,0"])
def test_a_bad_row_costs_that_row_or_with_strict_the_run(evaluate, row):
    estimate = f"time,x,y,z,var_x,var_y,var_z\n0,0,0,0,1,1,1\n{row}\n"
    status, out, err = evaluate(estimate, POSITION_TRUTH, "--json")
    assert (status, json.loads(out)["answered"]) == (0, 0.5)
    assert "line 3" in err
    assert evaluate(estimate, POSITION_TRUTH, "--strict")[:2] == (2, "")


@pytest.mark.parametrize(
    ("estimate", "truth", "cause"),
    [
        (POSITION_TRUTH, TRACK_TRUTH, "holds tracks"),
        ("time,u,v\n0,1,2\n", TRACK_TRUTH, "no table of tracks"),
        (POSITION_TRUTH, "time,x,y,z\n", "no rows"),
        ("time,x,y,half_length\n0,0,0,1\n", TRACK_TRUTH, "lacks the columns yaw"),
    ],
)
def test_unusable_tables_get_one_line(evaluate, estimate, truth, cause):
    status, out, err = evaluate(estimate, truth)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize("truth", [TRACK_TRUTH, POSITION_TRUTH, POSE_TRUTH])
def test_every_score_has_a_name_a_unit_and_a_meaning(evaluate, truth):
    scores = json.loads(evaluate(truth, truth, "--json")[1])
    measures = measures_of(scores)
    assert set(measures) == set(scores) - {"kind"}
    assert all(all(measure) for measure in measures.values())


def test_fused_points_score_as_the_points_that_went_in(evaluate, tmp_path):
    points = "time,track_id,x,y,sd_x,sd_y\n1700000000.1,7,0.3,0.4,1,1\n"
    (tmp_path / "radar.csv").write_text(points)
    assert main(["fuse-tracks", str(tmp_path / "radar.csv"), "-o", str(tmp_path / "f.csv")]) == 0
    for estimate in (points, (tmp_path / "f.csv").read_text()):
        assert json.loads(evaluate(estimate, TRACK_TRUTH, "--json")[1])["gospa"] == pytest.approx(
            0.5
        )
