"""What the fuser makes of shapes, headings, partial knowledge and time."""

import math

import numpy as np
import pytest

from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracks import SensorParameters
from fusion_nodes.tracks.core import tracks as t
from test.tracks.scenes import NOTHING, VARIANCES, car, fuse_once, fuser, sensors_of, step, tracks


@pytest.fixture(params=["ab", "ba"])
def both(request):
    """Fuse two lists, with the sensors' names in either order."""
    return lambda *lists, **options: fuse_once(
        **dict(zip(request.param, lists, strict=True)), **options
    )


def test_a_flipped_sensor_does_not_turn_the_car(both):
    fused = both(car(yaw=0.1, velocity=(10, 0)), car(yaw=0.1 + math.pi, velocity=(10, 0)))
    assert fused.mean[:, :7].tolist() == [pytest.approx([0, 0, 0.1, 2, 1, 10, 0], abs=0.01)]


def test_yaw_is_fused_across_the_wrap(both):
    assert abs(both(car(yaw=3.0), car(yaw=-3.0)).mean[0, 2]) == pytest.approx(math.pi)


def test_swapped_axes_do_not_make_a_circle(both):
    fused = both(car(10), tracks([10.4, 0, math.pi / 2, 1, 2]))
    assert fused.mean[:, :5].tolist() == [pytest.approx([10.2, 0, 0, 2, 1], abs=0.01)]


def test_a_known_heading_beats_the_velocity_of_a_reversing_car(both):
    knows = car(velocity=(-3, 0), flags=t.HEADING_KNOWN | t.VELOCITY_KNOWN)
    fused = both(knows, car(yaw=math.pi, velocity=(-3, 0)))
    assert fused.mean[0, 2] == pytest.approx(0) and fused.has(t.HEADING_KNOWN)[0]


def test_opposite_headings_are_not_averaged(both):
    flags = t.HEADING_KNOWN | t.VELOCITY_KNOWN
    fused = both(*(car(yaw=yaw, velocity=(10, 0), flags=flags) for yaw in (0, math.pi)))
    assert fused.mean[0, 2] == pytest.approx(0) and not fused.has(t.HEADING_KNOWN)[0]


def test_a_round_pedestrian_keeps_the_heading(both):
    lists = (tracks([0, 0, yaw, 0.3, 0.3], flags=t.HEADING_KNOWN) for yaw in (2.0, 2.1))
    assert both(*lists).mean[0, 2] == pytest.approx(2.05, abs=0.01)


def test_a_parked_car_never_turns_whatever_the_sensors_do():
    subject, random, yaws = fuser(), np.random.default_rng(0), []
    for index in range(60):
        lists = {}
        for name in "ab":
            turns = random.integers(4) * (index > 0)
            axes = [1, 2] if turns % 2 else [2, 1]
            seen = tracks([5, 5, 1.5 + turns * math.pi / 2 + random.normal(0, 0.1), *axes])
            lists[name] = NOTHING if name == "b" and index % 20 > 10 else seen
        yaws.append(step(subject, index / 10, **lists).mean[0, 2])
    assert np.abs(wrap_angle(np.array(yaws) - 1.5)).max() < 0.4


def test_a_car_that_stops_and_reverses_keeps_its_front():
    subject, x = fuser(), 0.0
    for index, speed in enumerate(np.linspace(4, -3, 40)):
        x += speed / 10
        lists = {name: car(x, yaw=math.pi, velocity=(speed, 0)) for name in "ab"}
        assert step(subject, index / 10, **lists).mean[0, 2] == pytest.approx(0)


def test_a_sensor_alone_comes_out_unchanged():
    subject = fuser()
    for index in range(20):
        given = tracks([index, 0, 3, 1, 2, 10, 0], [0, 9, 1, 2, 1, 0, 0], score=[0.2, 0.9])
        fused = step(subject, index / 10, a=given)
        assert (fused.mean == given.mean).all() and (fused.score == given.score).all()
        assert (fused.covariance[:, :7, :7] == given.covariance[:, :7, :7]).all()
        assert sensors_of(fused) == ["a"]


def test_sensors_at_different_times_are_predicted_to_one():
    subject = fuser()
    step(subject, 0, a=car(0, velocity=(10, 0)))
    fused = step(subject, 0.05, b=car(0.5, velocity=(10, 0)))
    assert fused.mean[:, 0] == pytest.approx([0.5]) and sensors_of(fused) == ["a", "b"]


def test_velocity_is_inferred_for_prediction_but_not_published():
    subject = fuser()
    for index in range(20):
        step(subject, index / 10, a=car(1.5 * index))
        fused = step(subject, index / 10 + 0.07, b=car(1.5 * index + 1.05))
    assert fused.mean[:, 0] == pytest.approx([1.5 * 19 + 1.05], abs=0.02)
    assert fused.ids.tolist() == ["1"] and fused.covariance[0, 0, 0] < 0.11
    assert not fused.has(t.VELOCITY_KNOWN)[0]


