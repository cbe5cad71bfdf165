import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.core.patches import CYLINDER, PLANE, Pairings, Patches
from fusion_nodes.pose.core.result import FREE_VARIANCE
from fusion_nodes.pose.core.uncertainty import free_twists, moved_to
from fusion_nodes.pose.io.pose_table import PoseRow
from fusion_nodes.pose.scores import (
    ScoredPatches,
    error_at_patches,
    error_in_fixed_directions,
    score_poses,
)
from fusion_nodes.pose.simulation.parts import simulate_part
from test.pose.helpers import INDEPENDENT

POINT = np.array([0.2, 0.1, 0.0])
UP = np.array([0.0, 0.0, 1.0])


def row_for(kind):
    """The estimate from one upright patch off the origin, seen at the identity."""
    patches = [
        Patches.of(kind, POINT, UP, sd_position=sd, sd_direction=10 * sd) for sd in (0, 1e-3)
    ]
    estimate = estimate_pose(Pairings.of(*patches), INDEPENDENT)
    free = estimate.free_translations, estimate.free_rotations
    # Without the reach of rivals and circles, so that the expected values are plain.
    twists = free_twists(estimate.free_motions, estimate.centre)
    linear = estimate.fixed_covariance + FREE_VARIANCE * twists @ twists.T
    covariance = moved_to(linear, estimate.pose.translation - estimate.centre)
    return PoseRow(estimate.pose, covariance, free, centre=estimate.centre)


def about_the_patch(rotation_vector, shift):
    rotation = exp_rotation(rotation_vector)
    return Transform(rotation, POINT - rotation @ POINT + shift)


@pytest.mark.parametrize(
    ("kind", "free_slide", "fixed_shift"),
    [(PLANE, [0.5, -0.3, 0], [0, 0, 0.003]), (CYLINDER, [0, 0, 0.5], [0.003, 0, 0])],
)
def test_free_motions_cost_nothing_and_fixed_ones_count(kind, free_slide, fixed_shift):
    row = row_for(kind)
    patches = ScoredPatches(
        np.array(["plane" if kind == PLANE else "cylinder"]),
        POINT[None],
        UP[None],
        np.array([1e-3]),
        np.array([1e-2]),
    )
    free = about_the_patch(2.0 * UP, np.add(free_slide, fixed_shift))
    tilted = about_the_patch([0.02, 0, 0], np.zeros(3))
    for motion, expected in ((free, (0.003, 0, 9)), (tilted, (0, 0.02, 4))):
        truth = motion @ row.scene_from_model
        errors = (
            error_in_fixed_directions(row, truth),
            error_at_patches(row.scene_from_model, truth, patches, row.free),
        )
        for error in errors:
            assert (error.displacement, error.tilt) == pytest.approx(expected[:2], abs=1e-6)
            assert error.chi_square == pytest.approx(expected[2], rel=0.02)
            assert error.degrees == 6 - sum(row.free)


def test_an_upside_down_plane_does_not_pass():
    row = row_for(PLANE)
    truth = about_the_patch([np.pi, 0, 0], np.zeros(3)) @ row.scene_from_model
    assert error_in_fixed_directions(row, truth).tilt == pytest.approx(np.pi)


def test_the_simulated_parts_pairings_are_honest():
    inside = []
    for view, truth in simulate_part(20.0):
        estimate = estimate_pose(view.pairings)
        inside.append(
            error_in_fixed_directions(
                PoseRow(estimate.pose, estimate.covariance), truth
            ).inside_bound
        )
    assert 0.91 <= np.mean(inside) <= 0.99


def test_rows_are_matched_by_time_and_object(tmp_path):
    header = "time,object,x,y,z,qx,qy,qz,qw\n"
    (tmp_path / "truth.csv").write_text(
        header + "1,a,0,0,0,0,0,0,1\n1,b,1,0,0,0,0,0,1\n2,a,0,0,0,0,0,0,1\n"
    )
    (tmp_path / "poses.csv").write_text(
        header + "1.0000002,b,1.1,0,0,0,0,0,1\n1,a,0,0,0,0,0,0,-1\n3,a,0,0,0,0,0,0,1\n"
    )
    scores = score_poses(tmp_path / "poses.csv", tmp_path / "truth.csv")
    assert [scores[name] for name in ("poses", "answered", "unmatched", "passed")] == [3, 2, 1, 1]
    assert scores["median_displacement"] == pytest.approx(0.05) and scores["coverage"] is None


def test_the_data_sets_own_baseline_is_reproduced(tmp_path, shared_data):
    folder = shared_data / "pose" / "cabinet_series"
    assert (
        main(["estimate-pose", str(folder / "pairings.csv"), "-o", str(tmp_path / "poses.csv")])
        == 0
    )
    scores = score_poses(tmp_path / "poses.csv", folder / "truth.csv", folder / "pairings.csv")
    assert (scores["passed"], scores["inside_bound"]) == (26, 11)
    assert scores["median_displacement"] == pytest.approx(0.0113, abs=3e-4)
    assert np.degrees(scores["median_tilt"]) == pytest.approx(0.87, abs=0.03)
