"""Faults put into a simulated rig are found, corrected and admitted."""

import dataclasses
from collections import Counter

import numpy as np
import pytest

from fusion_nodes.audiovisual import Delays, Lens, Localiser, LocaliserParameters
from fusion_nodes.audiovisual.core.registration import readings
from fusion_nodes.audiovisual.core.registration.adjustment import linearised
from fusion_nodes.audiovisual.core.registration.estimate import Registration
from fusion_nodes.audiovisual.simulation.faults import Fault, faulty_room, followed
from fusion_nodes.audiovisual.simulation.room import walk
from fusion_nodes.tracking.registration import joined_records
from test.audiovisual.scenes import ELSEWHERE, PLACE, RIG, exact_blobs, exact_delays, only

ROOM = dataclasses.replace(RIG, calibration_error=0.015)
CAMERAS = only("left", "right", "back", rig=ROOM)
TURNED = Fault(turn=(0, 0, np.radians(3)))


def run(rig, faults, duration=10, judged=3, people=lambda time: walk(1.5 * time), **parameters):
    """The scores of the last `judged` seconds, and the sensors that have problems."""
    frames = faulty_room(rig, faults, duration, people, rate=8)
    localiser, scores = followed(rig, frames, LocaliserParameters(**parameters), duration - judged)
    health = localiser.health()
    return scores, {name: own for name, own in health.items() if own.problems}, health


def test_the_gradients_equal_finite_differences():
    blob, delays = exact_blobs(ROOM, PLACE)[0], exact_delays(ROOM, PLACE)[0]
    seen = readings.blob_readings(ROOM.cameras["left"], blob, np.array([0]))
    both = joined_records([seen, readings.delay_readings(ROOM, "front", delays, 0.03)], seen.dtype)
    both["place"], both["velocity"] = PLACE, (0.5, -0.3, 0.1)
    rows = linearised(both, np.zeros((1, 7)), np.array([False]))
    assert rows[..., 10] == pytest.approx(0, abs=1e-9)
    for column, step in enumerate(1e-6 * np.eye(10)):
        both["place"] = PLACE + step[:3]
        moved = linearised(both, step[None, 3:], np.array([False]))[..., 10]
        assert moved / 1e-6 == pytest.approx(rows[..., column], abs=2e-3)


def test_a_solve_is_spread_over_the_steps(monkeypatch):
    localiser, solve, parts = Localiser(ROOM), Registration._solve, Counter()

    def counted(self, space):
        for _ in solve(self, space):
            parts[frame.stamp] += 1
            yield

    monkeypatch.setattr(Registration, "_solve", counted)
    for frame in faulty_room(ROOM, {}, 4, walk):
        localiser.step(frame.stamp, frame.blobs, list(frame.delays.values()))
    assert localiser.health()["left"].noise_scale is not None
    assert max(parts.values()) <= 5 < parts.total() / 4


def test_sound_sensors_are_left_exactly_alone():
    def three(time):
        return np.array([walk(time, person) for person in range(3)])

    (on, faults, health), (off, _, _) = (
        run(ROOM, {}, 6, 6, three, correct_sensors=flag) for flag in (True, False)
    )
    assert (on, faults) == (off, {})
    assert health["left"].noise_scale == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("start", [0, 8])
def test_a_turned_camera_is_named_and_corrected_also_when_knocked_in_mid_run(start):
    scores, faults, _ = run(CAMERAS, {"right": TURNED._replace(start=start)}, start + 12)
    assert (scores.surplus_rows, list(faults)) == (0, ["right"])
    assert scores.median < 0.03
    assert scores.coverage >= 0.9
    assert faults["right"].correction["yaw"] == pytest.approx(TURNED.turn[2], abs=0.01)


def test_a_turned_camera_is_corrected_before_time_zero_too():
    localiser = Localiser(CAMERAS)
    for frame in faulty_room(CAMERAS, {"right": TURNED}, 12, lambda t: walk(1.5 * t), rate=8):
        localiser.step(frame.stamp - 10**12, frame.blobs)
    assert localiser.health()["right"].correction["yaw"] == pytest.approx(TURNED.turn[2], abs=0.01)


def test_with_correction_off_the_fault_is_only_reported():
    scores, faults, _ = run(CAMERAS, {"right": TURNED}, correct_sensors=False)
    assert "(not corrected)" in faults["right"].summary()
    assert scores.surplus_rows or scores.coverage < 0.7


def test_a_late_camera_is_corrected():
    scores, faults, _ = run(CAMERAS, {"right": Fault(late=0.2)})
    assert scores.median < 0.025
    assert scores.coverage >= 0.9
    assert list(faults) == ["right"]
    assert faults["right"].parameters == {"time_offset": pytest.approx(-0.2, abs=0.03)}


def test_a_person_who_stands_still_tells_no_clock():
    _, faults, health = run(CAMERAS, {}, 4, people=lambda time: PLACE)
    assert not faults
    assert all(own.correction["time"] is None for own in health.values())


def test_delays_of_the_wrong_sign_are_reversed():
    scores, faults, _ = run(
        only("left", "front", rig=ROOM), {"front": Fault(other_convention=True)}
    )
    assert {name: own.remedy for name, own in faults.items()} == {
        "front": "front: {reversed: true}"
    }
    assert scores.median < 0.15
    assert scores.coverage >= 0.9


