from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.matcher import Match, Matcher
from fusion_nodes.pose.clouds.parameters import MatcherParameters
from fusion_nodes.pose.clouds.shapes import MAX_POINTS, Cloud
from fusion_nodes.pose.clouds.template import make_template
from fusion_nodes.pose.estimator import estimate_pose
from fusion_nodes.pose.patches import CYLINDER
from fusion_nodes.pose.result import AMBIGUOUS, FIXED
from fusion_nodes.simulation import scans
from fusion_nodes.simulation.parts import part_patches
from fusion_nodes.simulation.workcells import pallet_scan, table_scan
from test.clouds.scenes import CAMERA, is_near, part_matcher, scan, surface_points

PART = scans.machined_part()
BOX = scans.block(scans.MACHINED_SIZE)


def estimate(matcher, points, last=None):
    return estimate_pose(matcher.match(Cloud.of(points), last).pairings)


@pytest.mark.parametrize(
    ("yaw", "elevation"),
    [(0.6, 0.8), (2.4, 0.6), (4.0, 1.1), (0.0, 0.8), (1.0, np.pi / 2)],
    ids=["corner", "low", "steep", "square on", "from above"],
)
def test_the_machined_part_is_found_well_enough_to_grasp(yaw, elevation):
    points, truth = scan(PART, yaw=yaw, elevation=elevation)
    found = estimate(part_matcher(), points)
    assert found.status == FIXED and not found.outliers
    assert not any("units" in warning for warning in found.warnings)
    assert is_near(found.pose, truth)


def test_the_part_is_found_in_a_full_cluttered_frame():
    points, truth = table_scan(PART, np.random.default_rng(3), clutter=3)
    assert is_near(estimate(part_matcher(), points).pose, truth)


@pytest.mark.parametrize(
    "model", [part_patches(), Cloud.of(surface_points(PART, 20000))], ids=["patches", "cloud"]
)
def test_other_kinds_of_model_give_the_same_pose(model):
    points, truth = scan(PART)
    assert is_near(estimate(Matcher(make_template(model)), points).pose, truth)


def test_holes_are_paired_as_concave_cylinders_under_their_names():
    pairings = (
        Matcher(make_template(part_patches()))
        .match(Cloud.of(scan(PART, elevation=1.0)[0]))
        .pairings
    )
    holes = pairings[pairings.scene.kinds == CYLINDER]
    assert "hole_1" in holes.model.ids and "top" in pairings.model.ids
    assert holes.scene.concave.all() and holes.model.concave.all()


def test_a_box_has_three_rivals_and_one_of_the_four_is_true():
    points, truth = scan(BOX)
    found = estimate(Matcher(make_template(BOX)), points)
    assert found.status == AMBIGUOUS and len(found.rivals) == 3
    assert sum(is_near(pose, truth) for pose in (found.pose, *found.rivals)) == 1


def test_a_can_spins_freely_and_may_be_upside_down():
    can = scans.disc(0.03, 0.06)
    found = estimate(Matcher(make_template(can)), scan(can)[0])
    assert (found.free_translations, found.free_rotations, len(found.rivals)) == (0, 1, 1)


def test_a_pallet_before_a_wall_is_found_with_its_half_turn():
    points, truth = pallet_scan(np.random.default_rng(0))
    found = estimate(Matcher(make_template(scans.pallet())), points)
    assert len(found.rivals) == 1
    assert any(is_near(pose, truth, 0.01) for pose in (found.pose, *found.rivals))


def test_one_scan_is_found_in_another():
    shelf = [scans.placed(scans.block((0.03, 0.04, 0.05)), (-0.06, 0.03, 0))]
    (first, a), (second, b) = (
        scan(PART, seed, 0.6, tilt, beside=shelf) for seed, tilt in ((0, 0.7), (1, 1.0))
    )
    found = estimate(Matcher(make_template(Cloud.of(first))), second)
    motion = b @ a.inverse()
    assert is_near(found.pose @ a, motion @ a)


@pytest.mark.parametrize(
    "other",
    [
        scans.placed(BOX, (0, 0, -0.03)),
        scans.block((0.11, 0.05, 0.025)),
        scans.block((0.06, 0.05, 0.025)),
        scans.block((0.08, 0.05, 0.012)),
        BOX,
        scans.disc(0.04, 0.025),
    ],
    ids=["bare table", "longer", "shorter", "thinner", "undrilled", "round"],
)
def test_an_absent_part_gives_no_pairings(other):
    found = part_matcher().match(Cloud.of(scan(other)[0]))
    assert found.reason and not len(found.pairings)


def test_fog_is_not_a_part():
    fog = np.random.default_rng(0).uniform(-0.06, 0.06, (5000, 3)) + np.array([0, 0, 0.5])
    assert "too noisy" in part_matcher().match(Cloud.of(fog)).reason


