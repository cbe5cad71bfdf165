"""Start one node as a process, and end it cleanly."""

import signal
import sys
import threading
from types import FrameType

from fusion_nodes.errors import InputError
from fusion_nodes.threads import use_one_thread

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def main(node_name: str) -> None:
    """Run the node until SIGINT or SIGTERM. A bad parameter ends the process with status 2."""
    stop = threading.Event()

    def request_stop(number: int, frame: FrameType | None) -> None:
        for other in _STOP_SIGNALS:  # `launch` may send a second one during the clean-up.
            signal.signal(other, signal.SIG_IGN)
        stop.set()

    # rclpy's own handlers end the context from another thread, which races with publishing.
    for number in _STOP_SIGNALS:
        signal.signal(number, request_stop)
    use_one_thread()
    try:
        _spin(node_name, stop)
    except InputError as error:
        print(f"{node_name}: {error}", file=sys.stderr)
        sys.exit(2)


def _spin(node_name: str, stop: threading.Event) -> None:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InputError(f"cannot import rclpy ({error}); source your ROS 2 first") from error
    from fusion_nodes.nodes.driver import Driver

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rcl has many types for a bad argument or parameter file.
        raise InputError(" ".join(str(error).split())) from error
    try:
        driver = Driver(node_name)
        while not stop.is_set():
            driver.spin_once()
        driver.close()
    finally:
        rclpy.try_shutdown()
