"""Gathered evidence, bounded memory and sensor health."""

import dataclasses
import pickle

import numpy as np
import pytest

from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import Pairings, PoseParameters, PoseTracker, View, estimate_pose
from fusion_nodes.pose.core.health import PairingHealth
from fusion_nodes.pose.core.result import AMBIGUOUS, FAILED, FIXED, PARTIAL
from fusion_nodes.pose.core.tracker import MAX_OBJECTS
from fusion_nodes.pose.simulation.pairings import faces, jittered, mispaired, observe, random_pose
from test.pose.helpers import BOX, CUBE, IDENTITY, X, Y, Z, assert_pose, exactly, mentions

GATHER = PoseParameters(gather=True)


def update(tracker, pairings, name="part"):
    return tracker.update([View(0, name, pairings)])


def test_two_partial_views_fix_the_pose_together():
    tracker, truth = PoseTracker(GATHER), random_pose(np.random.default_rng(0))
    assert update(tracker, exactly(faces(X, Z), truth)).status == PARTIAL
    assert update(tracker, exactly(faces(X, Y), scene=faces(X, X + Y))).status == FAILED
    assert update(tracker, exactly(faces(Y, Z), truth), "other").status == PARTIAL
    estimate = update(tracker, exactly(faces(Y, Z), truth))
    assert (estimate.status, len(estimate.verdicts)) == (FIXED, 2)
    assert_pose(estimate.pose, truth)


def test_repeats_never_go_below_the_floor_and_take_no_more_memory():
    rng = np.random.default_rng(1)
    tracker = PoseTracker(dataclasses.replace(GATHER, floor_position=0.002, floor_rotation=0.005))
    variances, sizes = [], []
    for _ in range(60):
        variances.append(update(tracker, observe(BOX, IDENTITY, rng)).centre_covariance.diagonal())
        sizes.append(len(pickle.dumps(tracker._memories)))
    assert (np.min(variances, axis=0) > np.repeat([0.002, 0.005], 3) ** 2).all()
    assert (variances[-1] < variances[0]).all()
    assert max(sizes) == max(sizes[:15])


def test_the_same_sighting_twice_shrinks_nothing():
    tracker, pairings = PoseTracker(GATHER), observe(BOX, IDENTITY, np.random.default_rng(2))
    first, second = update(tracker, pairings), update(tracker, pairings)
    np.testing.assert_allclose(second.covariance, first.covariance, atol=1e-15)


def test_a_models_own_error_does_not_average_out():
    rng, tracker = np.random.default_rng(3), PoseTracker(GATHER)
    model = jittered(BOX, rng, 0.01, 0.0)
    for _ in range(8):
        estimate = update(tracker, dataclasses.replace(observe(BOX, IDENTITY, rng), model=model))
    assert estimate.centre_covariance[0, 0] > 0.99 * 0.01**2


@pytest.mark.parametrize("seen", [BOX, BOX[:1]])
def test_a_moved_object_starts_afresh(seen):
    rng, tracker, moved = (
        np.random.default_rng(4),
        PoseTracker(GATHER),
        Transform(np.eye(3), 0.02 * X),
    )
    for _ in range(5):
        update(tracker, observe(BOX, IDENTITY, rng))
    estimate = update(tracker, exactly(seen, moved))
    assert mentions(estimate, "moved")
    np.testing.assert_allclose(
        estimate.covariance, estimate_pose(exactly(seen, moved)).covariance, atol=1e-9
    )


def test_earlier_evidence_settles_alternative_readings():
    turned = exactly(BOX, Transform.planar(0, 0, np.pi))
    both = dataclasses.replace(
        Pairings.concatenate([turned, exactly(BOX)]), alternatives=np.repeat([0, 1], 3)
    )
    tracker = PoseTracker(GATHER)
    assert update(tracker, both).status == AMBIGUOUS
    update(tracker, exactly(faces(-X)))
    estimate = update(tracker, both)
    assert (estimate.status, estimate.used.tolist()) == (FIXED, [False] * 3 + [True] * 3)
    assert_pose(estimate.pose, IDENTITY)


def test_ever_new_names_take_bounded_memory():
    tracker, pairings, sizes = PoseTracker(GATHER), exactly(BOX), []
    for number in range(3 * MAX_OBJECTS + 1):
        tracker.update([View(10**18 + number * 10**8, f"object {number:04}", pairings)])
        if number % MAX_OBJECTS == 0:
            sizes.append(len(pickle.dumps(tracker)))
    assert sizes[0] < sizes[2] == sizes[3]


def health_of(sd_position, sd_direction, parameters=None, wrong=0, model=CUBE):
    rng, parameters = np.random.default_rng(5), parameters or PoseParameters()
    health = PairingHealth(parameters)
    for _ in range(40):
        pairings = exactly(model, scene=jittered(model, rng, sd_position, sd_direction))
        health.add(estimate_pose(mispaired(pairings, wrong, rng)[0], parameters))
    return health.report()


def test_honest_noise_raises_no_alarm_even_among_wrong_pairings():
    report = health_of(0.001, 0.01, wrong=1)
    assert not report.alarming
    assert not report.correction
    assert report.outlier_share == pytest.approx(1 / 6, abs=0.01)


def test_the_suggested_correction_makes_the_noise_honest():
    report = health_of(0.003, 0.004)
    assert report.alarming
    expected = {"position_noise_scale": 3.0, "direction_noise_scale": 0.4}
    assert report.correction == pytest.approx(expected, rel=0.2)
    assert not health_of(0.003, 0.004, PoseParameters(**report.correction)).correction


def test_an_outlier_along_a_free_slide_does_not_count_as_a_check():
    model = faces(Y, Z, -Y, -Z, X)
    estimate = estimate_pose(exactly(model, scene=faces(Y, Z, -Y, -Z, X + 0.08 * Y)))
    assert (estimate.outliers, estimate.free_translations) == (1, 1)
    assert estimate.redundancy[0] == pytest.approx(2, abs=0.1)


def test_health_says_what_it_cannot_tell():
    report = health_of(0.01, 0.01, model=BOX)
    assert report.honesty["position"] is None
    assert "cannot be told" in str(report)
