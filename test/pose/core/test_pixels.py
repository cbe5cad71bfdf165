"""Pixels as pairings: known answers, an oracle, rivals, outliers and honest covariances."""

import dataclasses

import cv2
import numpy as np
import pytest

from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import (
    LINE,
    PLANE,
    POINT,
    Model,
    Pairings,
    Patches,
    PoseParameters,
    PoseTracker,
    View,
    estimate_pose,
    rays_of,
)
from fusion_nodes.pose.core import priors
from fusion_nodes.pose.core.model import tag_corners
from fusion_nodes.pose.core.result import AMBIGUOUS, FAILED, FIXED, OUTLIER, PARTIAL, REFUSED
from fusion_nodes.pose.simulation.pairings import faces, observe, pose_error
from fusion_nodes.pose.simulation.tags import LENS, paired, photograph, random_tag_pose
from test.pose.helpers import INDEPENDENT, ORIGIN, X, Y, Z, assert_honest, assert_pose, exactly
from test.pose.test_defaults import coverage, shifted
from test.support.tags import FAR, NEAR, tag_at

TAG = tag_corners(0.12)
CLOUD = Patches.of(POINT, np.random.default_rng(0).uniform(-0.1, 0.1, (20, 3)))


def seen(model, truth, rng=None, sd_pixel=0.4):
    """Pair points with their pixels, which are exact without `rng`."""
    noise = (np.random.default_rng(0), 0.0) if rng is None else (rng, sd_pixel)
    return paired(model, photograph(truth.apply(model.points), *noise))


def test_a_rays_covariance_matches_sampling():
    rng, pixel, covariance = np.random.default_rng(1), [600.0, 50.0], [[4.0, 1.0], [1.0, 1.0]]
    rays = rays_of(LENS, rng.multivariate_normal(pixel, covariance, 4000), np.array(covariance))[0]
    expected = np.cov(rays.directions.T)
    np.testing.assert_allclose(rays.covariances[0, 3:, 3:], expected, atol=0.06 * expected.max())


@pytest.mark.parametrize("model", [TAG, CLOUD[:4], CLOUD], ids=["flat", "four", "twenty"])
def test_exact_pixels_give_the_pose(model):
    rng = np.random.default_rng(2)
    for truth in (tag_at([0, 0, 0.8], ORIGIN), *(random_tag_pose(rng) for _ in range(10))):
        assert_pose(estimate_pose(seen(model, truth)).pose, truth, atol=1e-3)


def test_pose_and_covariance_match_opencv():
    pixels = photograph(NEAR.apply(CLOUD.points), np.random.default_rng(3))
    camera = LENS.matrix, np.array(LENS.distortion)
    _, turn, shift = cv2.solvePnP(CLOUD.points, pixels, *camera)
    estimate = estimate_pose(paired(CLOUD, pixels), INDEPENDENT)
    assert_pose(estimate.pose, Transform(exp_rotation(turn.ravel()), shift.ravel()), atol=1e-4)
    jacobian = cv2.projectPoints(CLOUD.points, turn, shift, *camera)[1][:, :6]
    expected = 0.4**2 * np.linalg.inv(jacobian.T @ jacobian)[3:, 3:]
    np.testing.assert_allclose(estimate.covariance[:3, :3], expected, atol=0.02 * expected.max())


@pytest.mark.parametrize("max_tilt", [1.0, 0.15])
def test_a_tag_is_covered_and_never_behind_the_camera(max_tilt):
    rng = np.random.default_rng(4)
    truths = [random_tag_pose(rng, max_tilt=max_tilt) for _ in range(80)]
    results = [(estimate_pose(seen(TAG, truth, rng), INDEPENDENT), truth) for truth in truths]
    assert coverage(results) >= 0.9
    assert min(p.translation[2] for e, _ in results for p in (e.pose, *e.rivals)) > 0.4


def test_a_flat_tags_second_pose_is_a_rival():
    estimate = estimate_pose(seen(TAG, FAR))
    assert estimate.status == AMBIGUOUS
    assert_pose(estimate.pose, FAR, atol=1e-3)
    np.testing.assert_allclose(
        estimate.rivals[0].rotation[:, 2], FAR.rotation[:, 2] * (-1, -1, 1), atol=0.05
    )


