"""The `simulated_sensors` executable: it publishes the demo's scenes in real time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fusion_nodes.apps.live.main import run_process
from fusion_nodes.parameters import Settings, parameter

_DEPTH = 1000
_NAP = 0.05
_FAREWELL = 10.0  # Seconds that slow subscribers get to take the last messages.
_SIMULATED_START = 1_000


@dataclass(frozen=True)
class SimulationParameters:
    duration: float = parameter(1e8, "How long to publish.", unit="s", above=0.0, maximum=1e8)
    wait_for: tuple[str, ...] = parameter((), "Nodes that must be running before the start.")


def main() -> None:
    run_process("simulated_sensors", _publish)


def _publish(stopped: Callable[[], bool]) -> None:
    import rclpy
    from rclpy.duration import Duration
    from rclpy.qos import DurabilityPolicy, QoSProfile

    from fusion_nodes.apps.demo.messages import TOPICS, simulated_messages
    from fusion_nodes.apps.live.ros_parameters import values_of
    from fusion_nodes.apps.live.ros_types import ros_factory
    from fusion_nodes.errors import InputError
    from fusion_nodes.ros.cdr import serialise
    from fusion_nodes.ros.common import time_message
    from fusion_nodes.ros.plain import plain_factory
    from fusion_nodes.streams.stamps import SECOND, seconds

    node = rclpy.create_node(
        "simulated_sensors", automatically_declare_parameters_from_overrides=True
    )
    given = values_of(node.get_parameters_by_prefix("").values())
    parameters = Settings(given).read(SimulationParameters)
    publishers = {}
    for topic, type_name in TOPICS.items():
        qos = QoSProfile(depth=_DEPTH)
        if topic == "/tf_static":
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        try:
            publishers[topic] = node.create_publisher(ros_factory(type_name), topic, qos)
        except InputError as error:
            node.get_logger().warning(f"{topic} is left out: {error}")
    clock_type, clock = ros_factory("rosgraph_msgs/msg/Clock"), None
    if node.get_parameter("use_sim_time").value:
        clock = node.create_publisher(clock_type, "/clock", 1)

    while not stopped() and not _are_listening(node, parameters.wait_for, publishers):
        time.sleep(_NAP)
    start, began = _SIMULATED_START * SECOND if clock else time.time_ns(), time.monotonic()
    for due, topic, message in simulated_messages(plain_factory, start, parameters.duration):
        time.sleep(max(began + seconds(due - start) - time.monotonic(), 0.0))
        if stopped():
            return
        if clock:
            clock.publish(clock_type(clock=time_message(ros_factory, due)))
        if topic in publishers:
            publishers[topic].publish(serialise(message))
    deadline = time.monotonic() + _FAREWELL
    for publisher in publishers.values():
        while not stopped() and time.monotonic() < deadline:
            if publisher.wait_for_all_acked(Duration(seconds=_NAP)):
                break


def _are_listening(node: Any, names: tuple[str, ...], publishers: dict[str, Any]) -> bool:
    """Say whether each named node has subscribed to something of ours."""
    topics = (publisher.topic_name for publisher in publishers.values())
    readers = (node.get_subscriptions_info_by_topic(topic) for topic in topics)
    return set(names) <= {reader.node_name for found in readers for reader in found}
