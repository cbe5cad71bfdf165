"""Wrong, contradictory and unusable pairings."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.geometry.gaussians import checked_covariances
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import (
    CYLINDER,
    PLANE,
    POINT,
    Pairings,
    Patches,
    PoseParameters,
    estimate_pose,
)
from fusion_nodes.pose.core.patches import MAX_PAIRINGS
from fusion_nodes.pose.core.result import ALTERNATIVE, FAILED, OUTLIER, REFUSED
from fusion_nodes.pose.simulation.pairings import (
    faces,
    jittered,
    mispaired,
    observe,
    patches_of,
    random_patches,
    random_pose,
)
from test.pose.helpers import (
    BOX,
    CUBE,
    IDENTITY,
    ORIGIN,
    X,
    Y,
    Z,
    assert_pose,
    exactly,
    mentions,
    with_scene,
)

MIXED = [PLANE] * 10 + [CYLINDER] * 5 + [POINT] * 5


@pytest.mark.parametrize(("copies", "wrong", "trials"), [(1, 14, 20), (5, 80, 3), (50, 500, 1)])
def test_the_right_minority_is_found(copies, wrong, trials):
    rng = np.random.default_rng(0)
    for _ in range(trials):
        truth, model = random_pose(rng), random_patches(MIXED * copies, rng)
        pairings, rows = mispaired(observe(model, truth, rng), wrong, rng)
        estimate = estimate_pose(pairings)
        assert_pose(estimate.pose, truth, atol=0.02)
        assert len(set(np.flatnonzero(estimate.verdicts == OUTLIER)) ^ set(rows)) <= copies // 25


def test_walls_at_right_angles():
    rng = np.random.default_rng(1)
    for _ in range(5):
        normals = np.tile(CUBE.directions, (4, 1))[:20]
        truth, model = random_pose(rng), Patches.of(PLANE, rng.normal(0, 0.3, (20, 3)), normals)
        assert_pose(
            estimate_pose(mispaired(observe(model, truth, rng), 8, rng)[0]).pose, truth, 0.02
        )


def test_order_does_not_matter_with_outliers():
    rng = np.random.default_rng(2)
    pairings = mispaired(observe(random_patches(MIXED * 3, rng), random_pose(rng), rng), 30, rng)[0]
    order = rng.permutation(len(pairings))
    first, second = estimate_pose(pairings), estimate_pose(pairings[order])
    assert_pose(second.pose, first.pose, atol=1e-9)
    assert second.verdicts.tolist() == first.verdicts[order].tolist()


def test_one_wrong_pairing_far_away():
    points = CUBE.points.copy()
    points[2] = 9e8
    estimate = estimate_pose(exactly(CUBE, points=points))
    assert_pose(estimate.pose, IDENTITY)
    assert estimate.outliers == 1


def test_a_wrong_corner_among_corners_on_planes():
    rng = np.random.default_rng(3)
    truth, corners = random_pose(rng), random_patches([POINT] * 14, rng)
    walls = patches_of(*zip([PLANE] * 14, corners.points, rng.normal(size=(14, 3)), strict=True))
    walls.points[4] += 0.05 * walls.directions[4]
    estimate = estimate_pose(exactly(corners, truth, walls))
    assert np.flatnonzero(estimate.verdicts == OUTLIER).tolist() == [4]


def test_a_wrong_radius_is_an_outlier():
    shafts = dataclasses.replace(
        random_patches([CYLINDER] * 4, np.random.default_rng(4)), radii=np.full(4, 0.02)
    )
    estimate = estimate_pose(exactly(shafts, radii=np.array([0.02, 0.021, 0.04, 0.0])))
    assert np.flatnonzero(estimate.verdicts == OUTLIER).tolist() == [2]
    assert "radius" in estimate_pose(exactly(shafts[:1], radii=np.array([0.04]))).reason


CONTRADICTIONS = {
    "angle": (faces(X, Y), faces(X, X + Y)),
    "every angle": (BOX, faces(X, X + Y, X + Y + Z)),
    "one angle": (BOX, faces(X, X + 2 * Y, Z)),
    "one angle, slightly": (BOX, faces(X, Y + 0.15 * X, Z)),
    "thickness": (faces(Z, -Z), patches_of((PLANE, 0.1 * Z, Z), (PLANE, -0.2 * Z, -Z))),
    "distance": (Patches.of(POINT, [ORIGIN, X]), Patches.of(POINT, [ORIGIN, 2 * X])),
    "either side": (CUBE[:4], dataclasses.replace(CUBE[:4], points=CUBE.points[:4] * (2, 1, 1))),
}


@pytest.mark.parametrize("name", CONTRADICTIONS)
def test_contradictions_give_no_pose(name):
    model, scene = CONTRADICTIONS[name]
    rng = np.random.default_rng(5)
    for _ in range(5):
        seen = jittered(scene.transformed(random_pose(rng)), rng, 0.001, 0.01)
        assert "contradict" in estimate_pose(Pairings.of(model, seen)).reason


def test_two_objects_with_equal_support_give_no_pose():
    rng = np.random.default_rng(6)
    halves = [observe(random_patches(MIXED, rng), random_pose(rng), rng) for _ in range(2)]
    assert estimate_pose(Pairings.concatenate(halves)).status == FAILED


def test_pairings_that_are_all_wrong_give_no_pose():
    rng = np.random.default_rng(7)
    for _ in range(10):
        scene = jittered(random_patches(MIXED, rng), rng, 0.001, 0.01)
        assert estimate_pose(Pairings.of(random_patches(MIXED, rng), scene)).status == FAILED


@pytest.mark.parametrize("name", ["box", "cube", "points", "mixed", "with outliers"])
def test_a_mirror_image_gives_no_pose(name):
    rng = np.random.default_rng(8)
    kinds = [POINT] * 6 if name == "points" else MIXED
    model = {"box": BOX, "cube": CUBE}.get(name) or random_patches(kinds, rng)
    flip = (1, -1, 1)
    image = dataclasses.replace(
        model, points=model.points * flip, directions=model.directions * flip
    )
    pairings = dataclasses.replace(observe(image, random_pose(rng), rng), model=model)
    pairings = mispaired(pairings, 4 * (name == "with outliers"), rng)[0]
    assert "mirror" in estimate_pose(pairings).reason


def test_too_small_a_covariance_is_suspected():
    rng = np.random.default_rng(9)
    for _ in range(5):
        scene = jittered(CUBE, rng, 0.001, 0.04)
        assert mentions(estimate_pose(exactly(CUBE, scene=scene)), "may be too small")


def test_alternative_readings_become_rivals():
    half_turn = Transform.planar(0, 0, np.pi)
    readings = [exactly(BOX), exactly(BOX, half_turn), exactly(BOX)]
    pairings = Pairings.concatenate(
        [dataclasses.replace(each, alternatives=np.full(3, k)) for k, each in enumerate(readings)]
    )
    estimate = estimate_pose(pairings[::-1])
    assert_pose(estimate.pose, IDENTITY)
    (rival,) = estimate.rivals
    assert_pose(rival, half_turn)
    assert (estimate.inliers, estimate.outliers) == (3, 0)
    assert (estimate.verdicts[:6] == ALTERNATIVE).all()


@pytest.mark.parametrize(("skew", "rivals"), [(0.09, 1), (1.0, 0)])
def test_a_reading_that_only_just_fails_is_still_a_rival(skew, rivals):
    other = exactly(BOX, Transform.planar(0, 0, np.pi), faces(X, Y + skew * X, Z))
    both = Pairings.concatenate([exactly(BOX), other])
    assert estimate_pose(other).status == FAILED
    assert (
        len(estimate_pose(dataclasses.replace(both, alternatives=np.repeat([0, 1], 3))).rivals)
        == rivals
    )


FAULTS = {
    "NaN": {"points": np.full((1, 3), np.nan)},
    "beyond": {"points": np.full((1, 3), 1e10)},
    "is zero": {"directions": np.zeros((1, 3))},
    "zero or missing": {"covariances": np.zeros((1, 6, 6))},
    "positive definite": {"covariances": (2 - np.eye(6))[None]},
    "negative": {"covariances": -np.eye(6)[None]},
    "radius": {"radii": np.array([-1.0])},
    "none of": {"kinds": np.array([77])},
    "cannot be paired": {"kinds": np.array([CYLINDER])},
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_faulty_pairing_is_as_if_never_sent(reason):
    rng = np.random.default_rng(10)
    good = observe(CUBE, random_pose(rng), rng)
    estimate = estimate_pose(Pairings.concatenate([with_scene(good[:1], **FAULTS[reason]), good]))
    ((text, count),) = estimate.refusals
    assert reason in text
    assert (count, estimate.verdicts[0]) == (1, REFUSED)
    assert_pose(estimate.pose, estimate_pose(good).pose, atol=1e-14)


def test_a_zero_covariance_takes_the_configured_noise_and_is_reported():
    pairings = exactly(CUBE)
    covariances = pairings.scene.covariances.copy()
    covariances[1] = 0.0
    covariances[2, 2, 2] = 0.0  # Along its own normal only.
    parameters = PoseParameters(sd_position=0.001, sd_direction=0.01)
    estimate = estimate_pose(with_scene(pairings, covariances=covariances), parameters)
    np.testing.assert_allclose(estimate.covariance, estimate_pose(pairings).covariance, atol=1e-11)
    assert [count for reason, count in estimate.refusals if "configured" in reason] == [2]


def test_limits():
    assert "send fewer" in estimate_pose(exactly(BOX)[np.zeros(MAX_PAIRINGS + 1, int)]).reason
    many = dataclasses.replace(exactly(BOX)[np.zeros(40, int)], alternatives=np.arange(40))
    assert "send fewer" in estimate_pose(many).reason
    assert estimate_pose(Pairings.empty()).status == FAILED


EXTREMES = [0.0, 1.0, -1.0, 1e-300, 1e-20, 1e-9, 1e5, 9e8, 9e11, 1e300, np.inf, np.nan]


def spoilt(rng):
    """Return pairings with a few extreme numbers in random places."""
    model = random_patches(rng.integers(1, 7, rng.integers(1, 9)), rng)
    pairings = observe(model, random_pose(rng), rng)
    pairings = dataclasses.replace(pairings, model=jittered(model, rng, *rng.choice([0, 0.001], 2)))
    for _ in range(rng.integers(1, 6)):
        side = (pairings.model, pairings.scene)[rng.integers(2)]
        row, value = rng.integers(len(model)), rng.choice(EXTREMES)
        row = slice(None) if rng.random() < 0.2 else row
        target, part = rng.integers(7), rng.integers(3)
        if target < 2:
            (side.points, side.directions)[target][row, part] = value
        elif target == 2:
            side.covariances[row, 2 * part, 2 * part] = value
        elif target == 3:
            for index in range(3):
                side.covariances[row, index + 3 * (part % 2), index + 3 * (part % 2)] = value
        elif target == 4:
            (side.radii, side.radius_variances, pairings.slide_variances)[part][row] = value
        else:
            side.kinds[row] = rng.integers(7)
    return pairings


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "trials"), [("batch", 150), ("iekf", 30)])
def test_arbitrary_numbers_give_a_valid_estimate_or_a_reason(method, trials):
    rng = np.random.default_rng(11)
    for _ in range(trials):
        estimate = estimate_pose(spoilt(rng), PoseParameters(method=method))
        poses = [estimate.pose, *estimate.rivals]
        assert all(np.isfinite(pose.apply(X)).all() for pose in poses)
        assert np.isfinite(estimate.information).all()
        assert not checked_covariances(estimate.covariance[None])[1].any()
