"""Lenses, cameras and microphones against known answers and finite differences."""

import numpy as np
import pytest

from fusion_nodes.audiovisual import Blobs, Camera, Lens, MicrophoneArray, Rig
from fusion_nodes.audiovisual.core.observations import Sightings
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import in_view
from test.audiovisual.scenes import PLACE, RIG

SIZE = (720, 576)
BARREL = Lens.pinhole(SIZE, 600.0, -0.3)
TILTED = (0.4, -0.05, 1e-3, -5e-4, -2e-3, 0.7, 0.02, -0.01, 0.01, -2e-3, 0.02, 3e-3, 0.04, -0.03)
LENSES = {
    "plain": Lens.pinhole(SIZE, 600.0),
    "plumb_bob": Lens.pinhole(SIZE, 600.0, -0.26, 0.075, 0.004, -0.003, -0.009),
    "rational": Lens.pinhole(SIZE, 600.0, 0.5, -0.1, 0.001, 0.002, 0.01, 0.8, -0.05, 0.02),
    "tilted": Lens.pinhole(SIZE, 600.0, *TILTED),
    "fisheye": Lens(SIZE, BARREL.matrix, (-0.02, 0.01, -0.004, 0.001), fisheye=True),
}


def slopes(function, point, step=1e-6):
    columns = [(function(point + d) - function(point - d)) / (2 * step) for d in step * np.eye(3)]
    return np.stack(columns, axis=-1)


def test_fourteen_coefficients_mean_what_they_mean_to_opencv():
    cv2 = pytest.importorskip("cv2")
    lens, points = LENSES["tilted"], np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))
    rays, still = np.column_stack([points, np.ones(20)]), np.zeros(3)
    pixels = cv2.projectPoints(rays, still, still, lens.matrix, np.array(TILTED))[0][:, 0]
    assert lens.project(points)[0] == pytest.approx(pixels, abs=1e-6)
    assert lens.normalise(pixels)[0] == pytest.approx(points, abs=1e-8)


def test_a_level_camera_that_looks_along_x():
    pose = Transform.from_quaternion([-0.5, 0.5, -0.5, 0.5], [0, 0, 0])
    assert Camera(LENSES["plain"], pose).project([3, -0.5, 0]) == pytest.approx([460, 288])


@pytest.mark.parametrize(("u", "rectified"), [(637.5, False), (660.0, True)])
def test_nothing_is_undistorted_twice(u, rectified):
    points, _, possible = BARREL.normalise(np.array([[u, 288.0]]), rectified)
    assert possible.all()
    assert points[0] == pytest.approx([0.5, 0])


def test_points_that_fold_back_or_lie_behind_are_not_visible():
    camera = Camera(BARREL, Transform.identity())
    assert camera.project([1.7, 0, 1])[0] == pytest.approx(495.66)
    assert camera.sees([[1.7, 0, 1], [0, 0, -1], [0.5, 0, 1]]).tolist() == [False, False, True]


def test_a_pixel_beyond_the_lenss_reach_has_no_ray():
    assert not BARREL.normalise(np.array([[900.0, 288.0]]))[2].any()


@pytest.mark.parametrize("lens", LENSES.values(), ids=LENSES)
def test_rays_undo_projection_into_the_corners(lens):
    camera = Camera.looking_at(lens, (0.2, 0.2, 2.2), PLACE)
    pixels = np.array([[0.0, 0.0], [719, 575], [360, 288], [10, 300]])
    assert camera.project(camera.position + 3 * camera.rays(pixels)) == pytest.approx(
        pixels, abs=1e-5
    )


@pytest.mark.parametrize("lens", LENSES.values(), ids=LENSES)
def test_camera_jacobian_matches_finite_differences(lens):
    camera = Camera.looking_at(lens, (0.2, 0.2, 2.2), (3, 2, 0))
    assert camera.jacobian(PLACE) == pytest.approx(slopes(camera.project, PLACE), abs=1e-4)


