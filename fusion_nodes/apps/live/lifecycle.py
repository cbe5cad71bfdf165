"""A lifecycle node that Nav2's lifecycle manager can bring up and watch."""

import uuid
from collections.abc import Callable
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.errors import InputError

_BOND_TIMEOUT, _BOND_PERIOD = 4.0, 0.2  # Seconds. The manager keeps to its own timeout.


class ManagedNode(LifecycleNode):
    """Calls `switch(True)` when it becomes active, and `switch(False)` when that ends.

    The manager gives up on an active node that sends no heartbeat on `bond`. The driver sends it
    between steps, so that a node which hangs is noticed.
    """

    def __init__(self, name: str, switch: Callable[[bool], None], **options: Any) -> None:
        super().__init__(name, **options)
        self._switch, self._bond_instance = switch, ""
        self._bond: Any = None
        try:
            self._bond = self.create_publisher(ros_factory("bond/msg/Status"), "bond", 5)
        except InputError as error:
            self.get_logger().warning(f"no heartbeat for Nav2's lifecycle manager: {error}")

    def on_activate(self, state: Any) -> Any:
        try:
            self._switch(True)
        except InputError as error:
            self.get_logger().error(str(error))
            return TransitionCallbackReturn.FAILURE
        self._bond_instance = str(uuid.uuid4())
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> Any:
        self._switch(False)
        self.send_heartbeat(active=False)
        self._bond_instance = ""
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: Any) -> Any:
        return self.on_deactivate(state)

    def send_heartbeat(self, active: bool = True) -> None:
        if self._bond is not None and self._bond_instance:
            status = self._bond.msg_type(
                id=self.get_name(),
                instance_id=self._bond_instance,
                active=active,
                heartbeat_timeout=_BOND_TIMEOUT,
                heartbeat_period=_BOND_PERIOD,
            )
            status.header.stamp = self.get_clock().now().to_msg()
            self._bond.publish(status)
