from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import CYLINDER
from fusion_nodes.pose.core.result import AMBIGUOUS, FIXED
from fusion_nodes.pose.io.pose_table import PoseRow
from fusion_nodes.pose.matcher.background import flat_widths
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.matcher import MODEL_TOO_LARGE, SCENE_TOO_LARGE, Instance, Matcher
from fusion_nodes.pose.matcher.parameters import MatcherParameters
from fusion_nodes.pose.matcher.surfaces.shapes import MAX_POINTS, Cloud
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.scores import error_in_fixed_directions
from fusion_nodes.pose.simulation import scans
from fusion_nodes.pose.simulation.parts import part_patches
from fusion_nodes.pose.simulation.workcells import BIN_CAMERA, bin_parts, bin_scan, table_scan
from test.pose.matcher.scenes import (
    BOX,
    CAMERA,
    CLEAN,
    PART,
    WIDE,
    estimate,
    image_of,
    is_near,
    matcher_of,
    scan,
    surface_points,
    template_of,
)

EXACT = PoseParameters(floor_position=0.0, floor_rotation=0.0)
PEBBLE = scans.pebble()


@pytest.mark.parametrize(
    ("yaw", "elevation"),
    [(0.6, 0.8), (2.4, 0.6), (4.0, 1.1), (0.0, 0.8), (1.0, np.pi / 2)],
    ids=["corner", "low", "steep", "square on", "from above"],
)
def test_the_machined_part_is_found_well_enough_to_grasp(yaw, elevation):
    points, truth = scan(PART, yaw=yaw, elevation=elevation)
    found = estimate(matcher_of(), points)
    assert found.status == FIXED and not found.outliers
    assert not any("units" in warning for warning in found.warnings)
    assert is_near(found.pose, truth)


def test_the_part_is_found_in_a_full_cluttered_frame():
    points, truth = table_scan(PART, np.random.default_rng(3), clutter=3)
    assert is_near(estimate(matcher_of(), points).pose, truth)


@pytest.mark.parametrize("mesh", [PART, PEBBLE], ids=["machined", "free-form"])
def test_the_covariance_of_an_exact_scene_is_neither_narrow_nor_wide(mesh):
    squares = []
    for seed in range(10):
        points, truth = scan(mesh, seed, 0.7 * seed, 0.7 + 0.08 * seed, CLEAN)
        (found,) = matcher_of(mesh).search(image_of(points)).instances
        pose = estimate_pose(found.pairings, EXACT)
        assert pose.status == FIXED and is_near(pose.pose, truth)
        squares.append(
            error_in_fixed_directions(PoseRow(pose.pose, pose.covariance), truth).chi_square
        )
    assert np.count_nonzero(np.array(squares) > 12.59) <= 2 and np.median(squares) > 1


def test_every_instance_of_every_mesh_in_a_bin_is_found_once():
    points, truths = bin_scan(np.random.default_rng(1))
    meshes = {**bin_parts(), "absent": scans.block((0.06, 0.06, 0.03))}
    matcher = Matcher({name: make_template(mesh) for name, mesh in meshes.items()})
    findings = matcher.search(image_of(points, BIN_CAMERA.focal_length))
    assert len(findings.instances) == len(truths) and list(findings.reasons) == ["absent"]
    scores = [each.score for each in findings.instances]
    assert scores == sorted(scores, reverse=True)
    for name, truth in truths:
        target, centring = matcher.targets[name], matcher.targets[name].model_from_template
        poses = [estimate_pose(e.pairings).pose for e in findings.instances if e.name == name]
        assert min(target.distance(truth @ centring, pose @ centring) for pose in poses) < 0.002


def test_meshes_compete_for_pixels_and_equal_ones_are_rivals():
    image = image_of(scan(PART, camera=CLEAN)[0])
    lenient = MatcherParameters(max_clashes=0.3)
    templates = {"undrilled": template_of(BOX), "part": template_of(PART)}
    assert Matcher({"undrilled": template_of(BOX)}, lenient).search(image).instances
    (found,) = Matcher(templates, lenient).search(image).instances
    assert (found.name, found.rivals) == ("part", 0)
    (found,) = Matcher(dict.fromkeys("ab", template_of(PART))).search(image).instances
    assert len(found.lookalikes) == 1 and "fits as well" in found.warnings[0]


def test_colour_edges_tell_a_part_from_a_neighbour_that_is_flush_with_it():
    neighbour = scans.placed(scans.block((0.08, 0.03, 0.025)), (0, 0.04, 0))
    points, truth = scan(PART, yaw=0.0, elevation=1.4, camera=CLEAN, beside=[neighbour])
    on_part = (np.abs(truth.inverse().apply(points)[..., :2]) < (0.0405, 0.025)).all(axis=2)
    colour = np.where(on_part[..., None], (200, 160, 20), (40, 60, 90)).astype(np.uint8)
    assert "run on" in matcher_of().search(image_of(points)).reasons["part"]
    (found,) = matcher_of().search(image_of(points, colour=colour)).instances
    assert is_near(estimate_pose(found.pairings).pose, truth)