def test_a_partly_hidden_part_is_still_found():
    post = scans.placed(scans.block((0.01, 0.018, 0.12)), (0.09, 0.025, 0))
    points, truth = scan(PART, beside=[post])
    found = estimate(part_matcher(), points)
    assert any(is_near(pose, truth) for pose in (found.pose, *found.rivals))


def test_a_crop_box_chooses_between_two_parts():
    wide = replace(CAMERA, width=400)
    points, truth = scan(PART, camera=wide, beside=[scans.placed(PART, (0, 0.1, 0), 2.0)])
    for x, expected in ((0.0, True), (0.1, False)):
        box = MatcherParameters(crop_box=(x - 0.05, -0.1, 0.3, x + 0.05, 0.1, 0.5))
        found = estimate(Matcher(part_matcher().template, box), points)
        assert not found.reason and is_near(found.pose, truth) == expected


def test_the_last_pose_spares_the_search():
    points, truth = scan(PART)
    before = truth @ Transform(exp_rotation([0.03, 0.0, 0.08]), np.array([0.006, -0.004, 0.003]))
    found = part_matcher().match(Cloud.of(points), Match(poses=(before,)))
    assert found.tracked and is_near(estimate_pose(found.pairings).pose, truth)


@pytest.mark.parametrize(
    "jump",
    [Transform.planar(0.3, 0, 0), Transform.planar(0, 0, np.pi), Transform.planar(0, 0, 1.2)],
)
def test_a_wrong_last_pose_does_not_stick(jump):
    points, truth = scan(PART)
    assert is_near(estimate(part_matcher(), points, Match(poses=(truth @ jump,))).pose, truth)


def test_a_symmetric_part_keeps_the_last_pose_first_and_its_rivals():
    points, truth = scan(BOX)
    matcher = Matcher(make_template(BOX))
    for last in (truth, truth @ Transform.planar(0, 0, np.pi)):
        found = estimate(matcher, points, Match(poses=(last,)))
        assert is_near(found.pose, last) and len(found.rivals) == 3


def test_rows_of_nan_and_infinity_change_nothing():
    points = Cloud.of(scan(PART)[0]).points
    spoilt = Cloud.of(
        np.insert(points, [5, 900, 7000], [[np.nan] * 3, [np.inf, 0, 1], [0, -np.inf, 1]], 0)
    )
    clean, dirty = (part_matcher().match(cloud).pairings for cloud in (Cloud.of(points), spoilt))
    assert spoilt.dropped == 3 and len(clean)
    assert_array_equal(clean.scene.points, dirty.scene.points)


def test_a_scene_far_from_its_origin_needs_only_its_viewpoint():
    points, truth = scan(PART)
    far = Transform(exp_rotation([2.0, 0.3, 0.0]), np.array([5e5, 5e6, 40.0]))
    matcher = Matcher(part_matcher().template, MatcherParameters(viewpoint=tuple(far.translation)))
    assert is_near(estimate(matcher, far.apply(points)).pose, far @ truth)


def test_millimetres_on_either_side_are_pointed_out():
    points = scan(PART)[0]
    with pytest.raises(InputError, match=r"millimetres.*model_scale to 0.001"):
        Matcher(make_template(PART.scaled(1000))).match(Cloud.of(points))
    with pytest.raises(InputError, match="scene were in millimetres"):
        part_matcher().match(Cloud.of(1000 * points))


def test_too_many_points_are_refused():
    with pytest.raises(InputError, match="more than 5,000,000"):
        Cloud.of(np.broadcast_to(0.0, (MAX_POINTS + 1, 3)))


SCALES = st.sampled_from([0.0, 1e-300, 1e-9, 1e-3, 0.03, 1.0, 1e8, 1e308])


@pytest.mark.filterwarnings("error")
@given(
    st.integers(0, 2**31),
    st.sampled_from([0, 1, 60, 700]),
    st.tuples(SCALES, SCALES, SCALES),
    SCALES,
    st.booleans(),
)
def test_arbitrary_numbers_give_finite_pairings_or_a_reason(seed, count, spread, shift, as_model):
    with np.errstate(over="ignore"):
        cloud = Cloud.of(np.random.default_rng(seed).uniform(-1, 1, (count, 3)) * spread + shift)
    try:
        matcher = Matcher(make_template(cloud)) if as_model else part_matcher()
        found = matcher.match(cloud, Match(poses=(Transform.identity(),)))
    except InputError:
        return
    assert bool(found.reason) != bool(len(found.pairings))
    for side in (found.pairings.model, found.pairings.scene):
        assert np.isfinite(side.points).all() and np.isfinite(side.covariances).all()
