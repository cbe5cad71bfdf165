"""The batch solver on right pairings: known answers, laws, an oracle, and honest covariances."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.optimize import least_squares

from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation, log_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import (
    CYLINDER,
    LINE,
    PLANE,
    POINT,
    Pairings,
    Patches,
    PoseParameters,
    estimate_pose,
)
from fusion_nodes.pose.core.result import AMBIGUOUS, FIXED, INLIER, PARTIAL, UNCHECKED
from fusion_nodes.pose.core.solver.constraints import states_of, tangents_of
from fusion_nodes.pose.core.uncertainty import free_twists, second_order_moment
from fusion_nodes.pose.simulation.pairings import (
    ARRANGEMENTS,
    faces,
    jittered,
    observe,
    patches_of,
    pose_error,
    random_patches,
    random_pose,
    slid,
)
from test.pose.helpers import (
    BOX,
    CUBE,
    IDENTITY,
    INDEPENDENT,
    ORIGIN,
    X,
    Y,
    Z,
    assert_honest,
    assert_pose,
    exactly,
    mentions,
    with_scene,
)

MIXED = [PLANE] * 3 + [CYLINDER] * 2 + [POINT] * 2


def test_tangents_match_finite_differences():
    pose = random_pose(np.random.default_rng(0))

    def state(motion):
        turn = exp_rotation(motion[3:])
        return states_of(turn @ pose.rotation, turn @ pose.translation + motion[:3])

    numeric = np.stack([(state(step) - state(-step)) / 2e-6 for step in 1e-6 * np.eye(6)], axis=1)
    analytic = tangents_of(pose.rotation, pose.translation)[:, :6]
    np.testing.assert_allclose(analytic, numeric, atol=1e-8)


def test_pose_and_covariance_match_scipy():
    rng = np.random.default_rng(1)
    truth = random_pose(rng)
    pairings = observe(faces(*rng.normal(size=(8, 3))), truth, rng)
    model, scene = pairings.model, pairings.scene
    estimate = estimate_pose(pairings, INDEPENDENT)

    def residuals(x):
        rotation = exp_rotation(x[3:]) @ truth.rotation
        normals = model.directions @ rotation.T
        heights = ((scene.points - x[:3] - model.points @ rotation.T) * normals).sum(axis=1)
        return np.concatenate([heights / 0.001, (scene.directions - normals).ravel() / 0.01])

    oracle = least_squares(residuals, [*truth.translation, 0, 0, 0], xtol=1e-14, ftol=1e-14)
    expected = Transform(exp_rotation(oracle.x[3:]) @ truth.rotation, oracle.x[:3])
    assert_pose(estimate.pose, expected, atol=1e-5)
    covariance = np.linalg.inv(oracle.jac.T @ oracle.jac)
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.testing.assert_allclose(estimate.covariance / scale, covariance / scale, atol=0.02)
    np.testing.assert_allclose(
        estimate.information @ estimate.centre_covariance, np.eye(6), atol=1e-9
    )


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_free_motions_and_second_solutions_under_noise(name):
    row, rng = ARRANGEMENTS[name], np.random.default_rng(2)
    for noisy_model in (False, True, True):
        truth = random_pose(rng)
        pairings = observe(row.model, truth, rng)
        if noisy_model:
            pairings = dataclasses.replace(pairings, model=jittered(row.model, rng, 0.0, 0.01))
        found = estimate_pose(pairings)
        assert (found.free_translations, found.free_rotations, len(found.rivals)) == (
            row.free_translations,
            row.free_rotations,
            row.rivals,
        )
        free = row.free_translations + row.free_rotations
        assert found.status == (AMBIGUOUS if row.rivals else PARTIAL if free else FIXED)
        twists = free_twists(found.free_motions, found.centre)
        assert np.abs(found.information @ twists).max(initial=0) < 1e-4
        assert np.linalg.eigvalsh(found.covariance)[0] > 0


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_free_motions_and_rivals_leave_the_patches_in_place(name):
    model, truth = ARRANGEMENTS[name].model, random_pose(np.random.default_rng(3))
    found = estimate_pose(exactly(model, truth))
    poses = [found.pose, *found.rivals]
    for motion in found.free_motions:
        turn = exp_rotation(2.0 * motion.direction * ("turns" in str(motion)))
        shift = motion.point - turn @ motion.point + motion.direction * ("slides" in str(motion))
        poses.append(Transform(turn, shift) @ found.pose)
    seen = model.transformed(truth)
    for pose in poses:
        placed = model.transformed(pose)
        cosines = (placed.directions * seen.directions).sum(axis=1)
        axes, directed = np.isin(model.kinds, (CYLINDER, LINE)), model.directions.any(axis=1)
        np.testing.assert_allclose(np.where(axes, abs(cosines), cosines)[directed], 1, atol=1e-8)
        apart = placed.points - seen.points
        heights = (apart * seen.directions).sum(axis=1)
        across = np.linalg.norm(apart - heights[:, None] * seen.directions, axis=1)
        assert np.abs(heights[model.kinds == PLANE]).max(initial=0) < 1e-5
        assert across[axes | ~directed].max(initial=0) < 1e-5


def test_free_motions_are_named():
    shaft = patches_of((CYLINDER, (0.2, 0, 0.5), Z))
    assert [str(motion) for motion in estimate_pose(exactly(shaft)).free_motions] == [
        "slides along (0, 0, 1)",
        "turns about the line through (0.2, 0, 0.5) along (0, 0, 1)",
    ]


@pytest.mark.parametrize("name", ["2 crossing planes", "2 skew cylinders", "plane and point"])
def test_answer_depends_neither_on_origin_nor_on_order(name):
    rng = np.random.default_rng(4)
    pairings = observe(ARRANGEMENTS[name].model, random_pose(rng), rng)
    scene_shift, model_shift = (Transform(np.eye(3), rng.normal(size=3) * 1e3) for _ in range(2))
    first = estimate_pose(pairings)
    second = estimate_pose(pairings.with_scene_in(scene_shift).with_model_in(model_shift)[::-1])
    assert_pose(scene_shift.inverse() @ second.pose @ model_shift, first.pose, atol=1e-6)
    np.testing.assert_allclose(second.information, first.information, rtol=1e-4, atol=1.0)


def test_a_precise_floor_does_not_hide_coarse_walls():
    covariances = exactly(BOX).scene.covariances.copy()
    covariances[:, :3, :3] = np.array([0.05, 0.05, 1e-5])[:, None, None] ** 2 * np.eye(3)
    assert estimate_pose(exactly(BOX, covariances=covariances)).status == FIXED


def test_faces_a_few_degrees_apart_fit_at_any_slide():
    model = patches_of((PLANE, 0.1 * Z, Z), (PLANE, -0.1 * Z, (0.04, 0, -1)))
    rng = np.random.default_rng(5)
    for _ in range(10):
        assert estimate_pose(observe(model, random_pose(rng), rng, 0.2)).inliers == 2


def test_unchecked_pairings_are_named():
    estimate = estimate_pose(exactly(CUBE[:5]))
    assert estimate.verdicts.tolist() == [INLIER, INLIER, UNCHECKED, INLIER, INLIER]
    assert mentions(estimate, "nothing checks")
    assert not estimate_pose(exactly(CUBE)).warnings


def simulated(sight, trials=150):
    rng = np.random.default_rng(6)
    truths = [random_pose(rng) for _ in range(trials)]
    return [(estimate_pose(sight(truth, rng), INDEPENDENT), truth) for truth in truths]


@pytest.mark.parametrize("slide", [0.05, 1.0])
def test_covariance_is_honest_however_far_patches_slide(slide):
    assert_honest(simulated(lambda truth, rng: observe(BOX, truth, rng, slide)))


def test_covariance_is_honest_with_a_noisy_model():
    def sight(truth, rng):
        model = random_patches(MIXED, rng)
        pairings = observe(model, truth, rng, 0.3)
        return dataclasses.replace(pairings, model=jittered(model, rng, 0.002, 0.02))

    assert_honest(simulated(sight))


def test_covariance_is_honest_with_full_scene_covariances():
    def sight(truth, rng):
        model = random_patches(MIXED, rng)
        seen = slid(model.transformed(truth), rng, 0.05)
        roots = rng.normal(size=(len(model), 6, 6)) * np.repeat([0.0005, 0.005], 3)[:, None]
        errors = np.einsum("nij,nj->ni", roots, rng.normal(size=(len(model), 6)))
        scene = dataclasses.replace(
            seen,
            points=seen.points + errors[:, :3],
            directions=seen.directions + errors[:, 3:],
            covariances=roots @ roots.swapaxes(1, 2),
        )
        return Pairings.of(model, scene)

    assert_honest(simulated(sight))


@pytest.mark.parametrize("model_sd", [0.0, 0.005])
def test_a_limited_slide_is_evidence(model_sd):
    def sight(truth, rng):
        pairings = observe(BOX[:2], truth, rng, 0.02)
        model = jittered(BOX[:2], rng, 0.0, model_sd)
        return Pairings.of(model, pairings.scene, slide_variances=0.02**2)

    assert_honest(simulated(sight))


@pytest.mark.parametrize("scene_is_larger", [False, True])
def test_covariance_is_honest_for_points_and_lines_in_planes(scene_is_larger):
    def sight(truth, rng):
        small = random_patches([PLANE] * 2 + [POINT] * 3 + [LINE] * 2 + [POINT], rng)
        normals = np.cross(small.directions + 0.0, rng.normal(size=(8, 3)))
        normals[:2], normals[[2, 3, 4, 7]] = small.directions[:2], rng.normal(size=(4, 3))
        large = patches_of(*zip([PLANE] * 7 + [LINE], small.points, normals, strict=True))
        sides = (small, slid(large, rng, 0.2))
        model, scene = sides if scene_is_larger else sides[::-1]
        return Pairings.of(model, jittered(scene.transformed(truth), rng, 0.001, 0.01))

    assert_honest(simulated(sight, 100))


def test_corners_on_planes_alone_give_the_pose():
    rng = np.random.default_rng(7)
    truth, corners = random_pose(rng), random_patches([POINT] * 10, rng)
    walls = patches_of(*zip([PLANE] * 10, corners.points, rng.normal(size=(10, 3)), strict=True))
    assert_pose(estimate_pose(exactly(corners, truth, walls)).pose, truth, atol=1e-5)


def test_five_corners_on_planes_leave_a_screw_free():
    rng = np.random.default_rng(8)
    corners = random_patches([POINT] * 5, rng)
    velocities = np.cross(Z, corners.points) + 0.05 * Z
    normals = np.cross(velocities, rng.normal(size=(5, 3)))
    walls = patches_of(*zip([PLANE] * 5, corners.points, normals, strict=True))
    (motion,) = estimate_pose(exactly(corners, scene=walls)).free_motions
    assert str(motion).endswith("along (0, 0, 1), advancing 0.05 m per radian")


def test_a_far_table_point_only_adds_information():
    corner, table = patches_of((POINT, -0.1 * Z, ORIGIN)), patches_of((PLANE, (3, 2, -0.1), Z))
    walls = exactly(BOX[:2])
    estimate = estimate_pose(
        Pairings.concatenate([walls, exactly(corner, scene=table)]), INDEPENDENT
    )
    assert estimate.status == FIXED
    assert estimate.covariance[0, 0] <= 1.01 * estimate_pose(walls).covariance[0, 0]
    assert math.sqrt(estimate.covariance[2, 2]) == pytest.approx(0.036, rel=0.01)


def test_copies_of_a_pairing_count_once():
    once, thrice = estimate_pose(exactly(BOX)), estimate_pose(exactly(BOX)[[0, 1, 2] * 3])
    np.testing.assert_allclose(thrice.covariance, once.covariance)
    assert thrice.verdicts.tolist() == [UNCHECKED] * 9
    assert mentions(thrice, "copies")


def test_the_model_may_carry_all_the_noise():
    pairings = exactly(BOX)
    swapped = estimate_pose(Pairings.of(pairings.scene, pairings.model))
    np.testing.assert_allclose(swapped.covariance, estimate_pose(pairings).covariance, atol=1e-9)


def test_covariance_is_honest_where_patches_turn_on_long_arcs():
    def sight(truth, rng):
        seen = slid(BOX.transformed(truth), rng, 0.1)
        return Pairings.of(BOX, jittered(seen, rng, 0.001, 0.08))

    results = simulated(sight)
    squares = [squared_mahalanobis(pose_error(e, truth), e.covariance) for e, truth in results]
    assert 0.9 < np.mean(np.array(squares) < chi_square_quantile(0.95, 6)) < 0.99


def test_an_unused_variance_carries_no_information():
    covariances = exactly(BOX).scene.covariances.copy()
    covariances[0, :3, :3] = np.finfo(float).max * np.eye(3)
    estimate = estimate_pose(exactly(BOX, covariances=covariances))
    assert [str(motion) for motion in estimate.free_motions] == ["slides along (1, 0, 0)"]
    assert np.isfinite(estimate.covariance).all()


def test_the_noise_floor_is_added_about_the_patches():
    pairings = exactly(BOX, Transform(np.eye(3), 50 * X))
    floored = estimate_pose(pairings, PoseParameters(floor_position=0.01, floor_rotation=0.02))
    added = floored.centre_covariance - estimate_pose(pairings, INDEPENDENT).centre_covariance
    np.testing.assert_allclose(added, np.diag([1e-4] * 3 + [4e-4] * 3), atol=1e-12)


def test_the_arc_of_a_distant_origin_matches_sampling():
    rng = np.random.default_rng(8)
    root, lever = rng.normal(0, 0.01, (3, 3)), np.array([6.0, -2.0, 7.0])
    turns = rng.normal(size=(100_000, 3)) @ root.T
    bends = exp_rotation(turns) @ lever - lever - np.cross(turns, lever)
    expected = bends.T @ bends / len(bends)
    np.testing.assert_allclose(
        second_order_moment(root @ root.T, lever), expected, atol=0.05 * expected.max()
    )


def test_the_papers_filter_gives_the_same_kind_of_result():
    rng = np.random.default_rng(9)
    truth = random_pose(rng)
    filtered = estimate_pose(observe(BOX, truth, rng), PoseParameters(method="iekf"))
    assert_pose(filtered.pose, truth, atol=0.03)
    partial = estimate_pose(exactly(BOX[:2]), PoseParameters(method="iekf"))
    mirrored = estimate_pose(exactly(BOX, scene=faces(X, Y, -Z)), PoseParameters(method="iekf"))
    assert mentions(mirrored, "mirror")
    assert partial.free_translations == 1
    assert partial.covariance[2, 2] >= 1e4


# The field faults.


def test_four_parallel_planes():
    model = Patches.of(PLANE, [(0, 0, 0), X, Y, X + Y], [Z] * 4)
    estimate = estimate_pose(exactly(model, Transform(np.eye(3), 0.5 * Z)))
    assert_pose(estimate.pose, Transform(np.eye(3), 0.5 * Z))
    assert (estimate.free_translations, estimate.free_rotations) == (2, 1)
    assert min(estimate.covariance[0, 0], estimate.covariance[1, 1]) >= 1e4


def test_a_reversed_normal():
    estimate = estimate_pose(exactly(CUBE[:5], directions=np.array([X, Y, Z, X, -Y])))
    assert_pose(estimate.pose, IDENTITY)
    assert (estimate.inliers, estimate.outliers) == (4, 1)
    assert mentions(estimate, "flipped")


def test_covariance_is_along_the_scenes_axes():
    model, turn = Patches.of(PLANE, [ORIGIN] * 3, np.eye(3)), Transform.planar(0, 0, math.pi / 2)
    noise = {"sd_position": [0.001, 0.002, 0.003], "sd_direction": [0.01, 0.02, 0.02]}
    scene = Patches.of(PLANE, model.points, model.directions, **noise).transformed(turn)
    variances = estimate_pose(Pairings.of(model, scene), INDEPENDENT).covariance.diagonal()
    np.testing.assert_allclose(variances, np.array([4, 1, 9, 80, 200, 80]) * 1e-6, rtol=1e-5)


def test_a_far_origin():
    model = BOX.transformed(Transform(np.eye(3), np.array([5e5, 5e6, 0])))
    estimate = estimate_pose(with_scene(exactly(model), points=model.points + 0.01 * X))
    np.testing.assert_allclose(estimate.pose.translation, 0.01 * X, atol=1e-6)
    assert np.linalg.norm(log_rotation(estimate.pose.rotation)) < 1e-12
    np.linalg.cholesky(estimate.covariance)