def test_one_window_may_hold_the_delays_of_several_arrays():
    def joined(frame):
        parts = list(frame.delays.values())
        values = (np.concatenate([getattr(each, n) for each in parts]) for n in numbers)
        return dataclasses.replace(
            frame, delays={"": Delays(sum((each.pairs for each in parts), ()), *values)}
        )

    numbers = "delays", "variances", "peaks"
    frames = list(faulty_room(ROOM, {}, 3, walk, rate=8))
    assert len(frames[0].delays) > 1
    apart, together = (
        followed(ROOM, each, LocaliserParameters(), 0)[1] for each in (frames, map(joined, frames))
    )
    assert together == apart


def test_rectified_pixels_with_a_raw_lens_are_read_as_such():
    lens = Lens.pinhole((720, 576), 600.0, -0.3, 0.1)
    cameras = {n: dataclasses.replace(own, lens=lens) for n, own in CAMERAS.cameras.items()}
    rig, wrong = dataclasses.replace(CAMERAS, cameras=cameras), Fault(other_convention=True)

    def widely(time):
        return (2.66, 3.3, 1.6) + np.array([1.5, 1.5, 0]) * np.sin(np.array([0.7, 0.45, 0]) * time)

    scores, faults, _ = run(rig, dict.fromkeys(cameras, wrong), 12, 6, widely)
    assert [own.parameters for own in faults.values()] == 3 * [{"rectified": True}]
    assert scores.coverage >= 0.9
    assert run(rig, {}, 6, people=widely)[1] == {}


def test_of_two_cameras_neither_is_blamed_unless_one_is_the_reference():
    rig, faults = only("left", "right", rig=ROOM), {"right": Fault(turn=(0.04, 0, 0))}
    scores, found, _ = run(rig, faults)
    assert [own.disputed_with for own in found.values()] == [("right",), ("left",)]
    assert scores.surplus_rows == 0
    assert scores.coverage >= 0.9
    _, found, _ = run(rig, faults, reference_sensor="left")
    assert [(name, own.disputed_with) for name, own in found.items()] == [("right", ())]


def test_a_turn_that_the_scene_would_hide_is_admitted():
    rig = only("left", "right", rig=ROOM)
    _, faults, health = run(rig, {"right": TURNED}, 4, people=lambda time: (2 + time / 3, 4, 2.15))
    assert not faults
    assert "cannot tell" in health["right"].summary()
    assert health["right"].correction["yaw"] is None


def test_a_camera_that_no_correction_fits_is_left_out_until_it_fits_again():
    wrong = Fault(senses=lambda time: walk(5 * time + 9, 3))
    scores, faults, _ = run(CAMERAS, {"back": wrong}, 15)
    assert [(name, own.left_out) for name, own in faults.items()] == [("back", True)]
    assert scores.surplus_rows == 0
    assert run(CAMERAS, {"back": wrong._replace(end=12)}, 24)[1] == {}


def test_an_array_is_turned_to_a_talker_but_not_to_a_television():
    rig = only("left", "right", "front", rig=ROOM)
    _, faults, _ = run(rig, {"front": Fault(turn=(0, 0, 0.3))})
    assert faults["front"].correction["yaw"] == pytest.approx(0.3, abs=0.06)
    _, _, health = run(rig, {"front": Fault(senses=lambda time: ELSEWHERE)})
    assert not any(own.parameters or own.left_out for own in health.values())


def test_overconfident_sensors_are_named_with_their_scale():
    scores, faults, _ = run(RIG, {"left": Fault(noise=4), "side": Fault(noise=3)}, judged=7)
    assert {name: own.parameters for name, own in faults.items()} == {
        "left": {"noise_scale": pytest.approx(4, rel=0.25)},
        "side": {"noise_scale": pytest.approx(3, rel=0.25)},
    }
    assert scores.coverage >= 0.9


def test_a_fault_too_faint_to_prove_widens_the_regions():
    def across(time):
        return walk(time + 12)

    rig, faults = only("left", "right", rig=ROOM), {"right": Fault(late=0.2)}
    (on, found, _), (off, _, _) = (
        run(rig, faults, 7, 2, across, correct_sensors=flag) for flag in (True, False)
    )
    assert (found, on.median) == ({}, off.median)
    assert on.coverage >= 0.9
    assert off.coverage < 0.5


@pytest.mark.parametrize(
    ("fault", "seed"), [(Fault(late=0.2), 0), (Fault(turn=(0.035, 0, 0.035)), 1)]
)
def test_a_fault_that_begins_in_one_of_two_cameras_is_not_averaged_with_the_time_before(
    fault, seed
):
    rig, faults = only("left", "right", rig=ROOM), {"right": fault._replace(start=8)}
    frames = faulty_room(rig, faults, 23, lambda time: walk(time + 7 * seed), 10, seed)
    assert followed(rig, frames, LocaliserParameters(), 19)[1].coverage >= 0.9


def test_an_array_that_hears_nothing_gets_no_problem_when_a_camera_is_knocked():
    localiser, knock = Localiser(ROOM), Fault(turn=(0, 0, np.radians(20)), start=4)
    for frame in faulty_room(ROOM, {"right": knock}, 12, walk, rate=8):
        localiser.step(frame.stamp, frame.blobs, [frame.delays["front"]])
    assert [name for name, own in localiser.health().items() if own.problems] == ["right"]
