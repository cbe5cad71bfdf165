import numpy as np
import pytest
from scipy.linalg import sqrtm

from fusion_nodes.tracks.core import ellipse
from test.tracks.scenes import random_ellipses

A, B = (random_ellipses(np.random.default_rng(seed), 30)[0] for seed in (0, 1))


def test_gw_distance_matches_the_matrix_formula():
    for a, b in zip(A, B, strict=True):
        first, second = ellipse.shape_matrix(a), ellipse.shape_matrix(b)
        cross = sqrtm(sqrtm(first) @ second @ sqrtm(first))
        expected = ((a[:2] - b[:2]) ** 2).sum() + np.trace(first + second - 2 * cross)
        assert ellipse.squared_gw_distance(a, b) == pytest.approx(expected)


def test_gw_distance_of_known_pairs():
    assert ellipse.gw_distance([0, 0, 0.2, 4, 2], [0, 0, -0.2, 4, 2]) == pytest.approx(
        1.05, abs=0.01
    )
    assert ellipse.gw_distance([3, 4, 0, 1, 1], [0, 0, 1, 1, 1]) == pytest.approx(5)


def test_all_four_descriptions_are_one_ellipse():
    four = ellipse.descriptions(A)
    assert ellipse.squared_gw_distance(four, A[:, None]).max() < 1e-12
    assert np.allclose(ellipse.to_root_space(four), ellipse.to_root_space(A)[:, None])
    assert np.allclose(four[:, 1, 3], A[:, 4])


def test_root_space_holds_the_root_of_the_shape_matrix_and_can_be_left():
    roots = ellipse.to_root_space(A)
    matrices = roots[:, [2, 3, 3, 4]].reshape(-1, 2, 2)
    assert np.allclose(matrices @ matrices, ellipse.shape_matrix(A))
    assert ellipse.squared_gw_distance(ellipse.from_root_space(roots), A).max() < 1e-12


def test_jacobian_matches_finite_differences():
    steps = 1e-6 * np.eye(5)
    change = ellipse.to_root_space(A[:, None] + steps) - ellipse.to_root_space(A[:, None] - steps)
    assert np.allclose(ellipse.root_space_jacobian(A), change.transpose(0, 2, 1) / 2e-6, atol=1e-7)


def test_box_outline():
    corners = ellipse.outlines(np.array([[10, 0, np.pi / 2, 2, 1]]), boxes=True)[0]
    assert np.allclose(corners, [[9, 2], [9, -2], [11, -2], [11, 2]])
