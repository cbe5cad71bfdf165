import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusion_nodes.audiovisual.lens import Lens
from fusion_nodes.errors import InputError
from fusion_nodes.messages.clouds import cloud_from_message, cloud_to_message, pixel_rays
from fusion_nodes.messages.common import header_message
from fusion_nodes.messages.images import IMAGE
from fusion_nodes.messages.pairings import view_from_message
from fusion_nodes.messages.plain import plain_factory as make
from fusion_nodes.parameters import Settings
from fusion_nodes.pipelines.patch_matcher import PatchMatcherPipeline
from fusion_nodes.pose.estimator import estimate_pose
from fusion_nodes.simulation import scans
from fusion_nodes.streams.stamps import SECOND
from test.clouds import saving
from test.clouds.scenes import CAMERA, is_near, scan

POINTS, TRUTH = scan(scans.machined_part())


def pipeline(**given):
    return PatchMatcherPipeline(Settings(given), make)


def cloud(points=POINTS, stamp=SECOND):
    return cloud_to_message(make, points, stamp, "camera")


def depth_image(encoding, stamp=SECOND):
    depths = POINTS[..., 2]
    pixels = (
        depths.astype("<f4")
        if encoding == "32FC1"
        else np.nan_to_num(1000 * depths).round().astype("<u2")
    )
    size = {"height": CAMERA.height, "width": CAMERA.width, "step": pixels.strides[0]}
    header = header_message(make, stamp, "camera")
    return make(IMAGE)(header=header, encoding=encoding, data=pixels.tobytes(), **size)


def camera_info(width=CAMERA.width):
    k = CAMERA.camera_matrix.ravel()
    return make("sensor_msgs/msg/CameraInfo")(height=CAMERA.height, width=width, k=k)


def pose_in(published):
    ((topic, message),) = published
    assert (topic, message.header.frame_id) == ("pairings", "camera")
    return estimate_pose(view_from_message(message).pairings).pose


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
    assert is_near(pose_in(node.receive("points", cloud(moved, 2 * SECOND))), truth)
    assert status(node, "match block").values["from the last pose"] == "yes"

    unscaled = pipeline(model=str(path))
    assert not unscaled.receive("points", cloud())[0][1].pairings
    assert "model_scale" in status(unscaled, "match block").message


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


def test_a_missing_or_foreign_camera_info_is_named():
    node = pipeline()
    for second in (1, 2):
        assert not node.receive("points", depth_image("16UC1", second * SECOND), IMAGE)
    assert "CameraInfo" in status(node, "depth").message
    assert not node.receive("camera_info", camera_info(width=100))
    assert "differ in size" in node.rejections.lines()[-1]


def test_rays_of_a_raw_image_project_back_to_their_pixels():
    lens = Lens.pinhole((320, 240), 300.0, -0.2, 0.05, 0.001)
    pixels = lens.project(pixel_rays(lens, rectified=False)[..., :2].astype(float))[0]
    assert_allclose(pixels, np.indices((240, 320))[::-1].transpose(1, 2, 0), atol=0.02)
    assert_allclose(pixel_rays(lens, rectified=True)[120, 310], [0.5, 0, 1], atol=1e-6)


def test_nothing_found_is_an_empty_array():
    node = pipeline()
    for second, points in enumerate((np.empty((0, 3)), np.full((99, 3), np.nan)), start=1):
        ((_, message),) = node.receive("points", cloud(points, second * SECOND))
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
    found = {message.object: view_from_message(message).pairings for _, message in published}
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
