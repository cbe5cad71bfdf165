"""Faulty sensors, with no parameter set. Five cars circle at different speeds."""

import numpy as np
import pytest

from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.tracks import SensorParameters, Tracks
from fusion_nodes.tracks.core.registration.health import health_of
from fusion_nodes.tracks.core.registration.links import FAULTY_SD, Link
from fusion_nodes.tracks.core.registration.sightings import PAIR
from test.tracks.scenes import fuser, step

CENTRES = np.array([25, 20 + 22j, -25 + 10j, -10 - 30j, 30 - 28j])
RATES = np.array([0.8, -1.0, 0.6, -0.7, 0.9])
TURN = np.radians(2)


def seen(time, random, turn=0.0, shift=0j, late=0.0, sd=0.1, stated=0.1, scale=1.0, **scene):
    """Return one sensor's list, and the true places."""
    arm = 7 * np.exp(1j * (RATES * (time - late) * scene.get("pace", 1) + np.arange(5)))
    true = CENTRES + arm + scene.get("origin", 0)
    places = true * scale * np.exp(1j * turn) + shift + random.normal(0, sd, (5, 2)) @ (1, 1j)
    velocity = 1j * RATES * arm * np.exp(1j * turn) + random.normal(0, 0.2, (5, 2)) @ (1, 1j)
    yaw = np.angle(1j * RATES * arm) + turn
    columns = [places.real, places.imag, yaw, [2.2] * 5, [0.9] * 5, velocity.real, velocity.imag]
    size = scene.get("size", 7)
    covariance = np.diag(np.square([stated, stated, 0.03, 0.1, 0.05, 0.2, 0.2][:size]))
    ids = None if scene.get("untracked") else list("01234")
    return Tracks.of(np.column_stack(columns[:size]), covariance, ids=ids), true


class Run:
    """Sensor b has `fault` from `start` on. The figures are of the last 3 s."""

    def __init__(self, sensors="abc", fault=None, start=0, duration=8, scene=None, **parameters):
        self.fuser, random = fuser(sensors, **parameters), np.random.default_rng(1)
        errors, squares, self.counts, self.lists = [], [], set(), []
        for time in np.arange(10 * duration) / 10:
            lists = {}
            for name in sensors:
                own = fault if fault and name == "b" and time >= start else {}
                lists[name] = seen(time, random, **own, **scene or {})[0]
            fused, true = step(self.fuser, time, **lists), seen(time, random, **scene or {})[1]
            self.lists.append(fused)
            if time >= duration - 3:
                apart = np.column_stack([true.real, true.imag])[:, None] - fused.mean[:, :2]
                rows = np.linalg.norm(apart, axis=2).argmin(axis=1)
                apart = apart[np.arange(5), rows]
                errors += list(np.linalg.norm(apart, axis=1))
                squares += list(squared_mahalanobis(apart, fused.covariance[rows, :2, :2]))
                self.counts.add(len(fused))
        self.error, self.coverage = np.median(errors), np.mean(np.array(squares) < 5.99)
        self.health = {name: health_of(self.fuser, name) for name in sensors}
        self.blamed = "".join(name for name in sensors if self.health[name].problems)


@pytest.mark.parametrize(
    "scene", [{}, {"untracked": True, "size": 5}], ids=["tracks", "detections"]
)
@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ({"turn": TURN}, {"correction_yaw": -TURN}),
        ({"late": 0.1}, {"time_offset": -0.1}),
        ({"shift": 1.5j, "late": -0.2}, {"correction_y": -1.5, "time_offset": 0.2}),
    ],
)
def test_one_of_three_is_named_and_corrected(fault, remedy, scene):
    run = Run(fault=fault, scene=scene)
    assert (run.counts, run.blamed) == ({5}, "b")
    assert run.error < 0.1 and run.coverage >= 0.9
    found = run.health["b"].parameters
    assert {name: found[name] for name in remedy} == pytest.approx(remedy, rel=0.15)


@pytest.mark.parametrize(
    "scene", [{}, {"untracked": True, "size": 5}], ids=["tracks", "detections"]
)
def test_of_two_neither_is_blamed_and_the_regions_reach_the_truth(scene):
    run = Run("ab", {"turn": TURN}, scene=scene)
    assert run.counts == {5} and run.coverage >= 0.9
    assert all("nothing tells which is off" in run.health[name].summary(name) for name in "ab")


@pytest.mark.parametrize("period", [1, 2])
def test_slow_sensors_are_corrected_too(period):
    subject, random = fuser("abc"), np.random.default_rng(1)
    for time in range(0, 60, period):
        turns = {"a": 0.0, "b": TURN, "c": 0.0}
        scene = {"pace": 0.1, "size": 5}
        step(subject, time, **{n: seen(time, random, own, **scene)[0] for n, own in turns.items()})
    assert health_of(subject, "b").parameters["correction_yaw"] == pytest.approx(-TURN, rel=0.15)


def test_a_reference_is_taken_as_right():
    run = Run("ab", {"turn": TURN}, reference_sensor="a")
    assert (run.counts, run.blamed) == ({5}, "b")
    assert run.error < 0.11 and run.coverage >= 0.9


