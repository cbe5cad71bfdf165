import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.io.cloud_messages import cloud_from_message
from fusion_nodes.pose.io.pairing_messages import view_from_message
from fusion_nodes.pose.io.part_messages import BOXES
from fusion_nodes.pose.simulation import scans
from fusion_nodes.resources import EXAMPLE_MODEL
from fusion_nodes.ros.common import header_message, transform_from_parts
from fusion_nodes.ros.images import IMAGE
from fusion_nodes.ros.plain import plain_factory as make
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import OK, WARN
from test.pose.io import saving
from test.pose.matcher.scenes import BOX, CAMERA, CLEAN, PART, WIDE, is_near, scan
from test.support.clouds import cloud_to_message
from test.support.driver import Driven, with_rig

POINTS, TRUTH = scan(scans.machined_part())


def pipeline(**given):
    return Driven("patch_matcher", {"model": EXAMPLE_MODEL, **given})


def cloud(points=POINTS, stamp=SECOND):
    return cloud_to_message(make, points, stamp, "camera")


def image(pixels, encoding, stamp=SECOND):
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": pixels.strides[0]}
    header = header_message(make, stamp, "camera")
    return make(IMAGE)(header=header, encoding=encoding, data=pixels.tobytes(), **size)


def depth_image(encoding, stamp=SECOND, depths=POINTS[..., 2], steps=1000):
    whole = np.nan_to_num(steps * depths).round().astype("<u2")
    return image(depths.astype("<f4") if encoding == "32FC1" else whole, encoding, stamp)


def camera_info(camera=CAMERA, **fields):
    given = {"height": camera.height, "width": camera.width, "k": camera.camera_matrix.ravel()}
    return make("sensor_msgs/msg/CameraInfo")(**{**given, **fields})


def on(topic, published):
    return [message for name, message in published if name == topic]


def pose_in(published):
    (message,) = on("pairings", published)
    assert message.header.frame_id == "camera"
    return estimate_pose(view_from_message(message).pairings).pose


def detected(published):
    (message,) = on("~/detections", published)
    poses = {each.id: each.results[0].pose.pose for each in message.detections}
    return {name: transform_from_parts(p.position, p.orientation) for name, p in poses.items()}


def stl(folder, mesh):
    (folder / "part.stl").write_bytes(saving.binary_stl(mesh.triangles))
    return str(folder / "part.stl")


def status(node, name):
    return next(each for each in node.statuses() if each.name == name)


