import dataclasses
import math

import numpy as np
import pytest

from fusion_nodes.audiovisual.calibration.arrays import calibrate_arrays
from fusion_nodes.audiovisual.calibration.room import calibrate_walk
from fusion_nodes.audiovisual.calibration.walker import PixelTracks
from fusion_nodes.audiovisual.simulation.room import RoomNoise, paper_rig, see, walk
from fusion_nodes.audiovisual.simulation.surveys import (
    misplace_arrays,
    record_walk,
    rigid_alignment,
)
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.rotations import log_rotation
from fusion_nodes.sensors.rig import MicrophoneArray
from fusion_nodes.streams.stamps import nanoseconds

pytestmark = pytest.mark.filterwarnings("error")
RIG, ENDS, LENGTH = paper_rig(), ("left", "right"), 4.93
FRONT_ONLY = dataclasses.replace(RIG, arrays={"front": RIG.arrays["front"]})


def recorded(duration, rig=RIG, **options):
    images, windows = record_walk(rig, duration, np.random.default_rng(0), **options)
    return PixelTracks.gather(rig, images), windows


def level_walk(time):
    return walk(2 * time) * [1, 1, 0] + [0, 0, 1.6]


def worst_microphone(found, true):
    return max(np.linalg.norm(found.microphones[n] - p) for n, p in true.microphones.items())


def places(rig):
    return np.array([camera.position for camera in rig.cameras.values()])


def test_misplaced_arrays_and_a_late_clock_come_back():
    sightings, windows = recorded(240, audio_offset=0.03)
    wrong = misplace_arrays(RIG, 0.1, math.radians(5), np.random.default_rng(1))
    result = calibrate_arrays(wrong, sightings, windows)
    for name, true in RIG.arrays.items():
        found, fit = result.rig.arrays[name], result.arrays[name]
        turn = log_rotation(rigid_alignment(true.positions, found.positions).rotation)
        assert np.linalg.norm(found.centre - true.centre) < 0.01
        assert np.linalg.norm(turn) < math.radians(1)
        assert found.time_offset == pytest.approx(0.03, abs=0.005)
        assert (np.abs(found.centre - true.centre) < 3.5 * fit.position_sd).all()
        assert fit.position_sd.max() < 0.01 and fit.time_offset_sd < 0.004


def test_the_speed_of_sound_in_a_room_at_freezing_point_is_fitted():
    cold = dataclasses.replace(FRONT_ONLY, speed_of_sound=331.3)
    result = calibrate_arrays(FRONT_ONLY, *recorded(60, cold, path=lambda time: walk(2 * time)))
    error = result.rig.arrays["front"].centre - cold.arrays["front"].centre
    assert result.rig.speed_of_sound == pytest.approx(331.3, abs=min(3 * result.speed_sd, 5))
    assert (np.abs(error) < 3 * result.arrays["front"].position_sd).all()
    assert np.linalg.norm(error) < 0.05


def test_a_speed_of_sound_that_is_only_suspected_to_be_off_is_met_part_way():
    mild = dataclasses.replace(FRONT_ONLY, speed_of_sound=338.0)
    result = calibrate_arrays(FRONT_ONLY, *recorded(60, mild, path=lambda time: walk(2 * time)))
    assert 338 < result.rig.speed_of_sound < 342
    assert result.rig.speed_of_sound == pytest.approx(338.0, abs=2 * result.speed_sd)


def test_each_clock_is_found_through_echoes_and_false_blobs():
    noise = RoomNoise(missed=0.2, false_blobs=0.1, echoes=0.5)
    sightings, windows = recorded(30, noise=noise, path=lambda time: walk(2 * time))
    shifts = {"f": nanoseconds(0.4), "s": nanoseconds(-0.7)}
    shifted = [(stamp - shifts[delays.pairs[0][0][0]], delays) for stamp, delays in windows]
    rig = calibrate_arrays(RIG, sightings, shifted, [["front"], ["side"]]).rig
    assert [a.time_offset for a in rig.arrays.values()] == pytest.approx([0.4, -0.7], abs=0.015)
    assert worst_microphone(rig, RIG) < 0.06


