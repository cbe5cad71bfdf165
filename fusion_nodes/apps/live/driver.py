"""Drive any pipeline from DDS."""

import functools
import gc
import time
from typing import Any

import rclpy
from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile

from fusion_nodes.apps.catalogue import pipeline_class
from fusion_nodes.apps.live import ros_parameters
from fusion_nodes.apps.live.inbox import Inbox
from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.apps.live.shedding import Shedder
from fusion_nodes.errors import InputError
from fusion_nodes.parameters import Settings
from fusion_nodes.ros.common import MARKERS
from fusion_nodes.ros.pipeline import Pipeline, Result
from fusion_nodes.ros.ports import LiveParameters, check_topic
from fusion_nodes.ros.runner import Runner, check_topics
from fusion_nodes.streams.stamps import nanoseconds, seconds

_TICK_PERIOD = 0.2  # Seconds of wall time, so that diagnostics go on while a bag is paused.
_TICKS_PER_SECOND = 5
_INACTIVE_PERIOD = 1.0  # An inactive node wakes only to look for a signal to stop.
_LOSSY_PERIOD = 0.03
_LEAST_WAIT = 0.001
_OUTPUT_DEPTH = 100


class Driver:
    """An rclpy node around a pipeline. Messages are handed on in the order of their reception.

    A change of parameters builds a new pipeline, which is checked exactly as at the start, and then
    takes over from the old one.
    """

    def __init__(self, node_name: str) -> None:
        options = {"automatically_declare_parameters_from_overrides": True}
        # Only a node can read the parameters that tell its class. This one must answer nobody.
        probe = rclpy.create_node(node_name, start_parameter_services=False, **options)
        given = ros_parameters.values_of(probe.get_parameters_by_prefix("").values())
        probe.destroy_node()
        self._managed = Settings(given).read(LiveParameters).managed
        self._active = not self._managed
        if self._managed:
            from fusion_nodes.apps.live.lifecycle import ManagedNode

            self._node: Any = ManagedNode(node_name, self._switch, **options)
        else:
            self._node = rclpy.create_node(node_name, **options)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._inboxes: list[Inbox] = []
        self._publishers: dict[str, Any] = {}
        self._services: list[Any] = []
        self._replacement: Pipeline | None = None
        self._next_tick, self._last_now, self._stalled_ticks = 0.0, -1, 0
        self._lossy = False
        self._shedder, self._sim_time = Shedder(), 0
        self._runner = Runner(
            pipeline_class(node_name),
            given,
            self._publish,
            name=self._node.get_fully_qualified_name().lstrip("/"),
            log=self._node.get_logger().warning,
            resolve=self._resolve,
            resilient=True,
        )
        _check(self._runner.pipeline)
        self._connect(Settings())

    def spin_once(self) -> None:
        """Wait briefly for something to do, and do one piece of it."""
        if not self._active:
            self._executor.spin_once(timeout_sec=_INACTIVE_PERIOD)
        elif not any(inbox.waiting for inbox in self._inboxes):
            longest = _LOSSY_PERIOD if self._lossy else _TICK_PERIOD
            until_tick = max(self._next_tick - time.monotonic(), 0.0)
            if (due := self._runner.pipeline.due) is not None:
                until_due = seconds(due - self._node.get_clock().now().nanoseconds)
                longest = min(longest, max(until_due, _LEAST_WAIT))
            self._executor.spin_once(timeout_sec=min(until_tick, longest))
        elif self._node.get_clock().ros_time_is_active or time.monotonic() >= self._next_tick:
            self._executor.spin_once(timeout_sec=0.0)  # For /clock and the services.
        if self._replacement is not None:
            self._node.remove_on_set_parameters_callback(self._on_parameters)
            before = self._runner.pipeline.settings
            self._runner.install(self._replacement)
            self._replacement = None
            self._connect(before)
        if not self._active:
            return
        self._follow_clock()
        if self._lossy:
            self._get_past_stalls()
        now = self._node.get_clock().now().nanoseconds
        if not self._hand_on_oldest():
            self._runner.beat(now)
        if time.monotonic() >= self._next_tick:
            self._tick()

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def _resolve(self, topic: str) -> str:
        check_topic(topic, "input")
        return str(self._node.resolve_topic_name(topic))

    def _connect(self, before: Settings) -> None:
        """Give the node the parameters, topics and services of the runner's pipeline."""
        node, pipeline = self._node, self._runner.pipeline
        pipeline.warm_up()
        ros_parameters.declare(node, pipeline.settings, before)
        node.add_on_set_parameters_callback(self._on_parameters)

        for output in self._runner.outputs:
            self._advertise(output.topic, output.type, output.latched)
        for service in self._services:
            node.destroy_service(service)
        self._services = [
            node.create_service(
                ros_factory("std_srvs/srv/Trigger"), name, functools.partial(self._serve, name)
            )
            for name in pipeline.services
        ]
        self._subscribe()
        # A collection that walks all that was loaded stalls a step. The thaw frees an old pipeline.
        gc.unfreeze()
        gc.collect()
        gc.freeze()

    def _switch(self, active: bool) -> None:
        if active:
            self._runner.restart()
        self._active = active
        self._subscribe()

    def _subscribe(self) -> None:
        unused, self._inboxes = self._inboxes, []
        for port in self._runner.inputs if self._active else ():
            inbox = next((each for each in unused if each.serves(port)), None)
            self._inboxes.append(inbox or Inbox(self._node, self._runner, port))
            self._inboxes[-1].port = port
        for inbox in set(unused) - set(self._inboxes):
            inbox.close()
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
        for inbox in self._inboxes:
            inbox.drain()
        longest = nanoseconds(self._runner.pipeline.live.max_queue_time)
        self._shedder.shed(self._inboxes, time.time_ns(), longest)
        filled = [inbox for inbox in self._inboxes if inbox.waiting]
        if not filled:
            return False
        inbox = min(filled, key=lambda inbox: inbox.waiting[0].received)
        self._shedder.note_handed_on(inbox)
        if taken := inbox.take():
            received, type_name, message = taken
            clock = self._node.get_clock()
            arrival = clock.now().nanoseconds if clock.ros_time_is_active else received
            self._runner.deliver(inbox.port, message, type_name, arrival)
        return True

    def _follow_clock(self) -> None:
        clock = self._node.get_clock()
        if clock.ros_time_is_active:
            last, self._sim_time = self._sim_time, clock.now().nanoseconds
            if self._sim_time < last:
                self._runner.clock_went_back(last - self._sim_time)

    def _get_past_stalls(self) -> None:
        self._lossy = sum(inbox.get_past_stall() for inbox in self._inboxes) > 0

    def _tick(self) -> None:
        self._next_tick = time.monotonic() + _TICK_PERIOD
        for inbox in self._inboxes:
            inbox.follow_publishers()
            inbox.drain()
        self._get_past_stalls()
        if self._managed:
            self._node.send_heartbeat()
        now = self._node.get_clock().now().nanoseconds
        self._stalled_ticks = self._stalled_ticks + 1 if now == self._last_now else 0
        self._last_now = now
        stalled = self._stalled_ticks > 0 and self._stalled_ticks % _TICKS_PER_SECOND == 0
        busy = any(inbox.waiting and inbox.port.required for inbox in self._inboxes)
        self._runner.tick(now, clock_stalled=stalled, busy=busy)

    def _serve(self, name: str, request: Any, response: Any) -> Any:
        called = time.time_ns()
        while self._hand_on_oldest() and any(
            inbox.waiting and inbox.waiting[0].received <= called for inbox in self._inboxes
        ):
            pass
        response.message = self._runner.call(name, self._node.get_clock().now().nanoseconds)
        response.success = True
        return response

    def _on_parameters(self, parameters: list[Any]) -> Any:
        changed = ros_parameters.values_of(parameters)
        if changed.get("managed", self._managed) != self._managed:
            return SetParametersResult(successful=False, reason="managed is set only at the start")
        if changed:
            given = {**(self._replacement or self._runner.pipeline).settings.given, **changed}
            try:
                self._replacement = _check(self._runner.build(given))
            except InputError as error:
                return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _publish(self, result: Result) -> None:
        publisher, type_name = self._publishers[result.output.topic], result.output.type
        if type_name.startswith("fusion_nodes/"):
            # Building rclpy's objects would take longer than the fusion did.
            publisher.publish(result.serialised())
        elif type_name != MARKERS or publisher.get_subscription_count():
            publisher.publish(result.encoded(ros_factory))


def _check(pipeline: Pipeline) -> Pipeline:
    """Refuse a bad topic or a missing package now, and not at the first result."""
    check_topics(pipeline)
    for output in pipeline.outputs:
        ros_factory(output.type)
    return pipeline