def test_an_stl_in_millimetres_is_found_then_followed(tmp_path):
    path = tmp_path / "block.stl"
    path.write_bytes(saving.binary_stl(1000 * scans.machined_part().triangles))
    node = pipeline(model=str(path), model_scale=0.001)
    assert is_near(pose_in(node.receive("points", cloud())), TRUTH)
    assert status(node, "match block").values["dropped points"] == str(
        np.isnan(POINTS[..., 0]).sum()
    )
    moved, truth = scan(scans.machined_part(), seed=1, yaw=0.7)
    assert is_near(pose_in(node.receive("points", cloud(moved, SECOND + SECOND // 10))), truth)
    assert status(node, "match block").values["from the last pose"] == "yes"

    unscaled = pipeline(model=str(path))
    assert not detected(unscaled.receive("points", cloud()))
    assert "model_scale" in status(unscaled, "match block").message
    assert status(unscaled, "match block").level == WARN


def test_ids_outlive_a_change_of_parameters_and_an_absent_part_is_no_fault():
    node = pipeline()
    (name,) = detected(node.receive("points", cloud()))
    node.runner.install(node.runner.build({"model": EXAMPLE_MODEL, "tf_prefix": "bin/"}))
    assert list(detected(node.receive("points", cloud(stamp=SECOND + 1)))) == [name]
    assert status(node, "match part").values["from the last pose"] == "yes"
    wall = POINTS / POINTS[..., 2:]
    assert not detected(node.receive("points", cloud(wall, 2 * SECOND)))
    assert status(node, "match part").level == OK


@pytest.mark.parametrize("encoding", ["16UC1", "32FC1"])
def test_a_depth_image_may_come_before_or_after_its_camera_info(encoding):
    outputs = []
    for order in (1, -1):
        node = pipeline(**{"points.topic": "depth/image"})
        inputs = [
            ("depth/camera_info", camera_info(), ""),
            ("depth/image", depth_image(encoding), IMAGE),
        ]
        outputs.append([each for item in inputs[::order] for each in node.receive(*item)])
    assert outputs[0] == outputs[1]
    assert is_near(pose_in(outputs[0]), TRUTH)


@pytest.mark.parametrize(
    ("moved", "info"),
    [
        ({"points": "/cam/depth/image"}, "/cam/depth/camera_info"),
        ({"points": "/cam/depth/image", "camera_info": "/cam/info"}, "/cam/info"),
    ],
)
def test_the_camera_info_follows_a_remapped_image_unless_it_is_remapped_too(moved, info):
    given = with_rig("patch_matcher", {})
    node = Driven("patch_matcher", given, resolve=lambda topic: moved.get(topic, f"/{topic}"))
    assert [port.topic for port in node.pipeline.inputs] == ["points", info]


def test_a_missing_or_foreign_camera_info_is_named():
    node = pipeline()
    for second in (1, 2):
        assert not node.receive("points", depth_image("16UC1", second * SECOND), IMAGE)
    assert "CameraInfo" in status(node, "depth").message
    assert not node.receive("camera_info", camera_info(width=100))
    assert "calibration is for 100 × 160" in node.rejections.lines()[-1]


def test_a_node_with_no_model_is_refused():
    with pytest.raises(InputError, match="parameter model"):
        Driven("patch_matcher", {})


def test_each_instance_keeps_its_id_frame_and_marker_and_never_flips(tmp_path):
    node, seen = pipeline(model=stl(tmp_path, BOX)), []
    node.receive("camera_info", camera_info(WIDE))
    other = scans.placed(BOX, (0, 0.09, 0), 2.0)
    # One box turns through more than a quarter turn, the other comes, goes and comes back.
    for step, beside in enumerate([[], [], [other], [other], [], [other]] + [[other]] * 6):
        points, truth = scan(BOX, step, 0.15 * step, camera=WIDE, beside=beside)
        depths = depth_image("32FC1", (step + 1) * SECOND, points[..., 2])
        published = node.receive("points", depths, IMAGE)
        poses = detected(published)
        assert set(poses) == {"part_1", "part_2"} if beside else set(poses) == {"part_1"}
        assert {link.child_frame_id for link in on("/tf", published)[0].transforms} == set(poses)
        assert all(name.encode() in on("~/markers", published)[0] for name in poses)
        assert is_near(pose_in(published), poses["part_1"], 1e-6, 1e-3)
        seen.append((truth.inverse() @ poses["part_1"], poses.get("part_2")))
    assert all(is_near(first, seen[0][0]) for first, _ in seen)
    assert all(is_near(second, seen[2][1]) for _, second in seen if second)


def test_a_depth_image_waits_for_its_boxes_and_its_colours(tmp_path):
    node = pipeline(**{"model": stl(tmp_path, PART), "boxes.topic": "boxes", "colour.topic": "rgb"})
    points, truth = scan(PART, camera=WIDE, beside=[scans.placed(PART, (0, 0.1, 0), 2.0)])

    def vision(name, **fields):
        return make(f"vision_msgs/msg/{name}")(**fields)

    centre = vision("Pose2D", position=vision("Point2D", x=200.0, y=80.0))
    box = vision(
        "Detection2D", bbox=vision("BoundingBox2D", center=centre, size_x=140.0, size_y=140.0)
    )
    boxes = make(BOXES)(header=header_message(make, SECOND, "camera"), detections=[box])
    node.receive("camera_info", camera_info(WIDE))
    for stamp in (SECOND, 2 * SECOND):
        assert not node.receive("points", depth_image("32FC1", stamp, points[..., 2]), IMAGE)
    assert not node.receive("rgb", image(np.zeros((160, 400, 3), np.uint8), "rgb8"))
    (pose,) = detected(node.receive("boxes", boxes)).values()
    assert is_near(pose, truth)


def test_rectified_depth_takes_the_projection_matrix_alone():
    node, p = pipeline(), np.column_stack([CAMERA.camera_matrix, np.zeros(3)]).ravel()
    k = (CAMERA.camera_matrix * [[1.02], [1.02], [1]]).ravel()
    node.receive("camera_info", camera_info(k=k, p=p, r=exp_rotation([0, 0.042, 0]).ravel()))
    assert is_near(pose_in(node.receive("points", depth_image("32FC1"), IMAGE)), TRUTH)


def test_a_raw_depth_image_is_freed_of_its_distortion():
    lens = Lens((CLEAN.width, CLEAN.height), CLEAN.camera_matrix, (-2.0, 0, 0.01, 0, 0))
    fine = scans.DepthCamera(1100, 900, 4 * CLEAN.focal_length, noise=0.0003)
    points, truth = scan(PART, camera=fine)
    raw = np.indices((CLEAN.height, CLEAN.width))[::-1].reshape(2, -1).T
    ideal = lens.normalise(raw.astype(float))[0] * fine.focal_length + fine.camera_matrix[:2, 2]
    columns, rows = np.rint(ideal).astype(int).T
    depths = points[rows, columns, 2].reshape(CLEAN.height, CLEAN.width)
    node = pipeline(**{"points.topic": "depth/image_raw"})
    node.receive("depth/camera_info", camera_info(d=lens.distortion, distortion_model="plumb_bob"))
    published = node.receive("depth/image_raw", depth_image("32FC1", depths=depths), IMAGE)
    assert is_near(pose_in(published), truth, 0.0003, 0.3)


def test_depth_in_quarter_millimetres_names_the_parameter_that_mends_it():
    for unit in (0.0, 0.00025):
        node = pipeline(depth_unit=unit)
        node.receive("camera_info", camera_info())
        poses = detected(node.receive("points", depth_image("16UC1", steps=4000), IMAGE))
        assert ("depth_unit" in status(node, "match part").message) == (not unit)
        assert [is_near(pose, TRUTH) for pose in poses.values()] == [True] * bool(unit)


def test_a_row_step_that_spans_all_rows_is_forgiven():
    message = cloud()
    message.row_step *= message.height
    assert_array_equal(cloud_from_message(message).points, cloud_from_message(cloud()).points)


def test_nothing_found_is_an_empty_array():
    node = pipeline()
    for second, points in enumerate((np.empty((0, 3)), np.full((99, 3), np.nan)), start=1):
        (message,) = on("pairings", node.receive("points", cloud(points, second * SECOND)))
        assert message.object == "part" and not message.pairings


def test_a_looping_bag_gives_the_same_twice_and_bad_messages_leave_no_trace():
    node, later = pipeline(), cloud(scan(scans.machined_part(), seed=1)[0], 2 * SECOND)
    first = [node.receive("points", message) for message in (cloud(), later)]
    short = cloud(stamp=3 * SECOND // 2)
    short.data = short.data[:-1]
    second = [
        node.receive("points", each) for each in (cloud(), cloud(stamp=0), cloud(), short, later)
    ]
    assert second == [first[0], [], [], [], first[1]]
    assert len(node.rejections.counts) == 3


def test_each_object_of_a_model_file_gets_its_own_message(tmp_path):
    can = "{patches: {side: {kind: cylinder, point: [0, 0, 0], axis: [0, 0, 1], "
    can += "radius: %g, half_length: 0.03}}}"
    dot = "{patches: {tip: {kind: point, point: [0, 0, 0]}}}"
    (tmp_path / "cans.yaml").write_text(
        f"objects: {{thin: {can % 0.015}, thick: {can % 0.03}, dot: {dot}}}"
    )
    points, truth = scan(scans.disc(0.03, 0.06))
    published = pipeline(model=str(tmp_path / "cans.yaml")).receive("points", cloud(points))
    found = {
        message.object: view_from_message(message).pairings for message in on("pairings", published)
    }
    assert set(found) == {"thin", "thick"} and not len(found["thin"])
    axis = found["thick"].scene.transformed(truth.inverse())
    assert_allclose(axis.points[0, :2], 0, atol=1e-3)


def test_padded_big_endian_doubles_marked_dense_are_read():
    rows = np.zeros(
        (2, 3),
        {"names": list("zxy"), "formats": [">f8"] * 3, "offsets": [0, 16, 24], "itemsize": 40},
    )
    points = np.append(saving.POINTS, [[np.nan, 0, 0], [1, np.inf, 0]], axis=0)
    for axis, name in enumerate("xyz"):
        rows[name] = points[:, axis].reshape(2, 3)
    field = make("sensor_msgs/msg/PointField")
    message = make("sensor_msgs/msg/PointCloud2")(
        height=2,
        width=3,
        fields=[field(name=name, offset=rows.dtype.fields[name][1], datatype=8) for name in "zxy"],
        is_bigendian=True,
        is_dense=True,
        point_step=40,
        row_step=128,
        data=b"".join(row.tobytes() + bytes(8) for row in rows),
    )
    found = cloud_from_message(message)
    assert_array_equal(found.points, saving.POINTS)
    assert found.dropped == 2
    message.fields[0].offset = 36
    with pytest.raises(InputError, match="point_step"):
        cloud_from_message(message)
