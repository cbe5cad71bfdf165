"""Bags that loop, seek or start late, and transforms that come late or never."""

import functools
import itertools

import pytest

from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.common import TF, tf_message, time_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from test.apps.live.scenes import (
    PART,
    SCENES,
    START,
    STILL_CLOCK,
    TICK,
    TRAFFIC,
    assert_same,
    cars,
    stamp_of,
)
from test.apps.live.test_parameters_and_signals import set_parameter

ONE_SENSOR = {**STILL_CLOCK, "sensors": ["sensor_a"], "output_frame": "odom"}
TRACKS = "/sensor_a/tracks"


def placed(stamp, parent, child, x):
    return tf_message(plain_factory, stamp, parent, [(child, Transform.planar(x, 0.0, 0.0))])


def test_bag_with_moving_transforms_gives_the_same_results_when_it_loops(network):
    output, node = TRAFFIC.listen(network), network.start("track_fuser", ONE_SENSOR)
    network.publish("/tf_static", placed(START, "base_link", "lidar", 1.0))

    def frame(number):
        stamp, driven = START + number * TICK, 0.5 * number
        clock = plain_factory("rosgraph_msgs/msg/Clock")(clock=time_message(plain_factory, stamp))
        seen = cars(stamp, (99.0 - driven, 3.0), frame="lidar")
        vehicle = placed(stamp, "odom", "base_link", driven)
        return stamp, [("/clock", clock), ("/tf", vehicle), (TRACKS, seen)]

    first = TRAFFIC.play(network, output, map(frame, range(150)))
    output.clear()
    for topic, message in frame(0)[1]:  # One stamp alone is no proof that time went back.
        network.publish(topic, message)
    TRAFFIC.play(network, output, map(frame, range(1, 150)))
    assert_same(output, first)
    assert [track.x for message in first for track in message.tracks] == pytest.approx([100] * 150)
    network.next_report(node)
    assert (node.values("timing")["rewinds"], node.refused()) == ("1", 0)


def test_a_clock_that_loops_within_a_second_starts_each_pass_afresh(network):
    output = TRAFFIC.listen(network)
    node = network.start("track_fuser", {**STILL_CLOCK, "sensors": ["sensor_a"]})

    def set_clock(stamp):
        """It is sent until the node has reported anew, since /clock is read best-effort."""
        message = plain_factory("rosgraph_msgs/msg/Clock")(clock=time_message(plain_factory, stamp))
        wanted = len(node.reports) + 3
        send = functools.partial(network.publish, "/clock", message)
        network.wait(lambda: len(node.reports) >= wanted, "diagnostics", meanwhile=send)

    frames = [(t, [(TRACKS, cars(t, (5, 0)))]) for t in range(START, START + 8 * TICK, TICK)]
    for passes in (1, 2):
        TRAFFIC.play(network, output, frames)
        for stamp in (START + 8 * TICK, START):
            set_clock(stamp)
        assert (node.values("timing")["rewinds"], node.refused()) == (str(passes), 0)


def test_a_change_of_parameters_keeps_transforms_whose_publisher_has_gone(network):
    output, node = TRAFFIC.listen(network), network.start("track_fuser", ONE_SENSOR)
    network.publish("/tf_static", placed(START, "odom", "base_link", 1.0))
    TRAFFIC.play(network, output, [(START, [(TRACKS, cars(START, (5, 0)))])])
    network.withdraw("/tf_static")
    assert set_parameter(network, "max_delay", 0.4).successful
    later = START + TICK
    (answer,) = TRAFFIC.play(network, output, [(later, [(TRACKS, cars(later, (5, 0)))])])
    assert [track.x for track in answer.tracks] == pytest.approx([6]) and not node.refused()


@pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)
def test_seeking_ahead_and_back(network, scene):
    output, node = scene.listen(network), network.start(scene.node, STILL_CLOCK)
    first = scene.play(network, output, itertools.islice(scene.frames(), 10))
    for start in (START + 600 * SECOND, START):
        output.clear()
        frames = list(itertools.islice(scene.frames(start), 10))
        for topic, message in frames[0][1]:
            network.publish(topic, message)
        scene.play(network, output, frames[1:])
        assert scene.has_estimate(output[-1])
    assert_same(output, first)
    network.wait(lambda: node.values("timing")["rewinds"] == "1")


def test_playback_starts_after_the_static_transform(network):
    output, node = TRAFFIC.listen(network), network.start("track_fuser", ONE_SENSOR)
    stamps = itertools.count(START, TICK)

    def publish():
        network.publish(TRACKS, cars(next(stamps), (10.0, 0.0), frame="lidar"))

    network.wait(lambda: node.refused() > 20, "refusals", meanwhile=publish)
    warnings = [line for line in node.log.splitlines() if "'lidar'" in line and "'odom'" in line]
    assert 1 <= len(warnings) < node.refused() / 10
    assert not output
    network.publish("/tf_static", placed(0, "odom", "lidar", 5.0))
    network.wait(lambda: output, meanwhile=publish)
    assert output[0].tracks[0].x == pytest.approx(15.0)


def test_static_transform_from_before_the_node_is_used(network):
    network.advertise("/tf_static", TF, latched=True, subscribers=0)
    network.publish("/tf_static", placed(0, "table", "camera", 5.0))
    output = PART.listen(network)
    network.start("pose_estimator", {**STILL_CLOCK, "fixed_frame": "table"})
    answer = PART.play(network, output, [next(PART.frames())])[0]
    assert answer.header.frame_id == "table"
    assert answer.pose.pose.position.x == pytest.approx(5.0, abs=0.1)


def test_measurement_waits_for_its_transform_and_blocks_nothing(network):
    output, node = TRAFFIC.listen(network), network.start("track_fuser", ONE_SENSOR)
    network.publish("/tf", placed(START - TICK, "odom", "base_link", 0.0))
    network.publish(TRACKS, cars(START, (10.0, 0.0)))
    network.wait(lambda: node.received("sensor_a") == node.received("tf") == 1, "diagnostics")
    assert not output
    network.publish("/tf", placed(START + 30_000_000, "odom", "base_link", 1.3))
    network.wait(lambda: output)
    assert (stamp_of(output[0]), output[0].tracks[0].x) == (START, pytest.approx(11.0))
