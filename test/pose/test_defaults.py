"""With no parameter set, a pose is honest or absent, also where the input is not as stated."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import (
    CYLINDER,
    PLANE,
    Pairings,
    Patches,
    PoseParameters,
    PoseTracker,
    View,
    estimate_pose,
)
from fusion_nodes.pose.core.result import AMBIGUOUS, FAILED, FIXED, PARTIAL
from fusion_nodes.pose.core.tracker import MAX_OBJECTS
from fusion_nodes.pose.simulation.pairings import (
    ARRANGEMENTS,
    faces,
    jittered,
    mispaired,
    observe,
    patches_of,
    pose_error,
    random_pose,
)
from fusion_nodes.pose.simulation.parts import part_patches, sensor_error
from fusion_nodes.streams.stamps import SECOND
from test.pose.helpers import (
    BOX,
    CUBE,
    IDENTITY,
    INDEPENDENT,
    X,
    Y,
    Z,
    assert_honest,
    exactly,
    mentions,
)
from test.pose.test_pipeline import Node

GATHER = PoseParameters(gather=True)


def shifted(vector):
    return Transform(np.eye(3), np.array(vector, dtype=float))


def coverage(results, size=6):
    """Return the share of (estimate, truth) inside the 95% region of the first `size` values."""
    squares = [
        squared_mahalanobis(pose_error(e, truth)[:size], e.covariance[:size, :size])
        for e, truth in results
    ]
    assert not any(e.reason for e, _ in results)
    return np.mean(np.array(squares) < chi_square_quantile(0.95, size))


def tracked(parameters, sightings, step=SECOND):
    tracker = PoseTracker(parameters)
    return [
        (tracker.update([View(number * step, "part", pairings)]), truth)
        for number, (pairings, truth) in enumerate(sightings)
    ]


def test_a_sensors_own_error_is_counted():
    rng, truth = np.random.default_rng(0), shifted(0.35 * Z)
    sightings = [(observe(BOX, sensor_error(rng, 0.35) @ truth, rng), truth) for _ in range(150)]
    assert 0.9 < coverage(tracked(PoseParameters(), sightings)) < 0.995
    assert coverage(tracked(INDEPENDENT, sightings[:30])) < 0.4


def test_the_shared_error_moves_with_the_sensor_and_is_bounded_by_the_stated_noise():
    pairings, motion = exactly(BOX, shifted(0.3 * Z)), random_pose(np.random.default_rng(1))
    here, there = estimate_pose(pairings), estimate_pose(pairings.with_scene_in(motion))
    both = np.kron(np.eye(2), motion.rotation)
    np.testing.assert_allclose(there.covariance, both @ here.covariance @ both.T, atol=1e-12)
    on_a_map = estimate_pose(exactly(BOX, shifted([5e5, 5e6, 0])))
    assert on_a_map.centre_covariance.diagonal()[:3].max() < 0.006**2


@pytest.mark.parametrize("factors", [(2, 2), (4, 1), (1, 3)])
def test_understated_noise_is_scaled_up(factors):
    rng = np.random.default_rng(2)
    truths = [random_pose(rng) for _ in range(120)]
    noisy = (jittered(CUBE, rng, 0.001 * factors[0], 0.01 * factors[1]) for _ in truths)
    sightings = [(exactly(CUBE, t, scene), t) for t, scene in zip(truths, noisy, strict=True)]
    results = tracked(INDEPENDENT, sightings)
    assert not any(estimate.reason for estimate, _ in results)
    assert_honest(results[10:])


def test_neither_wrong_pairings_nor_another_sensor_raise_the_noise():
    rng, tracker = np.random.default_rng(3), PoseTracker()
    for _ in range(30):
        poor = exactly(CUBE, scene=jittered(CUBE, rng, 0.003, 0.03))
        tracker.update([View(0, "part", poor, "poor")])
        tracker.update(
            [View(0, "part", mispaired(observe(CUBE, IDENTITY, rng), 1, rng)[0], "good")]
        )
    assert tracker.health["good"].noise_scales == (1, 1)
    assert tracker.health["poor"].noise_scales == pytest.approx((3, 3), rel=0.2)


@pytest.mark.parametrize("method", ["batch", "iekf"])
def test_a_pose_with_a_rival_stays_off_the_pose_topic(method):
    pairings = exactly(ARRANGEMENTS["2 skew cylinders"].model)
    out = Node(method=method).send(1, pairings)
    assert (list(out), out["~/estimate"].status) == (["~/estimate"], AMBIGUOUS)


@pytest.mark.parametrize("name", [name for name, row in ARRANGEMENTS.items() if row.rivals])
def test_the_covariance_reaches_the_rival(name):
    rng, model = np.random.default_rng(4), ARRANGEMENTS[name].model.transformed(shifted(0.1 * Y))
    truths = [random_pose(rng) for _ in range(20)]
    results = [(estimate_pose(observe(model, truth, rng), INDEPENDENT), truth) for truth in truths]
    assert coverage(results) >= 0.9
    assert coverage(results, 3) >= 0.9


def test_the_covariance_holds_the_circle_of_a_free_turn():
    can = patches_of((CYLINDER, (0.05, 0.05, 0.05), Z), (PLANE, (0.05, 0.05, 0.1), Z))
    rng = np.random.default_rng(5)
    truths = [random_pose(rng) for _ in range(60)]
    results = [(estimate_pose(observe(can, truth, rng), INDEPENDENT), truth) for truth in truths]
    assert min(coverage(results), coverage(results, 3)) >= 0.9
    for estimate, _ in results:
        axis = estimate.free_motions[0].direction
        assert axis @ estimate.covariance[:3, :3] @ axis < 0.005**2


@pytest.mark.parametrize("distance", [100, 1e4])
def test_the_covariance_holds_at_a_far_origin(distance):
    rng, away = np.random.default_rng(6), shifted([0.6 * distance, 0, 0.8 * distance])
    truths = [random_pose(rng) @ away.inverse() for _ in range(100)]
    model = BOX.transformed(away)
    results = [(estimate_pose(observe(model, truth, rng), INDEPENDENT), truth) for truth in truths]
    assert coverage(results) >= 0.9


@pytest.mark.parametrize("scene", [BOX[:2], BOX, CUBE, part_patches(), part_patches()[[2, 6]]])
def test_a_model_in_millimetres_is_refused(scene):
    model = dataclasses.replace(scene, points=1000 * scene.points, radii=1000 * scene.radii)
    assert "millimetres" in estimate_pose(exactly(model, scene=scene)).reason


def test_a_scene_in_millimetres_is_refused():
    assert "the scene is about 1000" in estimate_pose(exactly(BOX, points=1000 * BOX.points)).reason


def test_far_points_name_a_plane_where_the_pairings_check_the_size():
    model = dataclasses.replace(CUBE, points=CUBE.points + 20 * np.roll(CUBE.directions, 1, axis=1))
    assert estimate_pose(exactly(model, scene=CUBE)).status == FIXED


def test_noise_in_degrees_is_refused_but_one_vague_direction_is_not():
    def stating(sd_direction):
        noise = {"sd_position": 0.001, "sd_direction": sd_direction}
        return estimate_pose(
            Pairings.of(BOX, Patches.of(PLANE, BOX.points, BOX.directions, **noise))
        )

    assert "degrees" in stating(0.57).reason
    assert stating([0.01, 0.01, 1.0]).status == FIXED


@pytest.mark.parametrize(
    "text",
    [
        "patches: {top: {kind: plane, point: [0, 0, 0], normal: [0, 0, 1], sd_direction: 0.5}}",
        "priors: [{direction: [0, 0, 1], points_along: [0, 0, 1], sd_direction: 2}]",
        "priors: [{pose: {position: [0, 0, 0]}, sd_position: 0.1, sd_rotation: 5}]",
        "place: {roll_pitch_yaw: [0, 0, 90]}",
    ],
)
def test_a_model_file_in_degrees_is_refused(tmp_path, text):
    (tmp_path / "model.yaml").write_text(text)
    with pytest.raises(InputError, match=r"line 1.*not degrees"):
        read_models(tmp_path / "model.yaml")


def test_a_shared_error_does_not_average_away():
    rng, truth, results = np.random.default_rng(7), shifted(0.35 * Z), []
    for _ in range(20):
        seen = sensor_error(rng, 0.35) @ truth
        sightings = [(observe(BOX, seen, rng), truth) for _ in range(8)]
        results.append(tracked(GATHER, sightings, SECOND // 10)[-1])
    assert coverage(results) >= 0.85


def test_a_slide_that_is_no_longer_seen_becomes_free():
    rng, moved = np.random.default_rng(8), shifted(0.2 * X)
    sightings = [(observe(BOX, IDENTITY, rng), IDENTITY)]
    sightings += [(observe(BOX[1:], moved, rng), moved) for _ in range(39)]
    results = tracked(GATHER, sightings)
    variances = [estimate.covariance[0, 0] for estimate, _ in results[1:5]]
    assert variances == sorted(variances)
    assert {estimate.status for estimate, _ in results[4:]} == {PARTIAL}
    assert coverage(results) >= 0.9


def test_one_object_too_many_costs_only_that_object():
    tracker = PoseTracker(GATHER)

    def turn(time, model, names=range(MAX_OBJECTS + 1)):
        return [tracker.update([View(time * SECOND, str(n), exactly(model))]) for n in names]

    turn(0, faces(X, Z))
    *kept, extra = turn(1, faces(Y, Z))
    assert {estimate.status for estimate in kept} == {FIXED}
    assert extra.status == PARTIAL
    assert mentions(extra, f"limit of {MAX_OBJECTS} objects")
    turn(10, faces(X, Z), [MAX_OBJECTS])
    assert turn(11, faces(Y, Z), [MAX_OBJECTS])[0].status == FIXED


def test_the_papers_filter_takes_no_wrong_pairing():
    wrong = exactly(CUBE, points=CUBE.points + np.outer(np.arange(6) == 0, 0.05 * X))
    assert estimate_pose(wrong, PoseParameters(method="iekf")).status == FAILED
    wrong = mispaired(exactly(CUBE), 1, np.random.default_rng(9))[0]
    estimate = estimate_pose(wrong, PoseParameters(method="iekf"))
    assert estimate.outliers == 1
    assert np.abs(pose_error(estimate, IDENTITY)).max() < 1e-3
