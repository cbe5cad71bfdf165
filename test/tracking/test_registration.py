import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fusion_nodes.tracking import registration
from fusion_nodes.tracking.registration import Evidence

SOUND, FAULTY, NOISE = 0.05, 2.0, 0.1


def compared(biases):
    """Return the faults that the exact differences of every two sensors show, and those data."""
    count = len(biases)
    slopes = np.array([a - b for a, b in itertools.combinations(np.eye(count), 2)])
    values = slopes @ biases
    evidence = Evidence(slopes.T @ slopes / NOISE**2, slopes.T @ values / NOISE**2)
    groups, ones = list(np.arange(count)[:, None]), np.ones(count)
    return registration.find_faults(evidence, groups, SOUND * ones, FAULTY * ones), slopes, values


def test_sound_sensors_get_no_correction():
    faults = compared([0.05, -0.05, 0.0])[0]
    assert not faults.mean.any() and not faults.covariance.any()


def test_the_odd_ones_out_are_blamed():
    faults = compared([0, 1, 0, -2, 0])[0]
    assert faults.blame == pytest.approx([0, 1, 0, 1, 0])
    assert faults.mean == pytest.approx([0, 1, 0, -2, 0], abs=0.01)


def test_two_share_the_blame_and_the_doubt():
    faults = compared([0, 1])[0]
    assert faults.mean == pytest.approx([-0.5, 0.5], abs=0.01)
    assert faults.covariance == pytest.approx(np.full((2, 2), 0.25), abs=0.01)


def test_blame_follows_the_marginal_likelihoods():
    faults, slopes, values = compared([0, 0.6, 1.17])
    sets = np.array(list(itertools.product([0, 1], repeat=3)))
    covariances = [(slopes * np.where(s, FAULTY, SOUND) ** 2) @ slopes.T for s in sets]
    weights = [multivariate_normal(cov=c + NOISE**2 * np.eye(3)).pdf(values) for c in covariances]
    weights = weights * 0.01 ** sets.sum(axis=1)
    assert faults.blame == pytest.approx(weights @ sets / weights.sum(), abs=0.03)


def test_outliers_do_not_move_a_fit_and_a_change_is_noticed():
    random, prior = np.random.default_rng(0), np.full(2, 10.0)

    def fit(centre):
        values = random.normal(centre, 1, (200, 2))
        values[:40] += 50
        return registration.robust_evidence(
            np.tile(np.eye(2), (200, 1, 1)), values, np.ones(200), prior
        )

    (first, states), (same, _), (moved, _) = fit(3), fit(3), fit(4)
    assert states == pytest.approx([3, 3], abs=0.25)
    assert not registration.has_changed(first, same, prior)
    assert registration.has_changed(first, moved, prior)


@pytest.mark.parametrize(("true", "found"), [(0.2, 1), (1, 1), (9, 9)])
def test_noise_is_only_ever_scaled_up(true, found):
    squares = true * np.random.default_rng(0).chisquare(2, 1000)
    scale = registration.noise_scale(lambda factor: squares / factor, 2, 1000)
    assert scale == pytest.approx(found, rel=0.1)
