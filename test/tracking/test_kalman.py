import numpy as np
import pytest
from scipy.stats import chi2, multivariate_normal

from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.tracking import kalman

POSITION = np.eye(2, 4)


def spreads(rng, count, size):
    roots = rng.normal(size=(count, size, size))
    return roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(size)


def inside_90(errors, covariances):
    return np.mean(squared_mahalanobis(errors, covariances) < chi2.ppf(0.9, errors.shape[1]))


def test_an_update_adds_information():
    rng = np.random.default_rng(0)
    prior, noise = spreads(rng, 5, 4), spreads(rng, 5, 2)
    jacobians, innovations = rng.normal(size=(5, 2, 4)), rng.normal(size=(5, 2))
    means, after = kalman.update(np.zeros((5, 4)), prior, innovations, jacobians, noise)
    weighted = jacobians.swapaxes(1, 2) @ np.linalg.inv(noise)
    assert np.linalg.inv(after) == pytest.approx(np.linalg.inv(prior) + weighted @ jacobians)
    assert means == pytest.approx(kalman.applied(after @ weighted, innovations))


def test_likelihoods_are_scipys():
    rng = np.random.default_rng(2)
    errors, covariances = rng.normal(size=(4, 3)), spreads(rng, 4, 3)
    expected = [
        multivariate_normal(cov=c).logpdf(e) for e, c in zip(errors, covariances, strict=True)
    ]
    assert kalman.log_likelihoods(errors, covariances) == pytest.approx(expected)


def test_filter_and_smoother_cover_the_truth_and_the_smoother_is_sharper():
    rng, count = np.random.default_rng(3), 4000
    motion, noise = (np.eye(4) + 0.5 * np.eye(4, k=2), spreads(rng, 1, 4)[0] / 10), 0.25 * np.eye(2)
    state = kalman.Gaussians(np.zeros((count, 4)), np.tile(np.eye(4), (count, 1, 1)))
    truth, history = rng.normal(size=(count, 4)), []
    for _ in range(2):
        truth = truth @ motion[0].T + rng.multivariate_normal(np.zeros(4), motion[1], count)
        state = kalman.predict(*state, *motion)
        innovations = truth[:, :2] + rng.normal(0, 0.5, (count, 2)) - state.means[:, :2]
        expected = kalman.innovation_covariances(state.covariances, POSITION, noise)
        assert inside_90(innovations, expected) == pytest.approx(0.9, abs=0.02)
        state = kalman.update(*state, innovations, POSITION, noise)
        history.append((truth, state))
    (truth, filtered), (_, later) = history
    means, covariances = kalman.smooth(filtered, later, *motion)
    assert inside_90(truth - means, covariances) == pytest.approx(0.9, abs=0.02)
    assert np.trace(covariances[0]) < 0.8 * np.trace(filtered.covariances[0])


def test_a_collapsed_mixture_spans_its_components():
    means, covariances = kalman.collapse(
        np.array([1, 0, 1]),
        np.array([1.0, 0.2, 3]),
        np.array([[0.0], [7], [4]]),
        np.ones((3, 1, 1)),
        2,
    )
    assert means.ravel() == pytest.approx([7, 3])
    assert covariances.ravel() == pytest.approx([1, 4])