def test_a_part_that_differs_a_little_gets_a_wider_covariance_or_a_message():
    def found_in(mesh):
        return matcher_of().search(image_of(scan(mesh, camera=CLEAN)[0]))

    longer = scans.block((0.0815, 0.05, 0.025), scans.MACHINED_HOLES)
    true, off = (estimate_pose(found_in(m).instances[0].pairings, EXACT) for m in (PART, longer))
    assert np.trace(off.covariance[:3, :3]) > 4 * np.trace(true.covariance[:3, :3])
    assert not found_in(PART).instances[0].warnings
    findings = found_in(
        scans.block(scans.MACHINED_SIZE, [*scans.MACHINED_HOLES, (0.0, -0.012, 0.007)])
    )
    said = [*findings.reasons.values(), *(w for e in findings.instances for w in e.warnings)]
    assert any("mm behind" in words for words in said)


@pytest.mark.parametrize(
    "model", [part_patches(), Cloud.of(surface_points(PART, 20000))], ids=["patches", "cloud"]
)
def test_other_kinds_of_model_give_the_same_pose(model):
    points, truth = scan(PART)
    assert is_near(estimate(Matcher({"part": make_template(model)}), points).pose, truth)


def test_holes_are_paired_as_concave_cylinders_under_their_names():
    matcher = Matcher({"part": make_template(part_patches())})
    pairings = matcher.search(Cloud.of(scan(PART, elevation=1.0)[0])).instances[0].pairings
    holes = pairings[pairings.scene.kinds == CYLINDER]
    assert "hole_1" in holes.model.ids and "top" in pairings.model.ids
    assert holes.scene.concave.all() and holes.model.concave.all()


def test_a_box_is_fixed_up_to_its_symmetry_but_a_scan_of_one_has_rivals():
    points, truth = scan(BOX)
    target, found = matcher_of(BOX).targets["part"], estimate(matcher_of(BOX), points)
    centring = target.model_from_template
    assert found.status == FIXED and target.distance(found.pose @ centring, truth @ centring) < 1e-3
    found = estimate(Matcher({"box": make_template(Cloud.of(surface_points(BOX, 20000)))}), points)
    assert found.status == AMBIGUOUS and len(found.rivals) == 3
    assert sum(is_near(pose, truth) for pose in (found.pose, *found.rivals)) == 1


def test_a_can_is_fixed_up_to_its_spin():
    can = scans.disc(0.03, 0.06)
    points, truth = scan(can)
    found = estimate(matcher_of(can), points)
    assert found.status == FIXED and abs(found.pose.rotation[:, 2] @ truth.rotation[:, 2]) > 0.999
    assert_allclose(found.pose.apply([0, 0, 0.03]), truth.apply([0, 0, 0.03]), atol=1e-3)


def test_a_mug_whose_handle_is_hidden_is_not_fixed():
    handle = scans.placed(scans.block((0.015, 0.008, 0.02)), (-0.037, 0, 0.005))
    mug = scans.joined(scans.disc(0.03, 0.07), handle)
    found = estimate(matcher_of(mug), scan(mug, yaw=0.0, elevation=0.6)[0])
    assert not found.reason and (found.free_rotations or found.rivals)


def test_one_scan_is_found_in_another():
    shelf = [scans.placed(scans.block((0.03, 0.04, 0.05)), (-0.06, 0.03, 0))]
    (first, a), (second, b) = (
        scan(PART, seed, 0.6, tilt, beside=shelf) for seed, tilt in ((0, 0.7), (1, 1.0))
    )
    found = estimate(Matcher({"scan": make_template(Cloud.of(first))}), second)
    assert is_near(found.pose @ a, b)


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
def test_an_absent_part_is_not_found(other):
    findings = matcher_of().search(Cloud.of(scan(other)[0]))
    assert findings.reasons["part"] and not findings.instances


@pytest.mark.parametrize("seed", [6004, 6011, 6043, 6084])
def test_plain_blocks_of_other_sizes_are_not_the_part(seed):
    points = table_scan(None, np.random.default_rng(seed), clutter=3)[0]
    assert not matcher_of().search(Cloud.of(points)).instances


def test_fog_is_not_a_part():
    fog = np.random.default_rng(0).uniform(-0.06, 0.06, (5000, 3)) + np.array([0, 0, 0.5])
    assert not matcher_of().search(Cloud.of(fog)).instances


def test_a_partly_hidden_part_is_still_found():
    post = scans.placed(scans.block((0.01, 0.018, 0.12)), (0.09, 0.025, 0))
    points, truth = scan(PART, beside=[post])
    found = estimate(matcher_of(), points)
    assert any(is_near(pose, truth) for pose in (found.pose, *found.rivals))


def test_a_crop_box_chooses_between_two_parts():
    points, truth = scan(PART, camera=WIDE, beside=[scans.placed(PART, (0, 0.1, 0), 2.0)])
    for x, expected in ((0.0, True), (0.1, False)):
        box = MatcherParameters(crop_box=(x - 0.05, -0.1, 0.3, x + 0.05, 0.1, 0.5))
        (found,) = Matcher({"part": template_of(PART)}, box).search(Cloud.of(points)).instances
        assert is_near(found.pose, truth) == expected


