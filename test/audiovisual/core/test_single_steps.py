"""One time solved on its own."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from fusion_nodes.audiovisual import Blobs, Box, Delays, Localiser, LocaliserParameters
from fusion_nodes.audiovisual.core import screening
from fusion_nodes.audiovisual.core.parameters import METHODS
from fusion_nodes.audiovisual.simulation.room import RoomNoise, walk
from fusion_nodes.geometry.gaussians import FAULT_REASONS, INDEFINITE
from test.audiovisual.scenes import (
    ELSEWHERE,
    PLACE,
    RIG,
    START,
    exact_blobs,
    exact_delays,
    frames_of,
    localise,
    only,
    scored,
    squared_distance,
)

SUFFICIENT = [("left", "right"), ("left", "side"), ("front", "side"), (*RIG.cameras, *RIG.arrays)]


def solved(rig, blobs=(), delays=(), **parameters):
    localiser = Localiser(rig, LocaliserParameters(**{"filter": False, **parameters}))
    return localiser.step(START, blobs, delays).estimates


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("sensors", SUFFICIENT)
def test_any_two_sensors_fix_a_place_at_once(sensors, filtered):
    rig = only(*sensors)
    (source,) = solved(rig, exact_blobs(rig, PLACE), exact_delays(rig, PLACE), filter=filtered)
    assert source.position == pytest.approx(PLACE, abs=2e-3)
    assert source.range_known
    assert set(source.sensors) == set(sensors)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_an_exact_source(method):
    (source,) = solved(RIG, exact_blobs(RIG, PLACE), exact_delays(RIG, PLACE), method=method)
    assert source.position == pytest.approx(PLACE, abs=1e-3)


def test_the_estimate_is_that_of_least_squares_on_clean_data():
    (frame,) = frames_of(RIG, walk, 1)
    delays, noise = np.concatenate([d.delays for d in frame.delays.values()]), RoomNoise()

    def residuals(point):
        pixels = [RIG.cameras[b.camera].project(point) - b.pixels[0] for b in frame.blobs]
        heard = (RIG.delays(point, RIG.pairs) - delays) / noise.delay_sd
        return np.concatenate([np.ravel(pixels) / noise.pixel_sd, heard])

    best = least_squares(residuals, PLACE)
    (source,) = solved(RIG, frame.blobs, list(frame.delays.values()))
    assert source.position == pytest.approx(best.x, abs=1e-3)
    assert source.covariance == pytest.approx(np.linalg.inv(best.jac.T @ best.jac), abs=1e-5)


@pytest.mark.parametrize("sensors", SUFFICIENT)
def test_regions_hold_the_truth_95_times_in_100(sensors):
    rig = only(*sensors)
    scores = scored(rig, frames_of(rig, walk, 300), filter=False)
    assert scores.answered > 0.98
    assert 0.91 <= scores.coverage <= 0.985


def test_a_false_blob_and_an_echo_change_little():
    blobs, delays = exact_blobs(RIG, PLACE), exact_delays(RIG, PLACE)
    blobs[0].pixels[0] = 50, 400
    delays[0].delays[1] += 4e-4
    (source,) = solved(RIG, blobs, delays)
    assert source.position == pytest.approx(PLACE, abs=2e-3)
    assert "left" not in source.sensors


def test_delays_that_agree_on_a_wrong_place_do_not_outvote_cameras():
    seen, heard = solved(RIG, exact_blobs(RIG, PLACE), exact_delays(RIG, ELSEWHERE))
    assert seen.position == pytest.approx(PLACE, abs=2e-3)
    assert (seen.speaking, heard.speaking) == (0, 1)


def test_blobs_are_matched_across_cameras():
    frames = frames_of(RIG, lambda time: [walk(time, person) for person in range(4)], 20)
    scores = scored(RIG, frames, filter=False)
    assert scores.found == 1
    assert scores.false_rows == 0


def test_rays_that_meet_only_behind_the_cameras_give_no_source():
    rig = only("left", "right", bounds=None)
    assert solved(rig, exact_blobs(rig, np.array([2.66, -4.0, 3.0]))) == []


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("bounds", [RIG.bounds, None])
@pytest.mark.parametrize("sensor", ["left", "side"])
def test_one_sensor_leaves_the_range_open(sensor, bounds, filtered):
    rig = only(sensor, bounds=bounds)
    (source,) = localise(rig, frames_of(rig, lambda time: PLACE, 60), filter=filtered)[-1].estimates
    assert not source.range_known
    assert squared_distance(source, PLACE) < 11.3


def test_bounds_rule_out_the_mirror_image_and_without_them_the_region_reaches_it():
    front = RIG.arrays["front"]
    wall = {
        "front": front,
        "next": dataclasses.replace(
            front, names=("n1", "n2", "n3"), positions=front.positions + np.array([2, 0, 0])
        ),
    }
    near, mirrored = np.array([3.5, 1.55, 1.6]), np.array([3.5, -1.45, 1.6])
    rig = dataclasses.replace(only(), arrays=wall)
    (bounded,) = solved(rig, [], exact_delays(rig, near))
    assert bounded.position == pytest.approx(near, abs=0.02)
    assert squared_distance(bounded, mirrored) > 100
    (free,) = solved(dataclasses.replace(rig, bounds=None), [], exact_delays(rig, near))
    assert max(squared_distance(free, near), squared_distance(free, mirrored)) < 7.8


def test_a_line_of_microphones_leaves_a_circle_open():
    array = RIG.arrays["front"]
    line = np.array([[1.8, 0.05, 1.3], [2.6, 0.05, 1.3], [3.4, 0.05, 1.3]])
    rig = dataclasses.replace(only(), arrays={"bar": dataclasses.replace(array, positions=line)})
    (source,) = solved(rig, [], exact_delays(rig, np.array([2.4, 1.2, 1.6])))
    assert np.linalg.eigvalsh(source.covariance)[-1] > 0.3


def test_calibration_error_is_a_floor_in_every_direction():
    rig = dataclasses.replace(RIG, calibration_error=0.05)
    (source,) = localise(rig, frames_of(rig, lambda time: PLACE, 100))[-1].estimates
    assert np.linalg.eigvalsh(source.covariance)[0] > 0.05**2


@pytest.mark.parametrize("sensors", [("left", "right"), ("side",)])
def test_a_source_in_a_region_to_ignore_is_not_reported(sensors):
    rig = only(*sensors, ignore={"screen": Box(PLACE - 0.3, PLACE + 0.3)})
    assert solved(rig, exact_blobs(rig, PLACE), exact_delays(rig, PLACE)) == []
    assert len(solved(rig, exact_blobs(rig, ELSEWHERE), exact_delays(rig, ELSEWHERE))) == 1


def blob(u=300.0, covariance=((5.0, 0.0), (0.0, 5.0)), camera="left"):
    return Blobs(camera, np.array([[u, 200.0]]), np.array([covariance], dtype=float))


def delay(value=1e-4, variance=4e-10, pair=("f1", "f2")):
    return Delays((pair,), np.array([value]), np.array([variance]), np.zeros(1))


@pytest.mark.parametrize(
    ("item", "reason"),
    [
        (blob(np.nan), screening.BAD_PIXEL),
        (blob(1e300), screening.OUTSIDE_IMAGE),
        (blob(covariance=[[1, 2], [2, 1]]), FAULT_REASONS[INDEFINITE]),
        (blob(camera="nobody"), screening.UNKNOWN_CAMERA),
        (blob().select(np.zeros(201, int)), screening.TOO_MANY_BLOBS),
        (delay(1.2e-3), screening.TOO_LONG),
        (delay(10.0), screening.WRONG_UNIT),
        (delay(np.inf), screening.BAD_DELAY),
        (delay(variance=-1.0), screening.BAD_DELAY),
        (delay(pair=("f1", "x")), screening.UNKNOWN_MICROPHONE),
        (delay(pair=("f1", "f1")), screening.SAME_MICROPHONE),
        (delay().select(np.zeros(4001, int)), screening.TOO_MANY_DELAYS),
    ],
)
def test_a_bad_item_is_counted_and_leaves_no_trace(item, reason):
    clean, dirty = Localiser(RIG), Localiser(RIG)
    for frame in frames_of(RIG, walk, 4):
        blobs, delays = frame.blobs, list(frame.delays.values())
        (expected,) = clean.step(frame.stamp, blobs, delays).estimates
        extra = ([*blobs, item], delays) if isinstance(item, Blobs) else (blobs, [*delays, item])
        (source,) = dirty.step(frame.stamp, *extra).estimates
        assert np.array_equal(source.position, expected.position)
        assert np.array_equal(source.covariance, expected.covariance)
    assert [(key[1], count) for key, count in dirty.rejections.counts.items()] == [
        (reason, 4 * len(item))
    ]


def test_a_zero_covariance_takes_the_configured_noise_and_is_reported():
    blobs, localiser = exact_blobs(RIG, PLACE), Localiser(RIG, LocaliserParameters(pixel_sd=5**0.5))
    (expected,) = solved(RIG, blobs)
    blobs[1].covariances[:] = 0
    assert localiser.step(START, blobs).estimates[0].covariance == pytest.approx(
        expected.covariance
    )
    assert localiser.rejections.counts == {("right", screening.ZERO_PIXEL_VARIANCE): 1}


def test_an_unused_component_carries_no_information():
    blobs, delays = exact_blobs(RIG, PLACE), exact_delays(RIG, PLACE)
    blobs[2].pixels[0, 0] += 100
    blobs[2].covariances[0, 0, 0] = delays[0].variances[0] = 1.7976931348623157e308
    delays[0].delays[0] = 0
    (source,) = solved(RIG, blobs, delays)
    assert source.position == pytest.approx(PLACE, abs=2e-3)


def test_a_detectors_own_pixels_are_scaled_to_the_image():
    camera = dataclasses.replace(
        RIG.cameras["left"],
        lens=dataclasses.replace(RIG.cameras["left"].lens, size=(1280, 720)),
        detector_size=(416, 416),
    )
    localiser = Localiser(RIG.with_camera("left", camera))
    box = Blobs("left", np.array([[208.0, 208.0]]), np.eye(2)[None])
    scaled = screening.screen_blobs(localiser.rig, box, localiser.parameters, localiser.rejections)
    assert scaled.pixels[0] == pytest.approx([640, 360])


numbers = st.one_of(
    st.floats(), st.floats(0, 700), st.floats(-1e-3, 1e-3), st.sampled_from([1e-29, 1e11])
)


@pytest.mark.filterwarnings("error")
@given(
    st.lists(st.tuples(numbers, numbers, numbers, st.integers(0, 5)), max_size=8),
    st.booleans(),
    st.booleans(),
)
def test_any_numbers_give_only_valid_estimates(changes, filtered, bounded):
    rig = RIG if bounded else dataclasses.replace(RIG, bounds=None, calibration_error=0.02)
    localiser = Localiser(rig, LocaliserParameters(filter=filtered))
    for frame, (a, b, c, choice) in zip(frames_of(rig, walk, 8), changes, strict=False):
        blobs, delays = frame.blobs, list(frame.delays.values())
        blobs[choice % 3].covariances[0] = np.diag([a, b])
        blobs[(choice + 1) % 3].pixels[0, 0] = c
        delays[0].variances[:], delays[1].delays[choice % 3], delays[1].peaks[0] = a, b, c
        for source in localiser.step(frame.stamp, blobs[: choice + 1], delays).estimates:
            assert np.isfinite(source.position).all()
            assert np.linalg.eigvalsh(source.covariance)[0] > 0
            assert 0 <= source.speaking <= 1
    localiser.health()
