"""Tags and pixels, from messages and tables to poses for docking and for the robot itself."""

import math

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.geometry.euler import matrix_from_roll_pitch_yaw
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import AMBIGUOUS, FIXED
from fusion_nodes.pose.io.pose_table import read_poses
from fusion_nodes.pose.simulation.tags import LENS
from fusion_nodes.ros.common import transform_from_parts
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import OK
from test.pose.helpers import X, Z, assert_pose
from test.pose.test_pipeline import Node, pose_of
from test.support import tags
from test.support.markers import checked_markers
from test.support.runs import bag_of, command, read
from test.support.tags import CORNERS, FAR, NEAR, camera_info, detections

MODELS = "package://fusion_nodes/config/models/tags.yaml"
BASE_FROM_CAMERA = Transform(matrix_from_roll_pitch_yaw(-math.pi / 2, 0, -math.pi / 2), 0.3 * Z)


class Camera(Node):
    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.driven.receive("camera_info", camera_info(SECOND))

    def see(self, time, poses, **options):
        message = detections(round(time * SECOND), poses, **options)
        return self.driven.receive("detections", message)


@pytest.mark.parametrize("rectified", [True, False])
def test_a_tag_needs_only_its_size(rectified):
    node = Camera(tag_size=0.12, tags_rectified=rectified, markers=True)
    out = node.see(1, {7: NEAR, 3: FAR}, rectified=rectified)
    far, near = (message for topic, message in out if topic == "~/estimate")
    assert [(each.object, each.status) for each in (far, near)] == [
        ("tag_3", AMBIGUOUS),
        ("tag_7", FIXED),
    ]
    assert_pose(pose_of(near), NEAR, atol=1e-4)
    assert "rivals" in {marker.ns for marker in checked_markers(bytes(dict(out)["~/markers"]))}
    assert {status.level for status in node.pipeline.statuses()} == {OK}


def test_the_dock_is_sent_only_when_it_is_beyond_doubt():
    node = Camera(tag_size=0.12, dock_object="tag_7")
    for time, poses in enumerate(({7: FAR}, {3: NEAR}, {}), 1):
        assert "detected_dock_pose" not in dict(node.see(time, poses))
    message = dict(node.see(4, {7: NEAR}))["detected_dock_pose"]
    assert (message.header.frame_id, message.header.stamp.sec) == ("camera", 4)
    found = transform_from_parts(message.pose.position, message.pose.orientation)
    assert_pose(found, NEAR, atol=1e-4)
    # With opennav_docking's default rotation, the robot is to face into the tag.
    heading = found.rotation @ matrix_from_roll_pitch_yaw(-1.57, 1.57, 0) @ X
    assert heading @ NEAR.rotation @ Z == pytest.approx(-1, abs=1e-3)


def test_upright_settles_a_far_dock_and_other_tags_are_ignored():
    node = Camera(model=MODELS, dock_object="dock")
    node.place("base_link", "camera", BASE_FROM_CAMERA)
    upright = tags.tag_at([0, -0.6, 2.4], np.zeros(3))
    assert "detected_dock_pose" in dict(node.see(1, {7: upright}))
    assert "detected_dock_pose" not in dict(
        Camera(tag_size=0.12, dock_object="tag_7").see(1, {7: upright})
    )
    assert "~/estimate" not in dict(node.see(2, {99: NEAR}))


def test_tags_in_the_map_give_the_robots_pose():
    node = Camera(model=MODELS, robot_frame="base_link")
    node.place("base_link", "camera", BASE_FROM_CAMERA)
    map_from_base = Transform.planar(2.2, 0.3, -0.1)
    camera_from_map = (map_from_base @ BASE_FROM_CAMERA).inverse()
    wall = matrix_from_roll_pitch_yaw(math.pi / 2, 0, -math.pi / 2)
    places = {10: (4.0, 0.5, 0.4), 11: (4.0, -0.5, 0.4)}
    poses = {n: camera_from_map @ Transform(wall, np.array(at)) for n, at in places.items()}
    message = dict(node.see(1, poses))["~/robot_pose"]
    assert message.header.frame_id == "map"
    assert_pose(pose_of(message), map_from_base, atol=1e-3)
    assert "~/robot_pose" not in dict(node.see(2, {10: FAR}))
    assert not node.refused()


