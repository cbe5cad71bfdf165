from dataclasses import replace

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import POINT, Patches
from fusion_nodes.pose.matcher.parameters import TemplateParameters
from fusion_nodes.pose.matcher.surfaces.fitting import Fit, basis_across, measure
from fusion_nodes.pose.matcher.surfaces.segmentation import segment
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, Mesh
from fusion_nodes.pose.matcher.surfaces.surface import sample_cloud
from fusion_nodes.pose.matcher.symmetry import symmetries_of
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.simulation import scans
from fusion_nodes.pose.simulation.parts import part_patches
from test.pose.matcher.scenes import scan, surface_points

AXIS = np.array([0.0, 0.6, 0.8])


def plane_points(rng):
    flat = rng.uniform(-1, 1, (300, 2)) * [0.05, 0.01]
    return flat @ basis_across(AXIS) + np.outer(rng.normal(0, 3e-4, 300), AXIS)


def half_cylinder_points(rng):
    angles, radii = rng.uniform(0, np.pi, 300), rng.normal(0.02, 3e-4, (300, 1))
    around = radii * np.column_stack([np.cos(angles), np.sin(angles)]) @ basis_across(AXIS)
    return around + np.outer(rng.uniform(-0.03, 0.03, 300), AXIS)


@pytest.mark.parametrize(
    ("points", "radius", "degrees"), [(plane_points, 0.0, 3), (half_cylinder_points, 0.02, 4)]
)
def test_a_fits_covariance_holds_the_truth(points, radius, degrees):
    rng, truth, squares = np.random.default_rng(0), Fit(np.zeros(3), AXIS, radius), []
    for _ in range(300):
        found = measure(points(rng), np.ones(300), truth)
        offset = found.fit.point - truth.centred_at(found.fit.point).point
        error = np.concatenate([offset, found.fit.direction - AXIS])
        squares.append(error @ np.linalg.pinv(found.covariance, rcond=1e-9) @ error)
    assert 0.93 <= np.mean(np.array(squares) < chi_square_quantile(0.95, degrees)) <= 0.99


def test_a_warp_raises_the_covariance_where_noise_averages_out():
    flat = plane_points(np.random.default_rng(0))
    bent = flat + np.outer(4e-4 * np.cos(60 * flat @ basis_across(AXIS)[0]), AXIS)
    plain, warped = (measure(each, np.ones(300), Fit(np.zeros(3), AXIS)) for each in (flat, bent))
    assert np.trace(warped.covariance) > 5 * np.trace(plain.covariance)


def test_normals_agree_with_lapack():
    points = np.random.default_rng(0).normal(size=(300, 3)) * [1, 1, 0.05]
    surface = sample_cloud(points, 1e-3, np.array([0, 0, 9.0]), 1000)
    near = surface.points[surface.neighbours]
    near -= near.mean(axis=1, keepdims=True)
    expected = np.linalg.eigh(near.transpose(0, 2, 1) @ near)[1][..., 0]
    assert_allclose(np.abs((surface.normals * expected).sum(axis=1)), 1, atol=1e-6)


def test_a_scanned_ring_is_cut_into_planes_a_cylinder_and_a_hole():
    points, truth = scan(scans.disc(0.04, 0.03, [(0, 0, 0.022)]))
    surface = sample_cloud(Cloud.of(points).points, 0.003, np.zeros(3), 10**5)
    regions = segment(surface)
    sizes = np.bincount(regions.labels + 1)[1:]
    fits = [regions.fits[k].transformed(truth.inverse()) for k in np.argsort(-sizes)[:4]]
    assert_allclose(sorted(fit.radius for fit in fits), [-0.022, 0, 0, 0.04], atol=1e-3)
    assert_allclose(sorted(fit.point[2] for fit in fits if fit.is_plane), [0, 0.03], atol=5e-4)
    assert_allclose([abs(fit.direction[2]) for fit in fits], 1, atol=2e-3)