def test_a_second_tag_a_prior_or_another_view_settles_it():
    beside = TAG.transformed(Transform(exp_rotation(0.7 * Y), 0.4 * X))
    upright = Model(priors=priors.pointing_along(Y, FAR.rotation @ Y, 0.03))
    tracker, moved = PoseTracker(PoseParameters(gather=True)), shifted(0.6 * X)
    assert tracker.update([View(0, "tag", seen(TAG, FAR))]).status == AMBIGUOUS
    second_view = seen(TAG, moved.inverse() @ FAR).with_scene_in(moved)
    for estimate in (
        estimate_pose(seen(Patches.concatenate([TAG, beside]), FAR)),
        estimate_pose(seen(TAG, FAR), model=upright),
        tracker.update([View(1, "tag", second_view)]),
    ):
        assert estimate.status == FIXED
        assert_pose(estimate.pose, FAR, atol=2e-3)


@pytest.mark.parametrize(("count", "free"), [(1, 4), (2, 2)])
def test_too_few_pixels_leave_motions_free(count, free):
    estimate = estimate_pose(seen(TAG[:count], NEAR))
    assert len(estimate.free_motions) == free
    assert estimate.pose.apply(TAG.points[:count])[:, 2].min() > 0


def test_pixels_in_a_row_leave_the_turn_about_it_free():
    row = Patches.of(POINT, np.outer([-0.1, -0.03, 0.02, 0.1], X))
    estimate = estimate_pose(seen(row, NEAR))
    assert (estimate.status, estimate.free_rotations) == (PARTIAL, 1)
    np.testing.assert_allclose(estimate.pose.translation, NEAR.translation, atol=1e-3)


@pytest.mark.parametrize(("pixels", "normals"), [(2, [Z]), (1, [X, Z]), (4, [Z]), (8, [X, Y, Z])])
def test_pixels_mix_with_planes(pixels, normals):
    rng = np.random.default_rng(5)
    model, results = Patches.concatenate([TAG, CLOUD])[:pixels], []
    for truth in (random_tag_pose(rng, (0.5, 1.0), 0.7) for _ in range(50)):
        both = Pairings.concatenate([seen(model, truth, rng), observe(faces(*normals), truth, rng)])
        results.append((estimate_pose(both, INDEPENDENT), truth))
    assert_honest(results)


def test_a_pose_behind_the_camera_fits_no_ray():
    behind = Transform(NEAR.rotation @ exp_rotation(np.pi * Z), -NEAR.translation)
    rays = seen(TAG, NEAR)
    estimate = estimate_pose(Pairings.concatenate([rays, exactly(faces(X, Y, Z), behind)]))
    assert estimate.reason or not estimate.used.all()


@pytest.mark.parametrize("wrong", [1, 6, 12])
def test_wrong_pixels_are_found(wrong):
    rng = np.random.default_rng(6)
    for truth in (random_tag_pose(rng, (0.5, 1.2)) for _ in range(5)):
        pixels = photograph(truth.apply(CLOUD.points), rng)
        pixels[:wrong] = rng.uniform((0, 0), LENS.size, (wrong, 2))
        estimate = estimate_pose(paired(CLOUD, pixels))
        assert (estimate.verdicts == OUTLIER).tolist() == [True] * wrong + [False] * (20 - wrong)
        assert np.abs(pose_error(estimate, truth)).max() < 0.03


def test_four_corners_that_are_no_square_give_no_pose():
    pixels = photograph(NEAR.apply(TAG.points), np.random.default_rng(7))
    pixels[0] += (25, -40)
    assert estimate_pose(paired(TAG, pixels)).status == FAILED


def test_understated_pixel_noise_is_scaled_up():
    rng, tracker, results = np.random.default_rng(8), PoseTracker(INDEPENDENT), []
    for truth in (random_tag_pose(rng, (0.5, 1.5)) for _ in range(80)):
        results.append((tracker.update([View(0, "tag", seen(TAG, truth, rng, 1.2))]), truth))
    assert tracker.health[""].noise_scales[0] == pytest.approx(3, rel=0.2)
    assert coverage(results[10:]) >= 0.88


def test_only_a_point_pairs_with_a_ray():
    rays = seen(TAG, NEAR)
    for kind in (PLANE, LINE, rays.scene.kinds[0]):
        model = Patches.of(kind, TAG.points, [Z] * 4)
        assert set(estimate_pose(dataclasses.replace(rays, model=model)).verdicts) == {REFUSED}
    assert "no pixels" in estimate_pose(rays, PoseParameters(method="iekf")).reason


def test_corners_on_unsigned_lines_have_a_rival_behind_the_camera():
    rng = np.random.default_rng(9)
    for truth in (random_tag_pose(rng) for _ in range(39)):
        sights = seen(TAG, truth, rng).scene.directions
        lines = Patches.of(LINE, 0 * sights, sights, sd_position=1e-4, sd_direction=0.4 / 600)
        estimate = estimate_pose(Pairings.of(TAG, lines))
        assert estimate.status == AMBIGUOUS
        assert max(pose.translation[2] for pose in (estimate.pose, *estimate.rivals)) > 0