def test_unusable_tags_are_refused_with_the_cause():
    node, mirrored = Camera(tag_size=0.12), NEAR @ Transform(exp_rotation(np.pi * X), np.zeros(3))
    node.see(1, {7: NEAR}, frame="other")
    out = node.see(2, {1: mirrored, 2: tags.tag_at([3, 0, 1]), 3: NEAR})
    assert [message.object for topic, message in out if topic == "~/estimate"] == ["tag_3"]
    for cause in ("no CameraInfo", "anticlockwise", "outside the camera's image"):
        assert cause in node.refused()


def test_tags_wait_for_their_camera_info():
    node = Node(tag_size=0.12)
    assert not node.driven.receive("detections", detections(SECOND, {7: NEAR}))
    assert "~/pose" in dict(node.driven.receive("camera_info", camera_info(SECOND)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{name: a, tags: [{id: 7, size: 120}]}", "in metres"),
        ("{name: a, tags: [{size: 0.1}]}", "needs an id"),
        ("{name: a, tags: [{id: 7}]}", "lacks size"),
        ("{tags: [{id: 7, size: 0.1}]}", "have a name"),
        ("objects: {a: {tags: [{id: 7, size: 1}]}, b: {tags: [{id: 7, size: 1}]}}", "repeats"),
    ],
)
def test_a_bad_tag_in_a_model_file_is_named(tmp_path, text, cause):
    (tmp_path / "model.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_models(tmp_path / "model.yaml")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dock.yaml").write_text("{name: dock, tags: [{id: 7, size: 0.12}]}")
    (tmp_path / "camera.yaml").write_text(
        f"image_width: 640\nimage_height: 480\ndistortion_model: plumb_bob\n"
        f"camera_matrix: {{data: {LENS.matrix.ravel().tolist()}}}\n"
        f"distortion_coefficients: {{data: {[*LENS.distortion, 0]}}}\n"
    )
    return tmp_path


@pytest.mark.parametrize("form", ["columns", "named", "mixed"])
def test_the_command_takes_pixels(folder, capsys, form):
    points = NEAR.apply(CORNERS)
    pixels = LENS.project(points[:, :2] / points[:, 2:])[0]
    header = "time,object,kind,model_x,model_y,model_z,scene_u,scene_v,sd_pixel"
    rows = [
        f"1,dock,point,{x},{y},0,{u},{v},0.4"
        for (x, y, _), (u, v) in zip(CORNERS, pixels, strict=True)
    ]
    if form == "named":
        header = "time,model_id,scene_u,scene_v"
        rows = [f"1,tag_7/{number},{u},{v}" for number, (u, v) in enumerate(pixels)]
    if form == "mixed":
        header += ",model_nx,model_ny,model_nz,scene_x,scene_y,scene_z,scene_nx,scene_ny,scene_nz"
        header += ",sd_position,sd_direction"
        plane = ",".join(map(str, [*NEAR.translation, *NEAR.rotation[:, 2]]))
        rows = [row + "," * 11 for row in rows[:2]] + [
            f"1,dock,plane,0,0,0,,,,0,0,1,{plane},1e-3,1e-2"
        ]
    (folder / "in.csv").write_text("\n".join([header, *rows]))
    run = ("estimate-pose", "in.csv", "-o", "out.csv", "--model", "dock.yaml", "--strict")
    assert command(*run) == 2
    assert "--camera" in capsys.readouterr().err
    assert command(*run, "--camera", "camera.yaml") == 0
    (row,) = read_poses("out.csv").values()
    assert_pose(row.scene_from_model, NEAR, atol=1e-4)


def test_inspect_and_replay_take_a_bag_of_tags(folder, capsys):
    bag_of(folder / "bag", tags.stream(3), "/front")
    assert command("inspect", "bag", "--write-params", "p.yaml") == 2
    assert "ids and sizes" in capsys.readouterr().err
    assert command("inspect", "bag", "--write-params", "p.yaml", "--model", "dock.yaml") == 0
    assert command("replay", "bag", "-o", "out", "--params-file", "p.yaml") == 0
    poses = read("out", "/pose_estimator/pose")
    assert len(poses) == 3
    assert_pose(pose_of(poses[0]), NEAR, atol=1e-4)
