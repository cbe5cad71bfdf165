"""The least that a node can do: hand on a message once every input has sent one.

Usage: `_relay.py TYPE OUTPUT INPUT…`, where an input of another type is `INPUT:TYPE`.
"""

import contextlib
import functools
import sys
from typing import Any

import rclpy
from rclpy.executors import ExternalShutdownException

from fusion_nodes.apps.live.ros_types import ros_factory


def main(type_name: str, output: str, *inputs: str) -> None:
    rclpy.init(args=[])
    node = rclpy.create_node("relay")
    publisher = node.create_publisher(ros_factory(type_name), output, 10)
    latest: dict[str, Any] = {}

    def keep(name: str, message: Any) -> None:
        latest[name] = message
        if len(latest) == len(inputs):
            publisher.publish(latest[inputs[0]])
            latest.clear()

    for name in inputs:
        topic, _, own = name.partition(":")
        callback = functools.partial(keep, name)
        node.create_subscription(ros_factory(own or type_name), topic, callback, 10)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)


if __name__ == "__main__":
    main(*sys.argv[1:])