def test_the_last_pose_spares_the_search():
    points, truth = scan(PART)
    before = truth @ Transform(exp_rotation([0.03, 0.0, 0.08]), np.array([0.006, -0.004, 0.003]))
    for scene in (Cloud.of(points), image_of(points)):
        findings = matcher_of().follow(scene, [Instance("part", before)], image_of(points).quality)
        (found,) = findings.instances
        assert found.followed == 0 and is_near(estimate_pose(found.pairings).pose, truth)


@pytest.mark.parametrize("yaw", [0.4, 2.0, 3.5, 5.9])
def test_a_part_that_is_seen_from_low_down_is_followed(yaw):
    points, truth = scan(PART, yaw=yaw, elevation=0.43)
    before = truth @ Transform(exp_rotation([0.045, 0.01, 0.02]), np.array([0.0, -0.003, 0.004]))
    image = image_of(points)
    (found,) = matcher_of().follow(image, [Instance("part", before)], image.quality).instances
    assert is_near(estimate_pose(found.pairings).pose, truth)


@pytest.mark.parametrize(
    "jump",
    [Transform.planar(0.3, 0, 0), Transform.planar(0, 0, np.pi), Transform.planar(0, 0, 1.2)],
)
def test_a_wrong_last_pose_does_not_stick(jump):
    points, truth = scan(PART)
    assert is_near(estimate(matcher_of(), points, [Instance("part", truth @ jump)]).pose, truth)


@pytest.mark.parametrize(("noise", "blur"), [(0.0005, 0.0), (0.002, 0.0), (0.0003, 2.0)])
def test_noise_and_blur_are_measured_from_the_image(noise, blur):
    camera = replace(CAMERA, noise=noise, blur=blur, dropouts=0.0)
    quality = image_of(scan(BOX, elevation=1.5, camera=camera)[0]).quality
    assert_allclose(quality.noise, noise, rtol=0.25)
    assert quality.blur == pytest.approx(blur, abs=0.5) and quality.shared < 0.2


def test_a_table_is_a_wide_flat_and_a_part_on_it_is_not():
    points, truth = scan(BOX, elevation=1.2, camera=replace(WIDE, dropouts=0.2))
    widths, heights = flat_widths(image_of(points)), truth.inverse().apply(points)[..., 2]
    assert np.mean(widths[heights < 0.001] > 0.1) > 0.9
    assert widths[heights > 0.005].max() < 0.06


def test_a_clouds_image_is_not_drawn_towards_the_sensor_by_noise():
    wall = np.random.default_rng(0).normal([0, 0, 0.5], [0.03, 0.03, 0.0005], (20_000, 3))
    depths = DepthImage.from_cloud(wall, np.zeros(3)).points[..., 2]
    assert np.nanmean(depths) == pytest.approx(0.5, abs=5e-5)


def test_lone_pixels_with_no_return_are_bridged_but_a_wall_is_not():
    whole = scan(BOX, camera=replace(CLEAN, noise=0.0))[0]
    points = whole.copy()
    points[5, 5] = points[:, 10:13] = np.nan
    bridged = image_of(points).bridged[:, :3].reshape(whole.shape)
    assert_allclose(bridged[5, 5], whole[5, 5], atol=1e-5)
    assert np.isnan(bridged[:, 10:13]).all()


def test_rows_of_nan_and_infinity_change_nothing():
    points = Cloud.of(scan(PART)[0]).points
    spoilt = Cloud.of(
        np.insert(points, [5, 900, 7000], [[np.nan] * 3, [np.inf, 0, 1], [0, -np.inf, 1]], 0)
    )
    (clean,), (dirty,) = (matcher_of().search(c).instances for c in (Cloud.of(points), spoilt))
    assert spoilt.dropped == 3
    assert_array_equal(clean.pairings.scene.points, dirty.pairings.scene.points)


def test_a_scene_far_from_its_origin_needs_only_its_viewpoint():
    points, truth = scan(PART)
    far = Transform(exp_rotation([2.0, 0.3, 0.0]), np.array([5e5, 5e6, 40.0]))
    there = MatcherParameters(viewpoint=tuple(far.translation))
    found = estimate(Matcher({"part": template_of(PART)}, there), far.apply(points))
    assert is_near(found.pose, far @ truth)


def test_wrong_units_on_either_side_are_pointed_out():
    points = scan(PART)[0]
    for scale in (1000, 1 / 0.0254):
        findings = matcher_of(PART.scaled(scale)).search(Cloud.of(points))
        assert findings.reasons == {"part": MODEL_TOO_LARGE}
    assert matcher_of().search(Cloud.of(1000 * points)).reasons == {"part": SCENE_TOO_LARGE}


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
        matcher = Matcher({"part": make_template(cloud)}) if as_model else matcher_of()
    except InputError:
        return
    findings = matcher.search(cloud, [Instance("part", Transform.identity())])
    assert bool(findings.reasons) != bool(findings.instances)
    for found in findings.instances:
        for side in (found.pairings.model, found.pairings.scene):
            assert np.isfinite(side.points).all() and np.isfinite(side.covariances).all()