@pytest.mark.parametrize("name", ["plumb_bob", "rational", "fisheye"])
def test_distortion_matches_opencv(name):
    cv2, lens = pytest.importorskip("cv2"), LENSES[name]
    points = np.random.default_rng(0).uniform([-0.6, -0.5, 1], [0.6, 0.5, 1], (20, 1, 3))
    project = cv2.fisheye.projectPoints if lens.fisheye else cv2.projectPoints
    expected, _ = project(points, np.zeros(3), np.zeros(3), lens.matrix, np.array(lens.distortion))
    assert Camera(lens, Transform.identity()).project(points) == pytest.approx(expected, abs=1e-6)


def test_all_views_at_once_differ_from_each_cameras_only_at_the_border():
    cropped = Lens((640, 480), np.array([[900.0, 0, -100], [0, 900, 240], [0, 0, 1]]))
    fisheye = Lens((640, 480), Lens.pinhole((640, 480), 280).matrix, (0.01, 0, 0, 0), True)
    lenses = BARREL, cropped, fisheye, Lens.pinhole((1920, 1080), 1700)
    cameras = tuple(Camera.looking_at(own, (n, 0, 2), (1, 3, 1)) for n, own in enumerate(lenses))
    points = np.random.default_rng(0).uniform(-6, 6, (20_000, 3))
    for camera, seen in zip(cameras, in_view(cameras, points).T, strict=True):
        pixels = camera.project(points[seen != camera.sees(points)])
        from_border = np.minimum(np.abs(pixels), np.abs(pixels - camera.lens.size)).min(axis=1)
        assert seen.sum() > 100
        assert (from_border < 0.005 * camera.lens.size[0]).all()


def test_pixel_covariance_is_mapped_through_the_lens():
    camera = Camera.looking_at(BARREL, (0.2, 0.2, 2.2), (3, 2, 0))
    covariance = np.array([[9.0, 3.0], [3.0, 4.0]])
    blobs = Blobs("eye", camera.project(PLACE)[None], covariance[None])
    sightings = Sightings(Rig("room", {"eye": camera}), [blobs])
    rows, jacobian = (
        sightings.pixel_errors(PLACE[None], np.zeros((1, 1), int))[1][0, 0],
        camera.jacobian(PLACE),
    )
    assert rows.T @ rows == pytest.approx(jacobian.T @ np.linalg.inv(covariance) @ jacobian)


def test_a_rectified_stereo_image_uses_its_own_matrices():
    turn = (
        Transform.planar(0, 0, 0.02).rotation
        @ Transform.from_quaternion([0, 0.03, 0, 1], [0] * 3).rotation
    )
    p = np.array([[550.0, 0, 350, -60], [0, 550, 280, 0], [0, 0, 1, 0]])
    lens = Lens.from_ros(SIZE, "plumb_bob", BARREL.matrix, np.array([-0.3]), turn, p)
    pixel = p[:, :3] @ turn @ [0.4, -0.2, 1]
    assert lens.normalise((pixel[:2] / pixel[2])[None], True)[0][0] == pytest.approx([0.4, -0.2])


@pytest.mark.parametrize("scale", [1.0, -0.003])
def test_a_projection_matrix_of_any_scale_gives_the_same_camera(scale):
    camera = RIG.cameras["left"]
    split = Camera.from_projection(SIZE, scale * camera.projection)
    assert split.lens.matrix == pytest.approx(camera.lens.matrix, abs=1e-8)
    assert split.rig_from_camera.rotation == pytest.approx(camera.rig_from_camera.rotation)
    assert split.position == pytest.approx(camera.position)


def test_the_nearer_microphone_hears_first():
    array = MicrophoneArray(("near", "far"), np.array([[1.0, 0, 0], [0, 4.4, 0]]), (0, 1))
    rig = Rig("room", arrays={"pair": array}, speed_of_sound=340.0)
    assert rig.delays(np.zeros(3), [("near", "far"), ("far", "near")]) == pytest.approx(
        [-0.01, 0.01]
    )


def test_delay_jacobian_matches_finite_differences():
    expected = slopes(lambda point: RIG.delays(point, RIG.pairs), PLACE)
    assert RIG.delay_jacobian(PLACE, RIG.pairs) == pytest.approx(expected, abs=1e-10)
