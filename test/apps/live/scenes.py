"""Simulated input for each estimator, and the output that it should give."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.apps.demo import messages as simulated
from fusion_nodes.audiovisual.io.source_messages import SOURCES
from fusion_nodes.pose.io.pose_messages import ESTIMATE
from fusion_nodes.ros.common import header_message, stamp_from_time
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.io.messages import TRACK_ARRAY, tracks_to_message

START = 1000 * SECOND
TICK = SECOND // 10
COVARIANCE = np.diag([0.1, 0.1, 0.01, 0.04, 0.01])

STILL_CLOCK = {"use_sim_time": True, "max_queue_time": 3600.0}
"""With no `/clock`, only stamps move a node on: the machine's load cannot change its results."""


def stamp_of(message):
    return stamp_from_time(message.header.stamp)


def restamp(message, stamp):
    message.header = header_message(plain_factory, stamp, message.header.frame_id)
    return message


def cars(stamp, *places, frame="base_link"):
    """Return a track message with a car at each (x, y)."""
    means = np.reshape([(x, y, 0.0, 2.0, 1.0) for x, y in places], (-1, 5))
    tracks = Tracks.of(means, COVARIANCE, ids=[str(number) for number in range(len(places))])
    return tracks_to_message(plain_factory, stamp, frame, tracks)


@dataclass(frozen=True)
class LiveScene:
    node: str
    source: object
    topic: str
    type: str
    has_estimate: object

    def frames(self, start=START):
        """Yield, without end, each stamp with its (topic, message) pairs."""
        sent = self.source(plain_factory, start, 1e6)
        for stamp, group in itertools.groupby(sent, key=lambda each: stamp_of(each[2])):
            yield stamp, [(f"/{topic}", message) for _, topic, message in group]

    def topics(self):
        return [topic for topic, _ in next(self.frames())[1]]

    def listen(self, network):
        return network.listen(self.topic, self.type)

    def play(self, network, output, frames):
        """Publish frames, each once the last is answered, and return the answers."""
        answers = []
        for stamp, messages in frames:
            seen = len(output)
            for topic, message in messages:
                network.publish(topic, message)
            network.wait(lambda s=stamp, n=seen: s in map(stamp_of, output[n:]), "an answer")
            answers.append(next(each for each in output[seen:] if stamp_of(each) == stamp))
        return answers

    def stream(self, network, silent=(), start=START):
        """Return a function that publishes the next frame, but not on the `silent` topics."""
        frames = self.frames(start)

        def publish_next():
            for topic, message in next(frames)[1]:
                if topic not in silent:
                    network.publish(topic, message)

        return publish_next


TRAFFIC = LiveScene(
    "track_fuser",
    simulated.traffic_messages,
    "/track_fuser/tracks",
    TRACK_ARRAY,
    lambda message: len(message.tracks) == 18,
)
ROOM = LiveScene(
    "av_localiser",
    simulated.room_messages,
    "/av_localiser/sources",
    SOURCES,
    lambda message: len(message.estimates) == 2,
)
PART = LiveScene(
    "pose_estimator",
    simulated.part_messages,
    "/pose_estimator/estimate",
    ESTIMATE,
    lambda message: message.status == message.FIXED,
)
SCENES = {scene.node: scene for scene in (TRAFFIC, ROOM, PART)}


def leaves(message):
    """Yield every number and text in a plain or an rclpy message, with each array's length."""
    fields = getattr(message, "get_fields_and_field_types", None)
    if fields or hasattr(message, "__slots__"):
        for name in fields() if fields else message.__slots__:
            yield from leaves(getattr(message, name))
    elif isinstance(message, str) or not hasattr(message, "__len__"):
        yield message
    else:
        yield len(message)
        for item in message:
            yield from leaves(item)


def assert_same(first, second):
    """Hold two lists of messages equal, their real numbers to 1e-9."""
    assert list(map(stamp_of, first)) == list(map(stamp_of, second))
    for one, other in zip(first, second, strict=True):
        for a, b in zip(leaves(one), leaves(other), strict=True):
            assert a == b or (isinstance(a, float) and math.fabs(a - b) <= 1e-9), stamp_of(one)
