"""The fuser's models of motion and of a camera, against independent answers."""

import numpy as np
import pytest

from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking import kalman
from fusion_nodes.tracks import FuserParameters, Report, TrackFuser, Tracks
from fusion_nodes.tracks.core.detections.projection import Projection
from fusion_nodes.tracks.core.objects import HEIGHT, Objects, Z, motion_model
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, YAW_RATE_KNOWN
from test.tracks.tables import CAMERA, CORNERS

ROWS = np.arange(3)


def cars():
    objects, roots = Objects.unknown(3, 1, 1.0), np.random.default_rng(0).normal(size=(3, 10, 10))
    objects.mean[:] = 0, 0, 0, 2.0, 0.9, 5, -1, 0.2, 0.8, 1.5
    objects.mean[:, :3] = (12, 3, 0.4), (20, -4, -2.0), (30, 1, 1.2)
    objects.covariance, objects.flags[:] = roots @ kalman.transposed(roots), 0
    return objects


@pytest.fixture(params=[(), (-0.2, 0.05, 0.001, -0.002)], ids=["pinhole", "distorted"])
def camera(request):
    return Camera(Lens(CAMERA.lens.size, CAMERA.lens.matrix, request.param), CAMERA.rig_from_camera)


def test_a_projected_box_holds_the_eight_corners(camera):
    objects = cars()
    for state, box in zip(objects.mean, Projection(objects, camera, ROWS).boxes, strict=True):
        x, y, z = (CORNERS * (*state[3:5], state[HEIGHT] / 2)).T
        level = (x + 1j * y) * np.exp(1j * state[2]) + complex(*state[:2])
        pixels = camera.project(np.column_stack([level.real, level.imag, z + state[Z]]))
        assert box == pytest.approx([*pixels.min(axis=0), *pixels.max(axis=0)])


@pytest.mark.parametrize("value", [0, 1, Z, HEIGHT])
def test_a_projections_slopes_match_finite_differences(camera, value):
    before, after = cars(), cars()
    after.mean[:, value] += 1e-6
    seen, moved = (Projection(each, camera, ROWS) for each in (before, after))
    assert seen.jacobians[:, :, value] == pytest.approx((moved.boxes - seen.boxes) / 1e-6, abs=1e-3)


def test_objects_are_predicted_by_the_model_that_the_smoother_uses():
    objects, given = cars(), FuserParameters()
    objects.flags[:] = 0, YAW_RATE_KNOWN, YAW_RATE_KNOWN | AXIS_UNKNOWN
    model = motion_model(np.full(3, 0.3), objects.flags, objects.kinds, given)
    expected = kalman.predict(objects.mean, objects.covariance, *model)
    objects.predict(0.3, given)
    assert objects.mean == pytest.approx(expected.means)
    assert objects.covariance == pytest.approx(expected.covariances)


@pytest.mark.parametrize("rate", [2, 10, 50])
@pytest.mark.parametrize("count", [6, 100])
def test_parked_cars_tell_how_the_frame_drives_and_turns(rate, count):
    random, fuser, speed, yaw_rate = np.random.default_rng(0), TrackFuser(["a"]), 8.0, 0.1
    parked = 6 * np.arange(count) + 1j * random.uniform(-20, 20, count)
    for step in range(3 * rate):
        heading, stamp = np.exp(1j * yaw_rate * step / rate), step * SECOND // rate
        places = (parked - speed * (heading - 1) / (1j * yaw_rate)) / heading
        mean = np.zeros((count, 7))
        mean[:, 0], mean[:, 1], mean[:, 3:5] = places.real, places.imag, (2.0, 1.0)
        mean[:, :2] += random.normal(0, 0.05, (count, 2))
        tracks = Tracks.of(mean, 0.05**2 * np.eye(7), ids=[*map(str, range(count))])
        fuser.step(stamp, [Report("a", stamp, tracks)])
    assert fuser.motion.at(np.zeros((1, 2))).means[0] == pytest.approx([speed, 0], abs=0.3)
    assert fuser.motion.twist[2] == pytest.approx(yaw_rate, abs=0.02)
