"""Sensors that die, flood, use another QoS or stamp nonsense, and nodes that are killed."""

import itertools
import math
import signal
import sys

import pytest

from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.plain import plain_factory, type_name_of
from fusion_nodes.streams.stamps import SECOND
from test.apps.live.scenes import (
    ROOM,
    SCENES,
    START,
    STILL_CLOCK,
    TICK,
    TRAFFIC,
    assert_same,
    cars,
    restamp,
    stamp_of,
)

YEAR = 365 * 86_400 * SECOND
every_scene = pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)


def sensors_behind(message):
    items = message.tracks if hasattr(message, "tracks") else message.estimates
    return {source.sensor for item in items for source in item.sources}


@pytest.mark.parametrize(("scene", "sensor"), [(TRAFFIC, "sensor_b"), (ROOM, "left")])
def test_sensor_dies_and_returns(network, scene, sensor):
    output, node = scene.listen(network), network.start(scene.node)
    topic = next(topic for topic in scene.topics() if sensor in topic)
    silent = set()
    stream = scene.stream(network, silent)

    def contributes():
        return sensor in sensors_behind(output[-1])

    def works():
        return output and scene.has_estimate(output[-1])

    network.wait(lambda: works() and contributes(), meanwhile=stream)
    silent.add(topic)
    network.withdraw(topic)
    network.wait(lambda: works() and not contributes(), "the others to go on", meanwhile=stream)
    network.wait(lambda: "silent" in node.status(f"input {sensor}"), meanwhile=stream)
    assert f"{topic[1:]} has been silent" in node.log
    silent.clear()
    network.wait(lambda: works() and contributes(), "its return", meanwhile=stream)
    network.wait(lambda: node.status(f"input {sensor}") == "receiving", meanwhile=stream)
    stamps = list(map(stamp_of, output))
    assert stamps == sorted(set(stamps))


@every_scene
def test_a_node_whose_every_sensor_dies_says_so_and_publishes_nothing(network, scene):
    output, node = scene.listen(network), network.start(scene.node)
    network.wait(lambda: output and scene.has_estimate(output[-1]), meanwhile=scene.stream(network))
    network.wait(lambda: "no sensor is live" in node.status("output"), "the error")
    assert node.reports[-1]["output"].level == b"\2" and scene.has_estimate(output[-1])


@every_scene
def test_every_input_is_best_effort(network, scene):
    output, node = scene.listen(network), network.start(scene.node)
    first = scene.topics()[0]
    network.wait(lambda: f"{first[1:]} has been silent" in node.log, "the silent input's name")
    for topic, message in next(scene.frames())[1]:
        network.advertise(topic, type_name_of(message), reliable=False)
    network.wait(lambda: any(map(scene.has_estimate, output)), meanwhile=scene.stream(network))


@every_scene
def test_stray_stamps_change_nothing(network, scene):
    """A stamp a year ahead, a zero stamp and a repeated message, beside a node that gets none."""
    topic, clean = scene.topics()[0], network.listen(f"/clean{scene.topic}", scene.type)
    output = scene.listen(network)
    network.start(scene.node, STILL_CLOCK, namespace="clean")
    node = network.start(scene.node, STILL_CLOCK)
    for number, (stamp, messages) in enumerate(itertools.islice(scene.frames(), 16)):
        for name, message in messages:
            network.publish(f"/clean{name}", message)
        network.wait(lambda n=number: len(clean) > n, "the clean node's answer")
        scene.play(network, output, [(stamp, messages)])
        if (stray := {4: stamp + YEAR, 7: 0, 10: stamp}.get(number)) is not None:
            network.publish(topic, restamp(messages[0][1], stray))
    network.wait(lambda: len(clean) == 16 and node.refused() == 3)
    assert [node.refused(words) for words in ("far ahead", "is zero", "repeats")] == [1, 1, 1]
    assert_same(output, clean)
    assert scene.has_estimate(output[-1])


def test_each_bad_track_has_its_reason_and_spares_the_rest(network):
    output, node = TRAFFIC.listen(network), network.start("track_fuser", STILL_CLOCK)
    message = cars(START, (0, 0), (20, 0), (40, 0), (60, 0), (80, 0))
    message.tracks[1].x = math.nan
    message.tracks[2].covariance[1] = message.tracks[2].covariance[5] = 2.0
    message.tracks[3].covariance[12] = sys.float_info.max
    later = restamp(cars(0, (0, 0), (60, 0), (80, 0)), START + TICK)
    frames = [
        (stamp_of(each), [("/sensor_a/tracks", each), ("/sensor_b/tracks", cars(stamp_of(each)))])
        for each in (message, later)
    ]
    for answer in TRAFFIC.play(network, output, frames):
        assert sorted(round(track.x) for track in answer.tracks) == [0, 60, 80]
        assert all(math.isfinite(v) for track in answer.tracks for v in track.covariance)
    network.wait(lambda: node.refused("sensor_a") == 2)
    assert len(node.values("refused")) == 2


def test_wrong_type_is_named(network):
    node = network.start("track_fuser")
    network.advertise("/sensor_a/tracks", "std_msgs/msg/String", subscribers=0)
    network.wait(lambda: "has type std_msgs/msg/String" in node.status("input sensor_a"))


@every_scene
def test_node_is_killed_and_restarted(network, scene):
    output, node = scene.listen(network), network.start(scene.node)
    stream = scene.stream(network)
    network.wait(lambda: any(map(scene.has_estimate, output)), meanwhile=stream)
    assert node.signal(signal.SIGKILL) == -signal.SIGKILL
    network.start(scene.node)
    output.clear()
    network.wait(lambda: any(map(scene.has_estimate, output)), meanwhile=stream)


def test_flood_is_shed_and_the_delay_stays_bounded(network):
    """Ten messages are offered for each that is answered, and more: the node must skip ahead."""
    output = network.listen(TRAFFIC.topic, TRAFFIC.type, raw=True)
    node = network.start("track_fuser", {"sensors": ["sensor_a"], "max_queue_time": 0.3})
    publisher = network.advertise("/sensor_a/tracks", TRAFFIC.type)
    body = serialise(cars(START, *((10 * (n % 20), 10 * (n // 20)) for n in range(100))))[12:]
    time_class, sent = plain_factory("builtin_interfaces/msg/Time"), []

    def flood():
        while len(sent) < 12 * (len(output) + 1):
            sec, nanosec = divmod(START + len(sent) * SECOND // 1000, SECOND)
            sent.append(serialise(time_class(sec=sec, nanosec=nanosec))[:12])
            publisher.publish(sent[-1] + body)

    def answered_number():
        return sent.index(output[-1][:12])

    network.wait(lambda: len(sent) > 3000 and node.refused("shed"), meanwhile=flood, period=0.001)
    assert len(sent) - answered_number() < 1200  # Bounded by the queues, not by what was sent.
    assert "shed" in node.log
    network.wait(lambda: any(each[:12] == sent[-1] for each in output), "the newest's answer")
    assert len(output) < len(sent) / 3
