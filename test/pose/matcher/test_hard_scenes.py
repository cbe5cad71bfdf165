"""Scenes on which a matcher is tempted to miss a part, or to be sure of a wrong pose."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import FIXED
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.matcher.following import PartTracker
from fusion_nodes.pose.matcher.matcher import Matcher
from fusion_nodes.pose.matcher.parameters import MatcherParameters, SequenceParameters
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.simulation import scans
from fusion_nodes.streams.stamps import SECOND
from test.pose.matcher.scenes import (
    BOX,
    CLEAN,
    PART,
    WIDE,
    estimate,
    image_of,
    is_near,
    matcher_of,
    scan,
    template_of,
)

BLIND_TO_WALLS = replace(CLEAN, steepest=math.radians(80))
PALLET = scans.pallet()


def test_a_thin_part_is_found_in_depth_with_soft_edges():
    plate = scans.block((0.1, 0.06, 0.01), scans.MACHINED_HOLES)
    points, truth = scan(plate, elevation=1.3, camera=replace(CLEAN, blur=2.0))
    found = estimate(matcher_of(plate), points)
    assert found.status == FIXED and is_near(found.pose, truth)


def test_walls_that_give_no_return_do_not_count_against_a_part():
    part = scans.joined(BOX, scans.placed(scans.block((0.02, 0.02, 0.01)), (-0.025, 0.01, 0.025)))
    points, truth = scan(part, yaw=0.2, elevation=1.0, camera=BLIND_TO_WALLS)
    assert np.isnan(points).any()
    found = estimate(matcher_of(part), points)
    assert found.status == FIXED and is_near(found.pose, truth)


def test_a_recess_in_a_wall_that_gives_no_return_leaves_a_rival():
    def layer(size, y, z):
        return scans.placed(scans.block(size), (0, y, z))

    part = scans.joined(
        layer((0.08, 0.04, 0.01), 0, 0),
        layer((0.08, 0.03, 0.01), 0.005, 0.01),
        layer((0.08, 0.04, 0.01), 0, 0.02),
    )
    ends = [scans.placed(scans.block((0.02, 0.01, 0.01)), (x, -0.015, 0.01)) for x in (-0.03, 0.03)]
    part = scans.joined(part, *ends)
    for yaw in (0.15, math.pi + 0.15):
        points, truth = scan(part, yaw=yaw, elevation=1.0, camera=BLIND_TO_WALLS)
        found, target = estimate(matcher_of(part), points), matcher_of(part).targets["part"]
        centring = target.model_from_template
        gaps = [
            target.distance(pose @ centring, truth @ centring)
            for pose in (found.pose, *found.rivals)
        ]
        assert not found.reason and min(gaps) < 0.002


def test_a_cloud_in_a_frame_whose_origin_is_under_the_table_needs_its_viewpoint():
    points, truth = scan(PART, camera=CLEAN)
    base_from_camera = Transform(np.eye(3), np.array([0.5, 0.0, 0.7])) @ truth.inverse()
    moved = base_from_camera.apply(points)
    assert not matcher_of().search(Cloud.of(moved)).instances
    told = MatcherParameters(viewpoint=tuple(base_from_camera.translation))
    found = estimate(Matcher({"part": template_of(PART)}, told), moved)
    assert is_near(found.pose, base_from_camera @ truth)


def test_two_rooms_do_not_match_by_floor_and_table_top():
    def room(size, yaw, distance):
        top = scans.placed(scans.block((*size, 0.02)), (0, 0, 0.7), yaw)
        camera = scans.DepthCamera(72, 54, 62.0, noise=0.003)
        view = scans.looking_at([0, 0, 0.7], distance, 0.0, 1.1)
        return camera.scan(scans.joined(scans.floor(9.0), top), view, np.random.default_rng(0))

    matcher = Matcher({"room": make_template(Cloud.of(room((0.7, 2.0), 0.1, 1.0)))})
    assert not matcher.search(Cloud.of(room((1.0, 0.7), 0.7, 1.3))).instances


@pytest.mark.parametrize(
    "load",
    [[], [scans.placed(scans.block((1.1, 0.7, 0.6)), (0, 0, 0.144))]],
    ids=["bare", "loaded"],
)
def test_a_pallet_keeps_its_end_as_a_truck_drives_up_to_it(load):
    camera, world = scans.DepthCamera(480, 360, 300.0, noise=0.001), [scans.floor(12.0), PALLET]
    tracker = PartTracker(matcher_of(PALLET), PoseTracker(), SequenceParameters())
    places = []
    for second, gap in enumerate((2.0, 1.5, 1.0, 0.7, 0.5, 0.3)):
        pitch = 0.4
        view = scans.looking_at(
            [0.6 + gap - 0.35 / math.tan(pitch), 0.03, 0], 0.35 / math.sin(pitch), 0.04, pitch
        )
        points = camera.scan(scans.joined(*world, *load), view, np.random.default_rng(second))
        parts = tracker.update(second * SECOND, image_of(points, camera.focal_length))
        assert [(part.id, part.estimate.status) for part in parts] == [(1, FIXED)]
        places += [view.inverse() @ part.estimate.pose for part in parts]
    assert any(is_near(places[0], Transform.planar(0, 0, yaw), 0.03, 4) for yaw in (0, math.pi))
    assert all(is_near(place, places[0], 0.03, 4) for place in places)


def test_faces_that_cannot_be_seen_change_nothing():
    plates = [
        scans.placed(scans.block((0.014, 0.04, 2e-5)), (0.0, 0, z))
        for z in np.linspace(0.002, 0.02, 300)
    ]
    bracket = scans.joined(
        BOX, scans.placed(scans.block((0.02, 0.02, 0.01)), (-0.025, 0.01, 0.025))
    )
    points, truth = scan(bracket)
    plain, filled = (
        estimate(matcher_of(mesh), points) for mesh in (bracket, scans.joined(bracket, *plates))
    )
    assert filled.status == plain.status == FIXED
    assert is_near(filled.pose, truth) and is_near(filled.pose, plain.pose, 0.0005, 0.3)


def test_the_rim_of_a_bin_is_no_part_on_edge():
    plate = scans.block((0.1, 0.06, 0.01))
    rim = scans.block((0.01, 0.6, 0.06))
    assert (
        not matcher_of(plate)
        .search(image_of(scan(rim, yaw=0.1, elevation=1.5, camera=WIDE)[0]))
        .instances
    )
