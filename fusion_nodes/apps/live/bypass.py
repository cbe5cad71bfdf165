"""A way past a reliable subscription that has stalled.

Reliable DDS delivers in order, so one lost packet holds back all later messages until it is sent
again, which takes seconds; after an outage the whole backlog comes first. A second, best-effort
subscription gets the same messages as they come. It is looked at only now and then, and what the
reliable one has not delivered in time is taken from it.
"""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile, ReliabilityPolicy

Taken = tuple[bytes, dict[str, Any]]
"""A serialised message, and what the middleware says about it."""

_ALERT_TIME = 30.0  # Seconds after a stall for which a link counts as lossy.


def take_all(subscription: Any, most: int) -> Iterator[Taken]:
    """Yield what DDS holds for a subscription, without the executor's cost for each message."""
    with subscription.handle:
        for _ in range(most):
            taken = subscription.handle.take_message(subscription.msg_type, True)
            if taken is None:
                return
            yield taken


class _NeverExecuted(ReentrantCallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


class Bypass:
    """Serves a topic with one publisher, whose messages it knows by their time of sending."""

    def __init__(self, node: Any, message_class: Any, topic: str, depth: int, latest: int) -> None:
        qos = QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._node, self._depth = node, depth
        self._subscription = node.create_subscription(
            message_class, topic, len, qos, callback_group=_NeverExecuted(), raw=True
        )
        self._spare: deque[Taken] = deque(maxlen=depth)
        self._latest, self._alert_until = latest, 0.0

    @property
    def alert(self) -> bool:
        """Whether the reliable subscription has stalled lately."""
        return time.monotonic() < self._alert_until

    def admits(self, sent: int) -> bool:
        """Note a reliable message, and say whether it is still news."""
        if sent <= self._latest and self.alert:
            return False
        if sent < self._latest:  # The publisher's clock was set back.
            self._spare.extend(take_all(self._subscription, self._depth))
            self._spare.clear()
        self._latest = sent
        return True

    def overdue(self, received_before: int) -> Iterator[Taken]:
        """Yield what came here before that time, and has still not come reliably."""
        self._spare.extend(take_all(self._subscription, self._depth))
        while self._spare:
            info = self._spare[0][1]
            if info["source_timestamp"] <= self._latest:
                self._spare.popleft()
            elif info["received_timestamp"] < received_before:
                self._latest = info["source_timestamp"]
                self._alert_until = time.monotonic() + _ALERT_TIME
                yield self._spare.popleft()
            else:
                return

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)