def test_a_track_that_is_repeated_over_time_gains_no_confidence():
    subject = fuser(correlation="independent")
    for index in range(30):
        fused = step(subject, index / 10, a=car(), b=car())
    assert fused.covariance[0, 0, 0] == pytest.approx(0.05)


def test_a_silent_sensor_times_out():
    subject = fuser()
    step(subject, 0, a=car(velocity=(1, 0)), b=NOTHING)
    assert step(subject, 0.4, b=NOTHING).mean[:, 0] == pytest.approx([0.4])
    assert len(step(subject, 0.6, b=NOTHING)) == 0


@pytest.mark.parametrize("correlation", ["unknown", "independent"])
def test_a_radar_point_on_a_truck_takes_nothing_from_the_lidar(both, correlation):
    flags = t.AXIS_UNKNOWN | t.SIZE_UNKNOWN | t.VELOCITY_KNOWN
    radar = tracks([14, 0.2, 0, 0, 0, 8, 0], flags=flags)
    fused = both(
        tracks([20, 0, 0, 6, 1.25], z=1.5, height=3, labels=["truck"]),
        radar,
        correlation=correlation,
    )
    assert len(fused) == 1 and fused.labels[0] == "truck"
    assert fused.mean[0, 2:7] == pytest.approx([0, 6, 1.25, 8, 0], abs=1e-6)
    assert fused.mean[0, 0] == pytest.approx(20, abs=0.05)
    assert np.diag(fused.covariance[0])[2:7] == pytest.approx(VARIANCES[2:7], rel=1e-3)
    assert fused.vertical[0] == pytest.approx([1.5, 3])


@pytest.mark.parametrize("variance", [1e2, 1e6])
def test_a_shape_that_is_a_mere_guess_counts_as_none(both, variance):
    radar = tracks([14, 0, 0, 0.5, 0.5], variances=[0.1, 0.1, *[variance] * 3])
    fused = both(tracks([20, 0, 0, 6, 1.25]), radar)
    assert fused.mean[:, 2:5].tolist() == [pytest.approx([0, 6, 1.25], abs=0.01)]


def test_what_nobody_gives_is_not_invented(both):
    fused = both(tracks([5, 0]), tracks([5.2, 0]))
    assert fused.flags.tolist() == [t.AXIS_UNKNOWN | t.SIZE_UNKNOWN]
    assert fused.mean[0].tolist() == pytest.approx([5.1, 0, 0, 0, 0, 0, 0, 0])


def test_sizes_without_a_yaw_do_not_become_a_circle(both):
    fused = both(car(flags=t.AXIS_UNKNOWN), car(flags=t.AXIS_UNKNOWN))
    assert sorted(fused.mean[0, 3:5]) == pytest.approx([1, 2])


def test_a_size_without_a_yaw_joins_the_axis_that_it_fits(both):
    fused = both(car(yaw=0.7), tracks([0, 0, 0, 1.0, 2.2], flags=t.AXIS_UNKNOWN))
    assert fused.mean[0, 2] == pytest.approx(0.7) and 2.1 < fused.mean[0, 3] < 2.2


def test_sizes_that_contradict_each_other_widen_the_covariance(both):
    fused = both(car(), tracks([0.5, 0, 0, 8, 1.3]))
    assert fused.covariance[:, 3, 3] == pytest.approx([9], rel=0.1)


def test_opposite_fronts_with_nothing_to_decide_favour_no_sensor(both):
    assert both(car(yaw=0.2), car(yaw=0.2 - math.pi)).mean[0, 2] == pytest.approx(0.2)


def test_a_predicted_track_meets_one_without_velocity_to_full_precision(both):
    moving = car(velocity=(5, 1))
    moving.covariance[0, [0, 5, 0, 5], [0, 5, 5, 0]] = 0.02, 9.0, 0.4, 0.4
    still = car(variances=[0.001, 0.001, 0.01, 0.04, 0.01])
    fused = both(moving, still, correlation="independent")
    information = np.linalg.inv(moving.covariance[0][np.ix_([0, 5], [0, 5])]) + np.diag([1000, 0])
    found = fused.covariance[0][np.ix_([0, 5], [0, 5])]
    assert found == pytest.approx(np.linalg.inv(information), rel=1e-8)


def test_heights_are_fused(both):
    lists = (car(z=z, z_variance=0.04) for z in (1.0, 1.2))
    fused = both(*lists, correlation="independent")
    assert (fused.vertical[0, 0], fused.vertical_variance[0, 0]) == pytest.approx((1.1, 0.02))
    assert not fused.has(t.HEIGHT_KNOWN)[0]


def test_mixed_velocities_with_no_known_motion_still_give_one_track():
    subject = fuser({"a": SensorParameters(), "b": SensorParameters(velocity="relative")})
    fused = step(subject, 0, a=car(velocity=(0, 0)), b=car(velocity=(-20, 0)))
    assert fused.mean[:, [2, 5]].tolist() == [pytest.approx([0, 0])]