def test_bar_of_two_microphones_is_placed_although_it_may_roll():
    front = RIG.arrays["front"]
    bar = MicrophoneArray(front.names[:2], front.positions[:2], (0, 1))
    rig = dataclasses.replace(RIG, arrays={"bar": bar})
    quiet = RoomNoise(pixel_sd=0.3, delay_sd=1e-6)
    sightings, windows = recorded(20, rig, noise=quiet, path=lambda time: walk(3 * time))
    wrong = misplace_arrays(rig, 0.1, 0.1, np.random.default_rng(0))
    assert worst_microphone(calibrate_arrays(wrong, sightings, windows).rig, rig) < 0.05


def test_level_walk_places_an_array_only_with_a_guess():
    sightings, windows = recorded(30, FRONT_ONLY, path=level_walk)
    assert worst_microphone(calibrate_arrays(FRONT_ONLY, sightings, windows).rig, FRONT_ONLY) < 0.06
    with pytest.raises(InputError, match="mirrors"):
        calibrate_arrays(FRONT_ONLY, sightings, windows, placed=False)


def test_sound_that_cannot_place_an_array_is_refused():
    sightings, windows = recorded(10, FRONT_ONLY, path=lambda time: walk(3 * time))
    cases = [
        (sightings, windows[:20], "talk throughout"),
        (sightings, [(s, dataclasses.replace(d, steady=True)) for s, d in windows], "has 0 delays"),
        (*recorded(10, FRONT_ONLY, noise=RoomNoise(echoes=1.0)), "do not follow"),
        (*recorded(10, FRONT_ONLY, path=lambda time: walk(0.0)), "cannot determine"),
    ]
    for seen, heard, words in cases:
        with pytest.raises(InputError, match=words):
            calibrate_arrays(FRONT_ONLY, seen, heard)


def test_level_walk_with_false_blobs_gives_an_upright_room():
    sightings, _ = recorded(30, noise=RoomNoise(missed=0.2, false_blobs=0.1), path=level_walk)
    result = calibrate_walk(RIG, sightings, ENDS, LENGTH)
    errors = places(result.rig) - (places(RIG) - [0.2, 0.2, 0])
    assert np.abs(errors).max() < 0.04
    assert 0.002 < result.cameras["back"].position_sd.max() < 0.04


def test_two_cameras_at_their_own_rates_suffice():
    rig, random, images = (
        dataclasses.replace(RIG, cameras=dict(list(RIG.cameras.items())[:2])),
        np.random.default_rng(0),
        [],
    )
    for index, rate in enumerate((30, 13)):
        for time in np.arange(0.01 * index, 30, 1 / rate).tolist():
            blobs = see(rig, walk(2 * time)[None], RoomNoise(pixel_sd=1.0), random)
            images.append((nanoseconds(time), blobs[index]))
    found = calibrate_walk(rig, PixelTracks.gather(rig, images), ENDS, LENGTH).rig
    poses = [[c.rig_from_camera for c in each.cameras.values()] for each in (found, rig)]
    ours, true = (first.inverse() @ second for first, second in poses)
    assert ours.translation == pytest.approx(true.translation, abs=0.03)
    assert ours.rotation == pytest.approx(true.rotation, abs=0.01)


@pytest.mark.parametrize(
    "path",
    [lambda time: walk(0.0), lambda time: np.array([2.6 + math.sin(time), 3.5, 1.6])],
    ids=["standing", "pacing"],
)
def test_walk_that_cannot_fix_the_cameras_is_refused(path):
    with pytest.raises(InputError, match="walk through"):
        calibrate_walk(RIG, recorded(10, path=path)[0], ENDS, LENGTH)


def test_camera_that_follows_somebody_else_is_refused():
    ours, _ = record_walk(RIG, 20, np.random.default_rng(0))
    others, _ = record_walk(RIG, 20, np.random.default_rng(0), path=lambda time: walk(2 * time, 1))
    images = [b if b[1].camera == "back" else a for a, b in zip(ours, others, strict=True)]
    with pytest.raises(InputError):
        calibrate_walk(RIG, PixelTracks.gather(RIG, images), ENDS, LENGTH)


def test_two_people_are_refused():
    pair, random = np.array([walk(0.0), walk(0.0, 1)]), np.random.default_rng(0)
    images = [(i, blobs) for i in range(60) for blobs in see(RIG, pair, RoomNoise(), random)]
    with pytest.raises(InputError, match="one person alone"):
        PixelTracks.gather(RIG, images)
