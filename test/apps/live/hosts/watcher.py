"""Print the arrival, the age and the tracks' places of each list on a topic, as lines of JSON."""

import json
import sys
import time

import rclpy

from fusion_nodes.apps.live.main import run_process
from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.ros.common import stamp_from_time
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.tracks.io.messages import TRACK_ARRAY


def note(message):
    stamp = seconds(stamp_from_time(message.header.stamp))
    places = [(track.x, track.y) for track in message.tracks]
    print(json.dumps({"arrival": time.time(), "stamp": stamp, "places": places}), flush=True)


def watch(stopped):
    node = rclpy.create_node("watcher")
    node.create_subscription(ros_factory(TRACK_ARRAY), sys.argv[1], note, 100)
    while not stopped():
        rclpy.spin_once(node, timeout_sec=0.2)


if __name__ == "__main__":
    run_process("watcher", watch)
