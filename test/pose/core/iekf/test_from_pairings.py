import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation, log_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.iekf.from_pairings import MAX_FILTERED, filter_pose
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    DIRECTION,
    LINE,
    PLANE,
    POINT,
    Pairings,
    Patches,
)

X, Y, Z = AXES = np.eye(3)
POSE = Transform(exp_rotation([1.0, -2.0, 0.5]), np.array([0.3, -0.2, 1.5]))
STILL = Transform.identity()


def seen(model, pose=POSE, signs=1.0, kinds=None):
    directions = model.directions @ pose.rotation.T * np.reshape(signs, (-1, 1))
    kinds = model.kinds if kinds is None else kinds
    noise = {"sd_position": 0.001, "sd_direction": 0.01}
    return Pairings.of(model, Patches.of(kinds, pose.apply(model.points), directions, **noise))


def error(estimate, truth=POSE):
    turn = log_rotation(truth.rotation @ estimate.rotation.T)
    return np.r_[truth.translation - estimate.translation, turn]


def test_covariance_is_about_the_scenes_axes():
    turn = exp_rotation(np.pi / 2 * Z)
    noise = {"sd_position": [0.001, 0.002, 0.003], "sd_direction": [0.01, 0.02, 0.02]}
    scene = Patches.of(PLANE, 0 * AXES, turn.T, **noise)
    _, covariance = filter_pose(Pairings.of(Patches.of(PLANE, 0 * AXES, AXES), scene))
    np.testing.assert_allclose(1e6 * np.diag(covariance), [4, 1, 9, 80, 200, 80], rtol=0.005)


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (1, 1, -1), (1, -1, -1)])
def test_axes_may_come_with_either_sign(signs):
    model = Patches.of([PLANE, CYLINDER, CYLINDER], [0.1 * Z, 0.1 * X, 0.1 * Y], [Z, Z, Z])
    np.testing.assert_allclose(error(filter_pose(seen(model, signs=signs))[0]), 0, atol=1e-6)


def test_three_points_need_no_directions():
    pose, _ = filter_pose(seen(Patches.of(POINT, 0.1 * AXES)))
    np.testing.assert_allclose(error(pose), 0, atol=1e-6)


def test_directions_alone_leave_the_translation_free():
    pose, covariance = filter_pose(seen(Patches.of(DIRECTION, 0 * AXES, AXES)))
    np.testing.assert_allclose(error(pose)[3:], 0, atol=1e-9)
    assert np.diag(covariance)[:3].min() >= 1e4


@pytest.mark.parametrize(("tilt", "sd"), [(0.0, 0.001), (0.01, 0.022)])
@pytest.mark.parametrize("kind", [POINT, LINE])
def test_a_corner_or_an_edge_on_the_table_fixes_the_height(kind, tilt, sd):
    sides = seen(Patches.of(PLANE, 0.1 * AXES[:2], AXES[:2]), STILL)
    table = Patches.of(PLANE, [2, 1, 0.7], Z, sd_position=0.001, sd_direction=tilt)
    resting = Pairings.of(Patches.of(kind, [0, 0, -0.1], X * (kind == LINE)), table, known=True)
    pose, covariance = filter_pose(Pairings.concatenate([sides, resting]))
    assert pose.translation[2] == pytest.approx(0.8, abs=0.003)
    assert sd * 0.9 < np.sqrt(covariance[2, 2]) < 2 * sd


def test_an_outline_and_a_length_bound_the_slide():
    outline = np.array([[3, 1, 0], [-3, 1, 0], [-3, -1, 0], [3, -1, 0]]) / 100
    _, covariance = filter_pose(seen(Patches.of(PLANE, 0 * Z, Z, outlines=[outline]), STILL))
    np.testing.assert_allclose(1e6 * np.diag(covariance)[:3], [1801, 201, 1], rtol=1e-3)
    _, covariance = filter_pose(seen(Patches.of(CYLINDER, 0 * Z, Z, half_lengths=0.05), STILL))
    np.testing.assert_allclose(1e6 * np.diag(covariance)[:3], [1, 1, 2501], rtol=1e-3)


def test_far_origins_cost_no_accuracy():
    shifted = Transform(np.eye(3), 0.01 * X)
    model = Patches.of(PLANE, 0.1 * AXES + [5e5, 5e6, 0], AXES)
    np.testing.assert_allclose(error(filter_pose(seen(model, shifted))[0], shifted), 0, atol=1e-4)


def test_covariance_is_honest_while_the_slide_is_small():
    random, model, nees = np.random.default_rng(0), Patches.of(PLANE, 0.1 * AXES + 1, AXES), []
    for _ in range(150):
        slides = random.normal(0, 0.02, (3, 3)) * (1 - AXES)
        points = random.normal(POSE.apply(model.points + slides), 0.001)
        normals = random.normal(POSE.rotation.T, 0.01)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        scene = Patches.of(PLANE, points, normals, sd_position=0.001, sd_direction=0.01)
        pose, covariance = filter_pose(Pairings.of(model, scene, 0.02**2))
        nees.append(squared_mahalanobis(error(pose), covariance))
    assert np.mean(nees) == pytest.approx(6, abs=0.8)


def test_too_many_pairings_are_refused():
    with pytest.raises(InputError, match="use method batch"):
        filter_pose(seen(Patches.of(POINT, np.zeros((MAX_FILTERED + 1, 3)))))
