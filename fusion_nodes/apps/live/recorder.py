"""Record the demo's topics as a bag, where `ros2 bag` may be missing.

Run as `python3 -m fusion_nodes.apps.live.recorder BAG TOPIC=TYPE...`. It ends by itself once the
simulated sensors have gone and the nodes have fallen quiet.
"""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable

from fusion_nodes.apps.live.main import run_process

_QUIET = 2.0  # Seconds; longer than the nodes hold their last step.
_RUNNING = 0.5  # Seconds since the last transform within which the sensors still run.
_DEPTH = 2000


def main() -> None:
    run_process("recorder", _record)


def _record(stopped: Callable[[], bool]) -> None:
    import rclpy
    from rclpy.qos import DurabilityPolicy, QoSProfile

    from fusion_nodes.apps.live.ros_types import ros_factory
    from fusion_nodes.errors import InputError
    from fusion_nodes.ros.bags.writer import write_bag

    path, *words = sys.argv[1:]
    types = dict(word.split("=") for word in words)
    node = rclpy.create_node("recorder")
    executor = rclpy.executors.SingleThreadedExecutor()
    executor.add_node(node)
    heard: dict[str, float] = {}
    with write_bag(path) as bag:

        def keep(topic: str, data: bytes) -> None:
            if topic != "/diagnostics":
                heard[topic] = time.monotonic()
            elif time.monotonic() - heard.get("/tf", -math.inf) > _RUNNING:
                return  # Before and after the run, the nodes only say that their inputs are silent.
            bag.write(topic, time.time_ns(), data, types[topic])

        def finished() -> bool:
            quiet = heard and time.monotonic() - max(heard.values()) > _QUIET
            return bool(quiet) and "simulated_sensors" not in node.get_node_names()

        for topic, type_name in types.items():
            qos = QoSProfile(depth=_DEPTH)
            if topic == "/tf_static":
                qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
            callback = functools.partial(keep, topic)
            with contextlib.suppress(InputError):  # Then the sensors leave it out too.
                node.create_subscription(ros_factory(type_name), topic, callback, qos, raw=True)
        while not stopped() and not finished():
            executor.spin_once(timeout_sec=0.2)


if __name__ == "__main__":
    main()
