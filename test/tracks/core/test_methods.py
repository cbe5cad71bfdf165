import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from fusion_nodes.tracks import METHODS, Tracks, gw_distance
from fusion_nodes.tracks.core.ellipse import (
    from_root_space,
    squared_gw_distance,
    to_root_space,
    turned,
    turned_covariances,
)
from fusion_nodes.tracks.core.fusion.methods import fuse_mixture, fuse_mixture_exact, pair_mixtures
from fusion_nodes.tracks.core.parameters import METHOD_NAMES
from fusion_nodes.tracks.scores import ellipse_nees
from test.tracks.scenes import fuse_once, random_ellipses

SMALL = np.diag([0.1, 0.1, 0.01, 0.04, 0.01])[None]


def pairs(count=40):
    random = np.random.default_rng(2)
    return *random_ellipses(random, count), *random_ellipses(random, count)


def samples_of(mixtures, count):
    random = np.random.default_rng(0)
    sizes = random.multinomial(count, mixtures.weight)
    parts = zip(mixtures.mean, mixtures.covariance, sizes, strict=True)
    return np.vstack([random.multivariate_normal(*part) for part in parts])


def test_every_method_can_be_chosen():
    assert set(METHOD_NAMES) == set(METHODS)


@pytest.mark.parametrize("name", METHODS)
def test_swapped_axes_make_a_circle_only_for_the_regular_rule(name):
    a, b = np.array([[10, 0, 0, 2, 1.0]]), np.array([[10.4, 0, np.pi / 2, 1, 2]])
    mean, _ = METHODS[name](a, SMALL, b, SMALL)
    expected = [10.2, 0, np.pi / 4, 1.5, 1.5] if name == "regular" else [10.2, 0, 0, 2, 1]
    assert gw_distance(mean[0], expected) < 0.03


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("excess", [0.0, 1e-9, 1e-3])
def test_circles_stay_finite(name, excess):
    a, b = np.array([[0, 0, 0.3, 1 + excess, 1]]), np.array([[0, 0, 1.0, 1, 1.0]])
    mean, covariance = METHODS[name](a, SMALL, b, SMALL)
    assert gw_distance(mean[0], a[0]) < 0.03
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert covariance[0, 2, 2] < 10


def test_default_ignores_order_and_description():
    a, cov_a, b, cov_b = pairs()
    expected = to_root_space(fuse_mixture(a, cov_a, b, cov_b)[0])
    assert np.allclose(to_root_space(fuse_mixture(b, cov_b, a, cov_a)[0]), expected, atol=1e-9)
    for turns in (1, 2, 3, -5):
        other = fuse_mixture(turned(a, turns), turned_covariances(cov_a, turns), b, cov_b)[0]
        assert np.allclose(to_root_space(other), expected, atol=1e-9)


@pytest.mark.parametrize("correlation", ["unknown", "independent"])
def test_three_sensors_fuse_alike_in_any_order_and_description(correlation):
    random = np.random.default_rng(3)
    means = [0, 0, 0.3, 2, 1.6] + 0.2 * random.standard_normal((3, 5))
    covariances = random_ellipses(random, 3)[1]
    results = []
    for order in itertools.permutations(range(3)):
        turns = random.integers(-4, 4, 3)
        described = turned(means, turns), turned_covariances(covariances, turns)
        lists = {n: Tracks.of(*described).select([i]) for n, i in zip("abc", order, strict=True)}
        results.append(to_root_space(fuse_once(correlation, **lists).mean[:, :5]))
    assert np.ptp(results, axis=0).max() < 1e-9


def test_closed_form_is_the_mean_in_root_space():
    given = [values[:1] for values in pairs()]
    sampled = from_root_space(to_root_space(samples_of(pair_mixtures(*given), 200_000)).mean(0))
    assert gw_distance(fuse_mixture(*given)[0][0], sampled) < 0.01


def test_exact_estimate_minimises_the_mean_distance():
    covariance = np.diag([0.1, 0.1, 0.6, 0.3, 0.02])[None]
    given = np.array([[0, 0, 0.2, 5, 1.0]]), covariance, np.array([[0, 0, 0.9, 4, 0.8]]), covariance
    samples = samples_of(pair_mixtures(*given), 40_000)
    exact, approximate = fuse_mixture_exact(*given)[0][0], fuse_mixture(*given)[0][0]
    best = minimize(lambda e: squared_gw_distance(e, samples).mean(), approximate).x
    assert gw_distance(exact, best) < 0.02 < 0.1 < gw_distance(approximate, best)


def test_default_on_the_papers_experiment():
    random, count, truth = np.random.default_rng(0), 20_000, np.array([0, 1, np.pi / 2, 4, 2])
    given = []
    for mean, position in ((truth, 0.5), (turned(truth, 1), 1.5)):
        covariance = np.diag([position, position, 0.2, 1, 0.2])
        drawn = random.multivariate_normal(mean, covariance, count)
        drawn[:, 3:] = np.maximum(drawn[:, 3:], 0.1)
        given += [drawn, np.tile(covariance, (count, 1, 1))]
    mean, covariance = fuse_mixture(*given)
    assert squared_gw_distance(mean, truth).mean() ** 0.5 <= 1.33
    assert 4.5 < ellipse_nees(mean, covariance, np.tile(truth, (count, 1)))[0].mean() < 5.5


@pytest.mark.parametrize(
    "name", ["regular", "shape-mean", "mmgw-lin", "heuristic", "mixture-exact"]
)
def test_the_fuser_applies_the_chosen_rule(name):
    a, cov_a, b, cov_b = pairs(1)
    b = a + 0.3
    fused = fuse_once("independent", name, a=Tracks.of(a, cov_a), b=Tracks.of(b, cov_b))
    assert gw_distance(fused.mean[0, :5], METHODS[name](a, cov_a, b, cov_b)[0][0]) < 1e-6
    assert gw_distance(fused.mean[0, :5], fuse_mixture(a, cov_a, b, cov_b)[0][0]) > 1e-4


@pytest.mark.parametrize("shared", [0.0, 0.9])
def test_intersection_is_never_overconfident(shared):
    random, count = np.random.default_rng(4), 1500
    truth = np.tile([0, 0, 0.5, 2.2, 0.9], (count, 1))
    truth[:, 0] = 30 * np.arange(count)
    common, lists = random.standard_normal((count, 5)), {}
    for name, sd in (("a", [0.1, 0.3, 0.05, 0.2, 0.02]), ("b", [0.5, 0.4, 0.05, 0.05, 0.1])):
        noise = shared**0.5 * common + (1 - shared) ** 0.5 * random.standard_normal((count, 5))
        lists[name] = Tracks.of(truth + sd * noise, np.diag(np.square(sd)))

    def nees(correlation):
        fused = fuse_once(correlation, **lists)
        return ellipse_nees(fused.mean[:, :5], fused.covariance[:, :5, :5], truth)[0].mean()

    assert nees("unknown") < 5
    assert nees("independent") > 7 if shared else nees("independent") == pytest.approx(5, abs=0.3)
