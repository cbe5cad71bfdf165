"""Model files, and what models add: prior knowledge, symmetries, subcomponents, search regions."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import (
    CYLINDER,
    DIRECTION,
    LINE,
    PLANE,
    POINT,
    Model,
    Pairings,
    Patches,
    PoseTracker,
    Symmetry,
    View,
    estimate_pose,
    predict_unmatched,
)
from fusion_nodes.pose.core import priors
from fusion_nodes.pose.core.prediction import predict_patches
from fusion_nodes.pose.core.result import AMBIGUOUS, FIXED, PARTIAL
from fusion_nodes.pose.simulation.pairings import ARRANGEMENTS, observe, patches_of, random_pose
from fusion_nodes.pose.simulation.parts import part_patches
from fusion_nodes.resources import share
from test.pose.helpers import BOX, CUBE, INDEPENDENT, ORIGIN, X, Z, assert_pose, exactly

WORKBENCH = read_models(share("config/models/workbench.yaml"))


def model_of(tmp_path, text):
    (tmp_path / "model.yaml").write_text(text)
    return next(iter(read_models(tmp_path / "model.yaml").values()))


def by_name(model, ids, truth):
    seen = model.patches[[model.patches.ids.tolist().index(name) for name in ids]]
    return Pairings.of(Patches.of(0, np.zeros((len(ids), 3)), ids=ids), exactly(seen, truth).scene)


def test_the_shipped_part_is_the_simulated_one():
    shipped, simulated = (
        read_models(share("config/models/part.yaml"))["part"].patches,
        part_patches(),
    )
    assert shipped.ids.tolist() == simulated.ids.tolist()
    for field in ("kinds", "points", "directions", "radii", "half_lengths", "concave"):
        np.testing.assert_allclose(getattr(shipped, field), getattr(simulated, field), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("patchs: {}", "line 1: patchs is unknown; did you mean patches"),
        ("patches:\n  a: {kind: cone}", "line 2: patches.a needs a kind"),
        ("patches:\n  a: {kind: plane, point: [0, 0, 0]}", "lacks normal"),
        ("patches:\n  a: {kind: line, point: [0, 0, 0], axis: [0, 0, 0]}", "is zero"),
        ("patches:\n  a: {kind: point, point: [0, .nan, 0]}", "a number"),
        ("patches: [1]", "name: value"),
        (
            "patches: {a: {kind: plane, normal: [1,0,0], outline: [[0,0,0],[1,0,0],[0,1,0]]}}",
            "lie in",
        ),
        ("symmetries: [{axis: [0, 0, 1], order: 1}]", "needs an order"),
        (
            "symmetries: [{axis: [0,0,1], order: 2}, {axis: [0,0,1], point: [1,0,0], order: 2}]",
            "meet",
        ),
        ("priors: [{patch: a, rests_on: {point: [0, 0, 0], normal: [0, 0, 1]}}]", "must name"),
        ("priors: [{pose: {}, sd_position: 0, sd_rotation: 1}]", "above zero"),
        ("place: {quaternion_xyzw: [0, 0, 0, 0]}", "unit length"),
        ("objects: {}", "is empty"),
    ],
)
def test_a_faulty_model_names_the_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        model_of(tmp_path, text)


def test_the_manuals_examples_load(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "model_file.md").read_text()
    examples = [block.split("```")[0] for block in page.split("```yaml")[1:]]
    assert [model_of(tmp_path, text).name for text in examples] == ["can", "fixture", "dock"]


def test_damaged_model_files_give_a_model_or_a_message(tmp_path):
    rng = np.random.default_rng(0)
    words = share("config/models/workbench.yaml").read_text().split(" ")
    intruders = ["[]", "{},", "1e999,", "null", "true,", "[[1]],", "-1", "x,", "0,", "{a: 1}"]
    outcomes = set()
    for _ in range(100):
        damaged = list(words)
        damaged[rng.choice([i for i, word in enumerate(words) if word])] = rng.choice(intruders)
        try:
            outcomes.add(type(model_of(tmp_path, " ".join(damaged))))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {Model, InputError}


TILTED = Transform(exp_rotation([0.7, 0.0, 0.0]), np.array([0.3, -0.2, 0.0]))
LEVEL = Transform.planar(0.3, -0.2, 1.0)


@pytest.mark.parametrize(
    ("patch", "seen", "truth", "free"),
    [
        ((POINT, ORIGIN, ORIGIN), BOX[:2], TILTED, (0, 0)),
        ((LINE, ORIGIN, X), BOX[1:2], TILTED, (1, 0)),
        ((PLANE, ORIGIN, -Z), BOX[:1], LEVEL, (1, 0)),
        ((PLANE, ORIGIN, -Z), BOX[:2], LEVEL, (0, 0)),
        ((POINT, ORIGIN, ORIGIN), BOX[2:], LEVEL, (2, 1)),
    ],
)
def test_a_corner_an_edge_or_a_face_on_the_table(patch, seen, truth, free):
    model = Model(priors=priors.resting_on(patches_of(patch), 2 * X, Z, 1e-4, 1e-4))
    estimate = estimate_pose(exactly(seen, truth), model=model)
    assert (estimate.free_translations, estimate.free_rotations) == free
    assert estimate.inliers == len(seen)
    for pose in (estimate.pose, *estimate.rivals):
        assert pose.translation[2] == pytest.approx(0, abs=1e-6)
        assert patch[0] != LINE or pose.rotation[2, 0] == pytest.approx(0, abs=1e-6)
    if free == (0, 0):
        assert_pose(estimate.pose, truth, atol=1e-6)


def test_an_edge_on_the_table_leaves_two_turns_free():
    model = Model(priors=priors.resting_on(patches_of((LINE, ORIGIN, X)), ORIGIN, Z, 1e-3, 1e-3))
    estimate = estimate_pose(exactly(patches_of((POINT, 0.1 * X, ORIGIN)), TILTED), model=model)
    assert (estimate.free_translations, estimate.free_rotations, estimate.rivals) == (0, 2, ())


def test_a_cylinder_rests_one_radius_above_the_table(tmp_path):
    model = model_of(
        tmp_path,
        "patches: {pipe: {kind: cylinder, point: [0, 0, 0], axis: [1, 0, 0], radius: 0.05}}\n"
        "priors: [{patch: pipe, rests_on: {point: [0, 0, 1], normal: [0, 0, 1]}}]",
    )
    estimate = estimate_pose(exactly(BOX[:2], LEVEL), model=model)
    assert estimate.pose.translation[2] == pytest.approx(1.05)


def test_a_known_direction_settles_a_cylinder_end_for_end(tmp_path):
    model = model_of(tmp_path, "priors: [{direction: [0, 0, 1], points_along: [0, 0, -2]}]")
    estimate = estimate_pose(exactly(patches_of((CYLINDER, ORIGIN, Z))), model=model)
    assert estimate.status == PARTIAL
    assert estimate.pose.rotation[2, 2] == pytest.approx(-1)


def test_a_prior_pose_has_the_information_that_it_states(tmp_path):
    model = model_of(
        tmp_path,
        "priors:\n- pose:\n    position: [0.3, -0.2, 0]\n"
        f"    quaternion_xyzw: {TILTED.quaternion_xyzw.tolist()}\n"
        "  sd_position: [0.01, 0.02, 0.03]\n  sd_rotation: [0.01, 0.1, 0.05]",
    )
    along_x = patches_of((DIRECTION, ORIGIN, X))
    estimate = estimate_pose(exactly(along_x, TILTED), INDEPENDENT, model=model)
    assert_pose(estimate.pose, TILTED)
    expected = 1 / (np.array([0.01, 0.02, 0.03, 0.01, 0.1, 0.05]) ** -2 + [0, 0, 0, 0, 1e4, 1e4])
    np.testing.assert_allclose(estimate.covariance.diagonal(), expected, rtol=1e-3)


@pytest.mark.parametrize("sd_rotation", [0.05, 0.2])
def test_a_rough_prior_pose_fills_in_what_is_free(sd_rotation):
    guess = Transform.planar(0.32, -0.17, 1.04)
    model = Model(priors=priors.near_pose(guess, np.full(3, 0.05), np.full(3, sd_rotation)))
    estimate = estimate_pose(exactly(BOX[2:], LEVEL), INDEPENDENT, model=model)
    assert estimate.status == FIXED
    assert_pose(estimate.pose, guess, atol=1e-3)
    assert estimate.covariance[5, 5] == pytest.approx(sd_rotation**2, rel=0.02)


def test_pairings_that_contradict_the_prior_give_no_pose():
    model = Model(priors=priors.resting_on(CUBE[5:], ORIGIN, Z, 1e-3, 1e-3))
    for seen in (BOX, CUBE[:5]):
        assert "prior" in estimate_pose(exactly(seen, TILTED), model=model).reason


def test_the_prior_decides_between_two_pairings():
    model = Model(priors=priors.resting_on(CUBE[5:], -0.1 * Z, Z, 1e-3, 1e-3))
    pairings = Pairings.concatenate(
        [exactly(BOX), exactly(BOX[2:], Transform(np.eye(3), 0.05 * Z))]
    )
    estimate = estimate_pose(pairings, model=model)
    assert estimate.used.tolist() == [True, True, True, False]


def test_an_axis_of_revolution_is_no_free_motion():
    can = dataclasses.replace(WORKBENCH["can"], priors=Pairings.empty())
    estimate = estimate_pose(by_name(can, ["side", "top"], TILTED), model=can, last_pose=TILTED)
    assert (estimate.status, len(estimate.symmetry_axes)) == (FIXED, 1)
    assert_pose(estimate.pose, TILTED)


def test_a_declared_symmetry_is_no_rival():
    skew_pair = ARRANGEMENTS["2 skew cylinders"].model
    pairings = observe(skew_pair, TILTED, np.random.default_rng(1))
    assert (
        estimate_pose(pairings, model=Model(symmetries=(Symmetry(ORIGIN, Z, 2),))).status
        == AMBIGUOUS
    )
    estimate = estimate_pose(pairings, model=Model(symmetries=(Symmetry(ORIGIN, X, 2),)))
    assert (estimate.status, len(estimate.symmetric_poses)) == (FIXED, 1)


def test_a_symmetric_part_never_flips():
    fixture, tracker = WORKBENCH["fixture"], PoseTracker(models=WORKBENCH)
    half_turn, ids = Transform.planar(0, 0, math.pi), ["top", "left_post/side", "right_post/side"]
    for step in range(12):
        truth = Transform.planar(0.1, 0.2, 0.6 * step)
        labelled = truth @ half_turn if step % 3 == 1 else truth
        estimate = tracker.update([View(step, "fixture", by_name(fixture, ids, labelled))])
        assert_pose(estimate.pose, truth, atol=1e-6)
        placed = estimate.pose.apply(estimate.pairings.model.points)
        np.testing.assert_allclose(placed, estimate.pairings.scene.points, atol=1e-6)


def test_a_cubes_symmetries_close():
    turns = (Symmetry(X, Z, 4), Symmetry(X, np.array([0.577, 0.577, 0.578]), 3))
    assert len(Model(symmetries=turns).symmetry_group) == 24


def test_two_subcomponents_fix_what_neither_does():
    tracker, truth = PoseTracker(models=WORKBENCH), random_pose(np.random.default_rng(2))
    post = patches_of((CYLINDER, 0.02 * Z, Z), (PLANE, 0.04 * Z, Z))
    views = [
        View(0, f"fixture/{path}", exactly(post, truth @ placed))
        for path, placed in WORKBENCH["fixture"].subcomponents.items()
    ]
    assert tracker.update(views[:1]).free_rotations == 1
    tracker.reset()
    assert_pose(tracker.update(views).pose, truth)


def test_the_patch_that_fixes_a_free_slide_ranks_first():
    model = Model(patches=dataclasses.replace(CUBE, ids=np.array(list("xyzXYZ"), dtype=object)))
    for pairings in (by_name(model, ["x", "y"], TILTED), exactly(BOX[:2], TILTED)):
        prediction = predict_unmatched(model, estimate_pose(pairings, model=model), 10)
        assert prediction.patches.ids.tolist()[:2] == ["z", "Z"]
        assert prediction.gains[1] > 5 > prediction.gains[2] > 0


def test_the_patch_that_tells_rivals_apart_gains_a_bit():
    seen = ARRANGEMENTS["2 skew cylinders"].model
    model = Model(patches=patches_of((POINT, 0.1 * Z, ORIGIN)))
    estimate = estimate_pose(exactly(seen))
    gains = [
        predict_unmatched(model, each, 1).gains[0]
        for each in (estimate, dataclasses.replace(estimate, rivals=()))
    ]
    assert gains[0] - gains[1] == pytest.approx(math.log(2))


@pytest.mark.parametrize("name", ["3 independent planes", "cylinder and end plane", "1 point"])
def test_search_regions_hold_the_missing_corner(name):
    rng, corner = np.random.default_rng(3), patches_of((POINT, (0.2, 0.1, 0.1), ORIGIN))
    inside = []
    for _ in range(40):
        truth = random_pose(rng)
        region = predict_patches(
            corner, estimate_pose(observe(ARRANGEMENTS[name].model, truth, rng))
        )
        error = truth.apply(corner.points) - region.points
        inside.append(squared_mahalanobis(error, region.covariances[:, :3, :3])[0])
        assert region.covariances[0, :3, :3].trace() < (2e-4 if "planes" in name else 0.3)
    assert np.mean(np.array(inside) < chi_square_quantile(0.95, 3)) >= 0.85
