"""One subscribed topic: it follows its publishers' type and QoS, and bounds what waits."""

import time
from collections import deque
from operator import attrgetter
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription

from fusion_nodes.apps.live.bypass import Bypass, take_all
from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.apps.live.shedding import Waiting
from fusion_nodes.errors import InputError
from fusion_nodes.ros.common import Message
from fusion_nodes.ros.ports import Input
from fusion_nodes.ros.runner import Runner
from fusion_nodes.streams.stamps import nanoseconds

SHED = "shed, because input arrives faster than the node can take it; lower its rate"
LOST = "lost on the way, or shed while the node was busy"

_SUBSCRIPTION = attrgetter("name", "topic", "types", "latched", "depth")
_CALLBACKS_GET_INFO = hasattr(Subscription, "CallbackType")  # From Iron on.
_BULKY = 250_000  # Bytes. Images and clouds are not worth receiving twice.
_LEAST_PATIENCE = 20_000_000  # Nanoseconds.
_RECHECK_PERIOD = 2.0  # Seconds. One publisher may have replaced another, at an unchanged count.


class Inbox:
    """Messages wait here serialised, so that shedding one costs next to nothing."""

    def __init__(self, node: Any, runner: Runner[Any], port: Input) -> None:
        self._node, self._runner, self.port = node, runner, port
        self._subscription: Any = None
        self._choice: tuple[str, bool, bool] | None = None
        self._sequence: int | None = None
        self._bypass: Bypass | None = None
        self._topic = node.resolve_topic_name(port.topic)
        self._publishers, self._next_check = 0, 0.0
        self.waiting: deque[Waiting] = deque()
        """Oldest first."""

    def serves(self, port: Input) -> bool:
        """Say whether this subscription would do for `port`, as after a change of parameters."""
        return _SUBSCRIPTION(port) == _SUBSCRIPTION(self.port)

    def follow_publishers(self) -> None:
        """Subscribe in the way that reaches every present publisher."""
        unchanged = self._node.count_publishers(self._topic) == self._publishers
        if unchanged and time.monotonic() < self._next_check:
            return
        found = self._node.get_publishers_info_by_topic(self._topic)
        usable = [info for info in found if info.topic_type in self.port.types]
        self._publishers, self._next_check = len(found), time.monotonic() + _RECHECK_PERIOD
        problems = self._runner.monitor.problems
        problems.pop(self.port.name, None)
        if found and not usable:
            problems[self.port.name] = self.port.wrong_type(found[0].topic_type)
        choice = self._choice or (self.port.types[0], True, self.port.latched)
        if usable:
            types = {info.topic_type for info in usable}
            offers = [info.qos_profile for info in usable]
            reliable = all(qos.reliability != ReliabilityPolicy.BEST_EFFORT for qos in offers)
            # Giving up the history for one volatile publisher would lose the others' transforms.
            durable = any(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in offers)
            type_name = choice[0] if choice[0] in types else min(types)
            choice = (type_name, reliable, self.port.latched and durable)
        if choice != self._choice:
            try:
                self._subscribe(*choice)
                self._choice = choice
            except InputError as error:
                if usable or len(self.port.types) == 1:
                    problems[self.port.name] = str(error)

    def drain(self) -> None:
        """Move all that DDS holds for this topic into `waiting`."""
        if self._subscription is not None:
            for taken in take_all(self._subscription, self.port.depth):
                self._receive(*taken)

    def get_past_stall(self) -> bool:
        """Take what a lost packet is holding back; say whether that was needed lately."""
        if self._bypass is None or self._publishers != 1:
            return False
        patience = nanoseconds(self._runner.pipeline.timing.max_delay / 3)
        received_before = time.time_ns() - max(patience, _LEAST_PATIENCE)
        self.drain()
        for taken in self._bypass.overdue(received_before):
            self._keep(*taken)
        return self._bypass.alert

    def drop(self) -> None:
        """Shed the oldest message. Its sensor is not silent, so it still counts as heard."""
        self.waiting.popleft()
        self._runner.monitor.note(self.port.name, None)
        self._count(SHED, 1)

    def take(self) -> tuple[int, str, Message] | None:
        """Return the oldest message with its time of reception and its type, if it is readable."""
        received, type_name, data = self.waiting.popleft()
        try:
            return received, type_name, deserialize_message(data, ros_factory(type_name))
        except Exception:  # The middleware has no one type for this.
            reason = f"cannot be read as {type_name}; build both ends from one definition"
            self._runner.rejections.add(self.port.name, reason)
            return None

    def close(self) -> None:
        if self._subscription is not None:
            self.drain()
            self._node.destroy_subscription(self._subscription)
            self._subscription = self._sequence = None
        self._close_bypass()

    def _count(self, reason: str, count: int) -> None:
        if self.port.depth > 1:  # Else only the newest matters, as of CameraInfo.
            self._runner.rejections.add(self.port.name, reason, count)

    def _close_bypass(self) -> None:
        if self._bypass is not None:
            self._bypass.close()
        self._bypass = None

    def _subscribe(self, type_name: str, reliable: bool, durable: bool) -> None:
        message_class = ros_factory(type_name)
        self.close()
        qos = QoSProfile(
            depth=self.port.depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if durable else DurabilityPolicy.VOLATILE,
        )
        self._type_name = type_name
        self._may_stall = reliable and not self.port.latched and _CALLBACKS_GET_INFO
        callback = self._receive if _CALLBACKS_GET_INFO else self._keep_undated
        self._subscription = self._node.create_subscription(
            message_class, self.port.topic, callback, qos, raw=True
        )

    def _keep_undated(self, data: bytes) -> None:
        """Keep a message whose time of reception is lost: it came no later than the next one."""
        self._keep(data, {})
        kept = len(self.waiting)
        self.drain()
        if len(self.waiting) > kept:
            self.waiting[kept - 1] = Waiting(self.waiting[kept].received, self._type_name, data)

    def _receive(self, data: bytes, info: dict[str, Any]) -> None:
        sent = info.get("source_timestamp", 0)
        if self._publishers != 1:
            self._close_bypass()
        elif self._bypass is not None:
            if not self._bypass.admits(sent):
                return
        elif self._may_stall and sent and len(data) < _BULKY:
            message_class = self._subscription.msg_type
            self._bypass = Bypass(self._node, message_class, self.port.topic, self.port.depth, sent)
        self._keep(data, info)

    def _keep(self, data: bytes, info: dict[str, Any]) -> None:
        sequence, previous = info.get("publication_sequence_number"), self._sequence
        if sequence and previous and self._publishers == 1:
            self._count(LOST, sequence - previous - 1)
        self._sequence = sequence
        received = info.get("received_timestamp") or time.time_ns()
        self.waiting.append(Waiting(received, self._type_name, data))
        if len(self.waiting) > self.port.depth:
            self.drop()
