"""Cameras, microphones and a depth camera for the front ends, and what must come of them."""

import itertools
import time

import numpy as np

from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.common import xyz
from test.apps.live.scenes import START, TICK, restamp
from test.support import foreign_bags

CAMERAS, ARRAYS = ["left", "right", "back"], ["front", "side"]
IMAGE_TOPICS = {name: f"/{name}/image_raw" for name in CAMERAS}
AUDIO_INFO = "/mic/audio_info"


def recorded(bag, topics):
    return [(topic, message) for topic, _, message in BagReader(bag).messages(list(topics))]


def play(network, bag, topics):
    for topic, message in recorded(bag, topics):
        network.publish(topic, message)


def finds_talker(output, sensors):
    """Say whether an estimate that rests on all these sensors lies at the talker."""
    return any(
        np.linalg.norm(xyz(estimate.position) - foreign_bags.TALKER) < 0.1
        and set(sensors) <= {source.sensor for source in estimate.sources}
        for message in output
        for estimate in message.estimates
    )


def show_and_tell(network, output, folder, audio_info=AUDIO_INFO):
    """Publish images and unstamped audio in real time, until both senses find the talker."""
    bag = foreign_bags.room_bag(folder / "room", sight="images", audio="described", duration=2.0)
    images = recorded(bag, IMAGE_TOPICS.values())[: len(CAMERAS)]
    chunks = itertools.cycle(recorded(bag, ["/mic/audio"]))
    ((_, info),) = recorded(bag, [AUDIO_INFO])
    started, sent = None, 0

    def tenth_of_a_second():
        nonlocal started, sent
        network.publish(audio_info, info)
        # Calls come late, so send the 20 ms chunks that are due, as a microphone would.
        started = started or time.monotonic() - 0.1
        due = round((time.monotonic() - started) / 0.02) - sent
        sent += due
        for topic, chunk in itertools.islice(chunks, due):
            network.publish(topic, chunk)
        for topic, image in images:
            network.publish(topic, restamp(image, network.node.get_clock().now().nanoseconds))

    def found():
        return finds_talker(output[-5:], CAMERAS + ARRAYS)

    network.wait(found, "the talker", meanwhile=tenth_of_a_second, period=0.1)


def scan_part(network, output, folder, depth=False):
    """Publish a scan of the block until its pose comes, and check that."""
    bag = foreign_bags.scan_bag(folder / "scan", depth)
    messages, stamps = recorded(bag, BagReader(bag).topics), itertools.count(START, TICK)

    def scan():
        stamp = next(stamps)
        for topic, message in messages:
            network.publish(topic, restamp(message, stamp))

    network.wait(lambda: output, "a pose", meanwhile=scan, period=1.0)
    assert output[0].status == output[0].FIXED, output[0].reason
    error = xyz(output[0].pose.pose.position) - foreign_bags.CAMERA_FROM_PART.translation
    assert np.linalg.norm(error) < 0.002
