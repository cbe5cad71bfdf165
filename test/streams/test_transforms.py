import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import nanoseconds as ns
from fusion_nodes.streams.transforms import TransformBuffer, TransformUnavailable


def drive(buffer, times, speed=1.0):
    for time in times:
        buffer.add("odom", "base", ns(time), Transform.planar(speed * time, 0, 0), static=False)


def x_at(buffer, time):
    return buffer.lookup("odom", "base", ns(time)).translation[0]


def test_a_chain_is_followed_up_and_down_and_interpolated():
    buffer = TransformBuffer()
    drive(buffer, [1, 2])
    buffer.add("base", "/rear", 0, Transform.planar(-1, 0, np.pi), static=True)
    buffer.add("odom", "mast", 0, Transform.planar(0, 5, 0), static=True)
    assert buffer.lookup("mast", "rear", ns(1.5)).apply([2, 0, 0]) == pytest.approx([-1.5, -5, 0])
    assert buffer.is_moving("mast", "rear")
    assert not buffer.is_moving("base", "rear")


def test_nothing_is_assumed_or_extrapolated():
    buffer = TransformBuffer()
    drive(buffer, [1, 2])
    for source, time in (("lidar", 1.5), ("base", 2.01), ("base", 0.99)):
        assert not buffer.can_lookup("odom", source, ns(time))
        with pytest.raises(TransformUnavailable, match=f"'{source}' to 'odom'"):
            buffer.lookup("odom", source, ns(time))


def test_a_loop_of_frames_is_refused():
    buffer = TransformBuffer()
    drive(buffer, [1])
    with pytest.raises(InputError, match="loop"):
        buffer.add("base", "odom", 0, Transform.identity(), static=True)


def test_a_stamp_a_year_ahead_changes_nothing():
    buffer = TransformBuffer()
    drive(buffer, [1, 3.2e7])
    assert not buffer.can_lookup("odom", "base", ns(1.5))
    drive(buffer, [2])
    assert x_at(buffer, 1.5) == pytest.approx(1.5)


@pytest.mark.parametrize("transforms_first", [True, False])
def test_a_rewind_keeps_static_links_and_only_the_new_pass(transforms_first):
    buffer = TransformBuffer()
    buffer.add("base", "lidar", 0, Transform.identity(), static=True)
    drive(buffer, range(1, 16))
    if not transforms_first:
        buffer.rewind(ns(15))
    drive(buffer, [1, 2], speed=2.0)
    if transforms_first:
        buffer.rewind(ns(15))
    assert x_at(buffer, 1.5) == pytest.approx(3.0)
    assert buffer.can_lookup("odom", "lidar", ns(2))
    assert not buffer.can_lookup("odom", "base", ns(5))


def test_history_and_frames_are_bounded_and_mounts_outlive_passing_frames():
    buffer = TransformBuffer()
    buffer.add("base", "lidar", 0, Transform.identity(), static=True)
    for index in range(3000):
        drive(buffer, [index / 10])
        buffer.add("odom", f"object{index}", ns(index / 10), Transform.identity(), static=False)
    assert not buffer.can_lookup("odom", "base", ns(200))
    assert not buffer.connected("odom", "object0")
    assert buffer.can_lookup("odom", "lidar", ns(280))


def test_leaving_a_stray_stamp_of_the_data_behind_costs_no_transforms():
    buffer = TransformBuffer()
    drive(buffer, [1, 2])
    buffer.rewind(ns(3.2e7))
    assert x_at(buffer, 1.5) == pytest.approx(1.5)


def test_each_sample_keeps_its_parent():
    buffer = TransformBuffer()
    buffer.add("odom", "lift", 0, Transform.planar(100, 0, 0), static=True)
    drive(buffer, [1, 2])
    for time in (3, 4):
        buffer.add("lift", "base", ns(time), Transform.planar(time, 0, 0), static=False)
    assert [x_at(buffer, time) for time in (1.5, 2.5, 3.5)] == pytest.approx([1.5, 2, 103.5])