@pytest.mark.parametrize(
    "order", [slice(None), slice(None, None, -1)], ids=["outward", "inside out"]
)
def test_a_mesh_gives_its_exact_faces_and_concave_holes(order):
    template = make_template(Mesh(scans.machined_part().triangles[:, order]))
    fits = [replace(fit, point=fit.point + template.origin) for fit in template.regions.fits]
    centre = np.array([0, 0, 0.0125])
    assert len(fits) == 9
    holes = sorted((fit.point[0], fit.point[1], -fit.radius) for fit in fits if not fit.is_plane)
    assert_allclose(holes, scans.MACHINED_HOLES, atol=1e-9)
    heights = sorted((fit.point - centre) @ fit.direction for fit in fits if fit.is_plane)
    assert_allclose(heights, np.repeat([0.0125, 0.025, 0.04], 2), atol=1e-9)


def test_a_model_files_faces_are_open_at_their_holes():
    template = make_template(part_patches())
    points = template.surface.points + template.origin
    for x, y, radius in scans.MACHINED_HOLES:
        assert np.hypot(points[:, 0] - x, points[:, 1] - y).min() == pytest.approx(radius, rel=1e-4)


@pytest.mark.parametrize(
    "origin", [(0, 0, 0.05), (0.15, 0.1, 0), (1, 2, 3)], ids=["inside", "corner", "outside"]
)
def test_a_cloud_of_a_whole_object_is_not_taken_for_a_scan(origin):
    points = surface_points(scans.block((0.3, 0.2, 0.1)), 5000)
    assert make_template(Cloud.of(points - origin)).scan is None


def test_a_scan_is_known_for_one():
    template = make_template(Cloud.of(scan(scans.machined_part())[0]))
    assert template.scan is not None


def prism(sides):
    angles = np.arange(sides) * 2 * np.pi / sides
    return scans._prism(0.05 * np.column_stack([np.cos(angles), np.sin(angles)]), 0.03, ())


@pytest.mark.parametrize(
    ("mesh", "turns", "axes"),
    [
        (scans.block((0.3, 0.2, 0.1)), 4, 0),
        (scans.block((0.2, 0.2, 0.1)), 8, 0),
        (scans.block((0.1,) * 3), 24, 0),
        (prism(5), 10, 0),
        (prism(6), 12, 0),
        (scans.pallet(), 2, 0),
        (scans.disc(0.03, 0.06), 2, 1),
        (scans.joined(scans.disc(0.03, 0.02), scans.disc(0.01, 0.06)), 1, 1),
        (Mesh.of(0.03 * trimesh.creation.icosphere(3).triangles), 1, 3),
        (scans.block((0.1, 0.06, 0.02), [(0.03, 0.015, 0.002)]), 1, 0),
        (scans.pebble(), 1, 0),
    ],
    ids=[
        "box",
        "square",
        "cube",
        "pentagon",
        "nut",
        "pallet",
        "can",
        "stud",
        "ball",
        "pinhole",
        "pebble",
    ],
)
def test_a_meshs_symmetries_are_found_however_it_lies_in_its_frame(mesh, turns, axes):
    askew = Transform(exp_rotation([0.3, -0.7, 1.1]), np.array([0.2, -0.1, 0.4]))
    symmetries = symmetries_of(make_template(Mesh(askew.apply(mesh.triangles))))
    assert (len(symmetries.group), len(symmetries.axes)) == (turns, axes)


@pytest.mark.parametrize(
    ("model", "scale", "cause"),
    [
        (Cloud.of(np.eye(3)), 1.0, "3 usable points"),
        (Cloud.of(np.ones((99, 3))), 1.0, "less than 0.1 mm"),
        (Cloud.of(np.outer(np.arange(99), [1, 2, 3])), 1.0, "no surface"),
        (Mesh.of(np.ones((4, 3, 3))), 1.0, "no triangle"),
        (scans.machined_part(), 1e-3, "model_scale"),
        (Patches.of(POINT, np.eye(3)), 1.0, "no plane with an outline"),
    ],
)
def test_a_model_with_nothing_to_match_is_refused(model, scale, cause):
    with pytest.raises(InputError, match=cause):
        make_template(model, TemplateParameters(model_scale=scale))
