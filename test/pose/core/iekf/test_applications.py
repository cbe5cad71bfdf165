import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.pose.core.iekf import applications, large_variances
from fusion_nodes.pose.core.iekf.enclosing_ellipse import enclosing_ellipse
from fusion_nodes.pose.core.iekf.filter import Gaussian, update

X, Y, Z = np.eye(3)


def test_a_linear_equation_gives_the_kalman_filter():
    def equal(x, z):
        return x - z, np.eye(1), -np.eye(1)

    result = update(Gaussian.isotropic([0.0], 1), Gaussian.isotropic([5.0], 2), equal)
    assert (result.mean[0], result.covariance[0, 0]) == pytest.approx((1, 0.8))


def test_iterating_solves_a_nonlinear_equation():
    def square(x, z):
        return x**2 - z, 2 * x[None], -np.eye(1)

    result = update(Gaussian.isotropic([1.0], 100), Gaussian.isotropic([9.0], 0.006), square)
    assert (result.mean[0], result.covariance[0, 0]) == pytest.approx((3, 1e-6))


def test_the_three_ways_to_a_point_on_a_line_agree():
    end, direction = Gaussian.isotropic(X, 0.003), large_variances.unit_vector(Y, 0.002)
    distance = Gaussian.isotropic([2.0], 10)
    expected = np.diag([25e-6, 100 + 9e-6, 25e-6])
    for way in (large_variances.on_line_by_propagation, large_variances.on_line_by_filter):
        point = way(end, direction, distance)
        np.testing.assert_allclose(point.mean, [1, 2, 0])
        np.testing.assert_allclose(point.covariance, expected, rtol=1e-6, atol=1e-12)
    diagonal = large_variances.rotated_diagonal(Y, 10, 0.005)
    np.testing.assert_allclose(diagonal, expected, rtol=1e-6, atol=1e-12)


def test_a_rectangles_ellipse_is_root_2_times_its_half_sides():
    turn = exp_rotation([0.4, -1.0, 0.7])
    # The points along one edge must not pull the centre.
    flat = np.array([[3, 1, 0], [1, 1, 0], [0, 1, 0], [-3, 1, 0], [-3, -1, 0], [3, -1, 0]])
    patch = large_variances.planar_patch(flat @ turn.T + 5, turn @ Z)
    np.testing.assert_allclose(patch.mean, 5, atol=1e-5)
    np.testing.assert_allclose(turn.T @ patch.covariance @ turn, np.diag([18, 2, 0]), atol=1e-4)


@given(st.integers(0, 1000), st.integers(3, 60))
def test_the_ellipse_holds_every_point_and_touches_three(seed, count):
    points = np.random.default_rng(seed).standard_normal((count, 2)) * [100, 0.1]
    centre, shape = enclosing_ellipse(points)
    reach = np.sort(squared_mahalanobis(points - centre, shape[None]))
    assert reach[-1] <= 1 + 1e-6
    assert reach[-3] > 0.99


def test_degenerate_outlines_give_flat_ellipses():
    centre, shape = enclosing_ellipse(np.array([[0.0, 0], [1, 0], [4, 0]]))
    np.testing.assert_allclose([*centre, *shape.ravel()], [2, 0, 4, 0, 0, 0], atol=1e-4)
    assert not enclosing_ellipse(np.ones((3, 2)))[1].any()


def test_a_half_turn_is_found_from_the_svd_start():
    turn = exp_rotation(math.pi * np.array([0.6, 0, 0.8]))
    pairs = [(large_variances.unit_vector(turn @ u, 0.01), Gaussian.exact(u)) for u in (X, Y, Z)]
    np.testing.assert_allclose(
        exp_rotation(applications.estimate_rotation(pairs).mean), turn, atol=1e-9
    )


def test_one_direction_leaves_one_large_eigenvalue():
    rotation = applications.estimate_rotation([(Gaussian.isotropic(Z, 0.01), Gaussian.exact(Z))])
    np.testing.assert_allclose(rotation.covariance, np.diag([1e-4, 1e-4, 1]), atol=1e-7)


def test_subcomponents_at_plus_and_minus_179_degrees_merge_to_180():
    parent, placed = None, Gaussian.exact(np.zeros(6))
    for degrees in (179, -179):
        seen = Gaussian.isotropic(np.r_[math.radians(degrees) * Z, X], 0.02)
        parent = applications.add_subcomponent(parent, seen, placed)
    assert abs(parent.mean[2]) == pytest.approx(math.pi)
    assert parent.covariance[2, 2] == pytest.approx(0.0002)


def test_predictions_match_sampled_poses():
    pose = Gaussian(np.array([0.5, -1, 2, 0.1, 0, 2]), np.diag([1, 4, 2, 900, 1, 3]) * 1e-5)
    placed = Gaussian.exact(np.array([0.2, 0.1, -1, 0.3, -0.2, 0.1]))
    offset, camera = Gaussian.exact(placed.mean[3:]), np.diag([500.0, 500, 1, 0])[:3]
    samples = np.random.default_rng(0).multivariate_normal(pose.mean, pose.covariance, 20_000)
    turned = exp_rotation(samples[:, :3]) @ offset.mean
    points = turned + samples[:, 3:]
    point = applications.predict_point(pose, offset)
    sub = applications.predict_subcomponent(pose, placed)
    for predicted, sampled in [
        (applications.predict_direction(pose, offset), turned),
        (point, points),
        (Gaussian(sub.mean[3:], sub.covariance[3:, 3:]), points),
        (applications.predict_pixel(point, camera), 500 * points[:, :2] / points[:, 2:]),
    ]:
        sds = sampled.std(axis=0)
        np.testing.assert_allclose((predicted.mean - sampled.mean(axis=0)) / sds, 0, atol=0.03)
        difference = (predicted.covariance - np.cov(sampled.T)) / np.outer(sds, sds)
        np.testing.assert_allclose(difference, 0, atol=0.03)
