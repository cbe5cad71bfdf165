"""The pose estimator's pipeline, from messages to messages."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.gaussians import checked_covariances
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import Pairings, View, estimate_pose
from fusion_nodes.pose.core.result import FAILED, FIXED, PARTIAL
from fusion_nodes.pose.io.pairing_messages import PAIRINGS, pairings_to_message, view_from_message
from fusion_nodes.pose.io.pose_messages import estimate_from_message
from fusion_nodes.pose.simulation.pairings import ARRANGEMENTS, faces, observe, random_pose
from fusion_nodes.pose.simulation.parts import part_patches, part_pose, simulate_part
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.common import header_message, tf_message, transform_from_parts
from fusion_nodes.ros.plain import plain_factory as factory
from fusion_nodes.streams.stamps import SECOND
from test.pose.core.test_wrong_pairings import spoilt
from test.pose.helpers import (
    BOX,
    CUBE,
    IDENTITY,
    NO_FLOORS,
    X,
    Y,
    Z,
    assert_honest,
    assert_pose,
    exactly,
)
from test.support.driver import Driven
from test.support.markers import checked_markers

PART = "package://fusion_nodes/config/models/part.yaml"
WORKBENCH = "package://fusion_nodes/config/models/workbench.yaml"


class Node:
    """Drives a pipeline, at times in seconds."""

    def __init__(self, markers=False, **parameters):
        self.driven = Driven("pose_estimator", parameters, markers)
        self.pipeline = self.driven.pipeline

    def send(self, time, pairings, name="part", frame="camera"):
        message = pairings_to_message(factory, View(round(time * SECOND), name, pairings), frame)
        return dict(self.driven.receive("pairings", message))

    def place(self, parent, child, pose, time=None):
        message = tf_message(factory, round((time or 0) * SECOND), parent, [(child, pose)])
        return dict(self.driven.receive("/tf" if time else "/tf_static", message))

    def refused(self):
        return "\n".join(self.pipeline.rejections.lines())


def pose_of(message):
    return transform_from_parts(message.pose.pose.position, message.pose.pose.orientation)


def test_messages_keep_every_field():
    view = next(simulate_part(1))[0]
    message = pairings_to_message(factory, view, "camera")
    again = view_from_message(deserialise(serialise(message), PAIRINGS))
    assert pairings_to_message(factory, again, "camera") == message
    assert len(message.pairings[0].model.outline) == 4


def test_the_published_estimate_is_the_solvers():
    rng = np.random.default_rng(0)
    pairings = observe(ARRANGEMENTS["1 cylinder"].model, random_pose(rng), rng)
    out, expected = Node().send(1, pairings), estimate_pose(pairings)
    stamp, name, estimate = estimate_from_message(out["~/estimate"])
    assert (stamp, name, estimate.status) == (SECOND, "part", expected.status)
    assert list(map(str, estimate.free_motions)) == list(map(str, expected.free_motions))
    assert_pose(estimate.rivals[0], expected.rivals[0], atol=1e-12)
    assert list(out["~/estimate"].pose.covariance) == expected.covariance.ravel().tolist()


def test_a_failure_goes_out_on_estimate_only():
    node = Node(publish_tf=True)
    for time, pairings in enumerate((exactly(BOX, scene=faces(X, Y, -Z)), Pairings.empty()), 1):
        out = node.send(time, pairings)
        assert list(out) == ["~/estimate"]
        assert out["~/estimate"].status == FAILED


def test_pose_carries_one_object():
    first, named = Node(), Node(pose_object="b")
    for node, expected in ((first, [True, False]), (named, [False, True])):
        assert ["~/pose" in node.send(1, exactly(BOX), name) for name in "ab"] == expected


@pytest.mark.parametrize(
    ("name", "asked", "published"),
    [
        ("3 independent planes", False, True),
        ("2 crossing planes", False, False),
        ("2 crossing planes", True, True),
        ("2 skew cylinders", True, False),
    ],
)
def test_tf_is_withheld_while_the_pose_is_in_doubt(name, asked, published):
    out = Node(publish_tf=True, tf_when_free=asked).send(1, exactly(ARRANGEMENTS[name].model))
    assert ("/tf" in out) == published


def test_a_prior_in_another_frame_and_a_symmetry_give_tf():
    node = Node(model=WORKBENCH, publish_tf=True)
    camera_from_bench, can = part_pose(0), node.pipeline.tracker.models["can"]
    seen = exactly(can.patches[:1], camera_from_bench @ Transform.planar(0.1, 0.2, 0))
    assert not node.send(1, seen, "can")
    (link,) = node.place("camera", "bench", camera_from_bench)["/tf"].transforms
    assert (link.header.frame_id, link.child_frame_id) == ("camera", "can")
    pose = transform_from_parts(link.transform.translation, link.transform.rotation)
    np.testing.assert_allclose(
        (camera_from_bench.inverse() @ pose).apply(Z), (0.1, 0.2, 1), atol=1e-6
    )


def test_messages_of_two_subcomponents_are_joined():
    node = Node(model=WORKBENCH)
    patches = node.pipeline.tracker.models["fixture"].patches
    statuses = []
    for path, rows in (("left_post", [1, 2]), ("right_post", [3, 4])):
        names = dataclasses.replace(
            patches[rows], kinds=np.zeros(2, int), ids=np.array(["side", "cap"], object)
        )
        message = node.send(1, exactly(names, scene=patches[rows]), f"fixture/{path}")["~/estimate"]
        statuses.append((message.object, message.status, len(message.verdicts)))
    assert statuses == [("fixture", PARTIAL, 2), ("fixture", FIXED, 2)]


@pytest.mark.parametrize(
    ("change", "status"), [({"tf_prefix": "a"}, FIXED), ({"gather_time": 9.0}, PARTIAL)]
)
def test_evidence_outlives_a_change_of_parameters_that_does_not_reweigh_it(change, status):
    node = Node(gather=True)
    node.send(1.0, exactly(faces(X, Z), IDENTITY), "first")
    node.driven.change(change)
    assert "~/pose" not in node.send(1.1, exactly(faces(X, Y, Z), IDENTITY), "second")
    assert node.send(1.2, exactly(faces(Y, Z), IDENTITY), "first")["~/estimate"].status == status


def test_wrist_camera_views_gather_until_a_reset():
    rng, node = np.random.default_rng(1), Node(fixed_frame="base", gather=True)
    truth = random_pose(rng)

    def look(time, model):
        base_from_camera = random_pose(rng)
        assert not node.send(time, exactly(model, base_from_camera.inverse() @ truth))
        return node.place("base", "camera", base_from_camera, time).get("~/estimate")

    assert look(1.0, faces(X, Z)).status == PARTIAL
    second = look(1.1, faces(Y, Z))
    assert (second.status, second.header.frame_id) == (FIXED, "base")
    assert_pose(pose_of(second), truth)
    node.driven.runner.call("~/reset", round(1.25 * SECOND))
    assert look(1.2, faces(X, Z)) is None
    assert "reset" in node.refused()
    assert look(1.3, faces(Y, Z)).status == PARTIAL


def test_an_unknown_frame_is_never_taken_as_identity():
    node = Node(fixed_frame="base")
    assert not node.send(1, exactly(BOX))
    assert not node.send(1.5, exactly(BOX))
    assert "'camera' to 'base'" in node.refused()
    assert "~/estimate" in node.place("base", "camera", IDENTITY)
    assert not node.send(1.6, exactly(BOX), frame="")
    assert "frame_id is empty" in node.refused()


def test_an_unused_variance_stays_unused_in_another_frame():
    covariances = exactly(BOX).scene.covariances.copy()
    covariances[0, :3, :3] = np.finfo(float).max * np.eye(3)
    node = Node(fixed_frame="base")
    node.place("base", "camera", part_pose(0))
    estimate = node.send(1, exactly(BOX, covariances=covariances))["~/estimate"]
    assert (len(estimate.free_motions), node.refused()) == (1, "")


def test_the_robots_own_pose_is_honest():
    rng, node = (
        np.random.default_rng(2),
        Node(model=WORKBENCH, robot_frame="base_link", max_predictions=0, **NO_FLOORS),
    )
    corner = node.pipeline.tracker.models["corner"]
    base_from_camera = Transform(exp_rotation([-1.2, 1.2, -1.2]), np.array([0.3, 0.0, 0.8]))
    node.place("base_link", "camera", base_from_camera)
    results = []
    for step in range(100):
        map_from_base = Transform.planar(*rng.uniform(-1.5, -1, 2), rng.uniform(-3, 3))
        truth = (map_from_base @ base_from_camera).inverse() @ corner.map_from_model
        message = node.send(1 + step / 10, observe(corner.patches, truth, rng), "corner")[
            "~/robot_pose"
        ]
        covariance = np.reshape(message.pose.covariance, (6, 6))
        found = dataclasses.replace(
            estimate_pose(exactly(BOX)), pose=pose_of(message), covariance=covariance
        )
        results.append((found, map_from_base))
    assert message.header.frame_id == "map"
    assert_honest(results)
    assert "~/robot_pose" not in node.send(11, exactly(corner.patches[:1]), "corner")
    with pytest.raises(InputError, match="place"):
        Node(model=PART, robot_frame="base_link")


def test_search_regions_in_a_cameras_image():
    node, truth, patches = (
        Node(model=PART, camera_info_topic="camera_info", **NO_FLOORS),
        part_pose(0),
        part_patches(),
    )
    info = factory("sensor_msgs/msg/CameraInfo")(
        header=header_message(factory, SECOND, "camera"),
        width=720,
        height=576,
        k=[600.0, 0.0, 360.0, 0.0, 600.0, 288.0, 0.0, 0.0, 1.0],
    )
    node.driven.receive("camera_info", info)
    predicted = node.send(1, exactly(patches[2:5], truth))["~/estimate"].predicted
    by_id = {feature.patch.id: feature for feature in predicted}
    assert set(by_id) == set(patches.ids) - set(patches.ids[2:5])
    assert [each.gain for each in predicted] == pytest.approx(
        sorted((each.gain for each in predicted), reverse=True)
    )
    assert not by_id["bottom"].pixel
    (pixel,), (x, y, z) = by_id["hole_1"].pixel, truth.apply(patches.points[6])
    assert (pixel.u, pixel.v) == pytest.approx((360 + 600 * x / z, 288 + 600 * y / z))
    assert np.sqrt(pixel.covariance[0]) == pytest.approx(600 * 0.001 / z, rel=0.3)


def test_markers_show_every_part_and_outliers_in_red():
    node, patches = Node(markers=True, model=PART), part_patches()
    scene = dataclasses.replace(
        patches, points=patches.points + np.outer(np.arange(9) == 0, 0.02 * X)
    )
    node.send(1, exactly(ARRANGEMENTS["1 cylinder"].model), "shaft")
    markers = checked_markers(bytes(node.send(1, exactly(patches, scene=scene)[:7])["~/markers"]))
    assert {marker.ns for marker in markers} == {
        *("model", "scene", "pairings", "outliers", "rivals", "position", "orientation"),
        *("free_motions", "search", "labels"),
    }
    assert all(m.color.r > 0.9 > 0.3 > m.color.g for m in markers if m.ns == "outliers")
    later = [node.send(1 + step / 2, Pairings.empty()) for step in range(1, 9)]
    assert not checked_markers(bytes(later[-1]["~/markers"]))


def test_diagnostics_tell_of_objects_and_of_overconfidence():
    rng, node = np.random.default_rng(3), Node(position_noise_scale=0.4)
    for step in range(20):
        node.send(1 + step / 10, observe(CUBE, IDENTITY, rng))
    statuses = {status.name: status for status in node.pipeline.statuses()}
    assert "object part" in statuses
    assert statuses["health of camera"].level == 1
    assert "the larger noise is used" in statuses["health of camera"].message


@pytest.mark.filterwarnings("error")
def test_arbitrary_messages_give_only_valid_output():
    rng, node = (
        np.random.default_rng(4),
        Node(markers=True, model=PART, gather=True, fixed_frame="base"),
    )
    node.place("base", "camera", part_pose(0))
    for step in range(60):
        out = node.send(1 + step / 2, spoilt(rng), str(rng.choice(["part", "other"])))
        message = out["~/estimate"]
        covariances = [
            message.pose.covariance,
            *(each.patch.covariance for each in message.predicted),
        ]
        assert not checked_covariances(np.reshape(covariances, (-1, 6, 6)), True)[1].any()
        assert np.isfinite([each.gain for each in message.predicted]).all()
        checked_markers(bytes(out["~/markers"]))