@pytest.mark.parametrize("late", [0.0, 0.1])
def test_a_guessed_clock_is_admitted_at_once_and_then_fitted(late):
    sensors = {"a": SensorParameters(), "b": SensorParameters(clock_sd=0.1)}
    first, later = (Run(sensors, {"late": late}, duration=each) for each in (1, 8))
    assert first.coverage >= 0.9 and later.coverage >= 0.9 and later.error < 0.12
    assert later.blamed == "b" * bool(late)
    remedy = later.health["b"].parameters
    assert remedy == (pytest.approx({"time_offset": -late}, abs=0.02) if late else {})


def test_jitter_tells_which_of_two_is_overconfident():
    run = Run("ab", {"sd": 0.6, "stated": 0.05})
    assert (run.counts, run.blamed) == ({5}, "b")
    assert run.error < 0.13 and run.coverage >= 0.9
    assert 0.05 * run.health["b"].noise_scale ** 0.5 == pytest.approx(0.6, rel=0.2)


def test_jitter_is_read_before_time_zero_too():
    subject, random = fuser("ab"), np.random.default_rng(1)
    for time in np.arange(80) / 10:
        noisy = seen(time, random, sd=0.6, stated=0.05)[0]
        step(subject, time - 1000, a=seen(time, random)[0], b=noisy)
    assert not health_of(subject, "a").problems
    assert 0.05 * health_of(subject, "b").noise_scale ** 0.5 == pytest.approx(0.6, rel=0.2)


@pytest.mark.parametrize("fault", [{"turn": TURN}, {"shift": 0.7}])
def test_a_knock_is_caught(fault):
    run = Run(fault=fault, start=10, duration=18)
    assert (run.counts, run.blamed) == ({5}, "b")
    assert run.error < 0.1 and run.coverage >= 0.9


@pytest.mark.parametrize("since", [6, 7, 8, 9, 10])
def test_a_link_keeps_nothing_from_before_a_knock(since):
    link, random = Link(), np.random.default_rng(since)
    for age in reversed(range(30)):
        pairs = np.zeros(20, PAIR)
        pairs["slopes"][:, 4], pairs["spread"] = 1, 0.02
        pairs["object"], pairs["fused"], pairs["offered"] = np.arange(20), True, 1
        pairs["difference"] = (age < since) + random.normal(0, 0.2, (20, 2)) @ (1, 1j)
        link.add(pairs)
    link.fit(np.ones(2))
    mean, _ = link.whole_run.posterior(np.tile(FAULTY_SD, 2))
    assert mean[4] == pytest.approx(1, abs=0.05)


def test_a_sensor_that_no_correction_fits_is_left_out():
    run = Run(fault={"scale": 1.08})
    assert (run.counts, run.blamed) == ({5}, "b") and run.health["b"].left_out
    assert run.error < 0.1 and run.coverage >= 0.9


@pytest.mark.parametrize("scene", [{"origin": 4000 + 3000j}, {"pace": 0.02, "size": 5}])
def test_a_shift_is_found_far_from_the_origin_and_among_slow_objects(scene):
    run = Run(fault={"shift": 1.0}, scene=scene)
    assert (run.counts, run.blamed) == ({5}, "b") and run.error < 0.1
    assert float(run.health["b"].summary("b").split()[5]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("error", [3.4, 4.2])
def test_a_vague_sensors_lasting_error_is_not_blamed_on_a_sharp_one(error):
    node, random = fuser("ab"), np.random.default_rng(0)
    for time in np.arange(80) / 10:
        sharp, vague = (
            seen(time, random, sd=0.05, stated=0.05)[0],
            seen(time, random, stated=1.5)[0],
        )
        vague.mean[:, :2] += error * np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (0.7, -0.7)])
        fused = step(node, time, a=sharp, b=vague)
        assert fused.mean[:, :2] == pytest.approx(sharp.mean[:, :2], abs=0.2)
    assert not health_of(node, "a").problems


def test_sound_sensors_are_left_as_they_are():
    on, off = Run(), Run(correct_sensors=False)
    assert not on.blamed
    for ours, plain in zip(on.lists, off.lists, strict=True):
        assert np.array_equal(ours.mean, plain.mean)
        assert np.array_equal(ours.covariance, plain.covariance)


def test_turned_off_it_only_tells():
    run = Run(fault={"turn": TURN}, correct_sensors=False)
    assert run.coverage < 0.9 or run.counts != {5}
    assert "not corrected" in run.health["b"].summary("b")


@pytest.mark.parametrize("rate", [1, 2])
def test_hard_turns_between_slow_scans_are_not_taken_for_noise(rate):
    node, random = fuser("abc"), np.random.default_rng(1)
    for time in np.arange(50) / rate:
        noisy = seen(time, random, sd=0.6, stated=0.05)[0]
        step(node, time, a=seen(time, random)[0], b=noisy, c=seen(time, random)[0])
    assert [name for name in "abc" if health_of(node, name).problems] == ["b"]
