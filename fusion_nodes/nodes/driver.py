"""Drive any pipeline from DDS."""

import functools
import time
from typing import Any

import rclpy
from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile

from fusion_nodes.errors import InputError
from fusion_nodes.messages.common import MARKERS, Message
from fusion_nodes.nodes import ros_parameters
from fusion_nodes.nodes.inbox import Inbox
from fusion_nodes.nodes.ros_types import ros_factory
from fusion_nodes.parameters import Settings
from fusion_nodes.pipelines.base import Pipeline
from fusion_nodes.pipelines.catalogue import pipeline_class
from fusion_nodes.streams.stamps import nanoseconds

_TICK_PERIOD = 0.2  # Seconds of wall time, so that diagnostics go on while a bag is paused.
_TICKS_PER_SECOND = 5
_LOSSY_PERIOD = 0.03
_OUTPUT_DEPTH = 100


class Driver:
    """An rclpy node around a pipeline. Messages are handed on in the order of their reception.

    A change of parameters builds a new pipeline: it is checked exactly as at the start.
    """

    def __init__(self, node_name: str) -> None:
        self._class = pipeline_class(node_name)
        self._node = rclpy.create_node(
            node_name, automatically_declare_parameters_from_overrides=True
        )
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._inboxes: list[Inbox] = []
        self._publishers: dict[str, Any] = {}
        self._services: list[Any] = []
        self._replacement: Pipeline | None = None
        self._next_tick, self._last_now, self._stalled_ticks = 0.0, -1, 0
        self._lossy = False
        given = ros_parameters.values_of(self._node.get_parameters_by_prefix("").values())
        self._install(self._class(Settings(given), ros_factory))

    def spin_once(self) -> None:
        """Wait briefly for something to do, and do one piece of it."""
        if not any(inbox.waiting for inbox in self._inboxes):
            longest = _LOSSY_PERIOD if self._lossy else _TICK_PERIOD
            until_tick = max(self._next_tick - time.monotonic(), 0.0)
            self._executor.spin_once(timeout_sec=min(until_tick, longest))
        elif self._node.get_clock().ros_time_is_active or time.monotonic() >= self._next_tick:
            self._executor.spin_once(timeout_sec=0.0)  # For /clock and the services.
        if self._replacement is not None:
            self._node.remove_on_set_parameters_callback(self._on_parameters)
            self._install(self._replacement)
        if self._lossy:
            self._get_past_stalls()
        self._hand_on_oldest()
        if time.monotonic() >= self._next_tick:
            self._tick()

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def _install(self, pipeline: Pipeline) -> None:
        node = self._node
        self._pipeline, self._replacement = pipeline, None
        pipeline.name = node.get_fully_qualified_name().lstrip("/")
        pipeline.publish, pipeline.wants = self._publish, self._has_subscribers
        pipeline.log = self._warn
        pipeline.raise_internal_errors = False
        ros_parameters.declare(node, pipeline.settings)
        node.add_on_set_parameters_callback(self._on_parameters)

        for output in pipeline.outputs:
            self._advertise(output.topic, output.type, output.latched)
        for service in self._services:
            node.destroy_service(service)
        self._services = [
            node.create_service(
                ros_factory("std_srvs/srv/Trigger"), name, functools.partial(self._serve, name)
            )
            for name in pipeline.services
        ]
        for inbox in self._inboxes:
            inbox.close()
        self._inboxes = [Inbox(node, pipeline, port) for port in pipeline.inputs]
        for inbox in self._inboxes:
            inbox.follow_publishers()

    def _advertise(self, topic: str, type_name: str, latched: bool) -> None:
        message_class, old = ros_factory(type_name), self._publishers.get(topic)
        if old is not None:
            if old.msg_type is message_class:
                return
            self._node.destroy_publisher(old)
        qos = QoSProfile(
            depth=1 if latched or type_name == MARKERS else _OUTPUT_DEPTH,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        self._publishers[topic] = self._node.create_publisher(message_class, topic, qos)

    def _hand_on_oldest(self) -> bool:
        oldest = time.time_ns() - nanoseconds(self._pipeline.queueing.max_queue_time)
        for inbox in self._inboxes:
            inbox.drain()
            inbox.shed(oldest)
        filled = [inbox for inbox in self._inboxes if inbox.waiting]
        if not filled:
            return False
        inbox = min(filled, key=lambda inbox: inbox.waiting[0][0])
        if taken := inbox.take():
            received, type_name, message = taken
            clock = self._node.get_clock()
            arrival = clock.now().nanoseconds if clock.ros_time_is_active else received
            self._pipeline.deliver(inbox.port, message, type_name, arrival)
        return True

    def _get_past_stalls(self) -> None:
        self._lossy = sum(inbox.get_past_stall() for inbox in self._inboxes) > 0

    def _tick(self) -> None:
        self._next_tick = time.monotonic() + _TICK_PERIOD
        for inbox in self._inboxes:
            inbox.follow_publishers()
            inbox.drain()
        self._get_past_stalls()
        now = self._node.get_clock().now().nanoseconds
        self._stalled_ticks = self._stalled_ticks + 1 if now == self._last_now else 0
        self._last_now = now
        stalled = self._stalled_ticks > 0 and self._stalled_ticks % _TICKS_PER_SECOND == 0
        busy = any(inbox.waiting and inbox.port.required for inbox in self._inboxes)
        self._pipeline.tick(now, clock_stalled=stalled, busy=busy)

    def _serve(self, name: str, request: Any, response: Any) -> Any:
        called = time.time_ns()
        while self._hand_on_oldest() and any(
            inbox.waiting and inbox.waiting[0][0] <= called for inbox in self._inboxes
        ):
            pass
        response.message, _ = self._pipeline.call(name, self._node.get_clock().now().nanoseconds)
        response.success = True
        return response

    def _on_parameters(self, parameters: list[Any]) -> Any:
        changed = ros_parameters.values_of(parameters)
        if changed:
            given = {**(self._replacement or self._pipeline).settings.given, **changed}
            try:
                self._replacement = self._class(Settings(given), ros_factory)
            except InputError as error:
                return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _publish(self, topic: str, message: Message) -> None:
        self._publishers[topic].publish(message)

    def _has_subscribers(self, topic: str) -> bool:
        return bool(self._publishers[topic].get_subscription_count())

    def _warn(self, line: str) -> None:
        self._node.get_logger().warning(line)
