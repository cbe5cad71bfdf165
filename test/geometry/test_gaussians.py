import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fusion_nodes.geometry import gaussians as g


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[2, 1], [1, 2]], g.VALID),
        ([[1e-12, 0], [0, 1e6]], g.VALID),
        ([[0, 0], [0, 0]], g.ZERO),
        ([[1, 2], [2, 1]], g.INDEFINITE),
        ([[1, 1], [1, 1]], g.INDEFINITE),
        ([[1, 0.5], [0, 1]], g.ASYMMETRIC),
        ([[-1, 0], [0, 1]], g.NEGATIVE),
        ([[1, np.nan], [np.nan, 1]], g.BAD_NUMBER),
    ],
)
def test_each_fault_has_its_own_code_and_spares_its_neighbours(matrix, fault):
    matrices, faults = g.checked_covariances(np.array([3 * np.eye(2), matrix]))
    assert faults.tolist() == [g.VALID, fault]
    assert np.array_equal(matrices[0], 3 * np.eye(2))


def test_the_largest_double_means_unused():
    matrices, faults = g.checked_covariances(np.array([[[sys.float_info.max, 5], [5, 2]]]))
    assert faults[0] == g.VALID
    assert matrices[0].tolist() == [[g.UNUSED_VARIANCE, 0], [0, 2]]


def test_singular_matrices_pass_on_request():
    stack = np.array([[[1, 1], [1, 1]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
    assert g.checked_covariances(stack, singular_ok=True)[1].tolist() == [0, 0, g.INDEFINITE]


@given(arrays(float, (4, 3, 3), elements=st.floats()), st.booleans())
def test_whatever_comes_in_what_goes_out_can_be_factorised(matrices, diagonal):
    if diagonal:
        matrices = np.where(np.eye(3, dtype=bool), matrices, 0.0)
    assert np.isfinite(np.linalg.cholesky(g.checked_covariances(matrices)[0])).all()


def test_means_are_finite_and_near():
    faults = g.mean_faults(np.array([[0, 1e9], [np.nan, 0], [0, -2e9]]))
    assert faults.tolist() == [g.VALID, g.BAD_MEAN, g.FAR_MEAN]


def test_the_95_percent_region_holds_95_percent_of_samples():
    covariance = np.array([[4, 1, 0], [1, 2, -0.5], [0, -0.5, 1]])
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 20_000)
    semi_axes, directions = g.confidence_axes(covariance)
    inside = ((samples @ directions / semi_axes) ** 2).sum(axis=1) <= 1
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    assert np.linalg.det(directions) == pytest.approx(1)
