"""Start one node as a process, and end it cleanly."""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator

from fusion_nodes.errors import InputError
from fusion_nodes.threads import use_one_thread

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def main(node_name: str) -> None:
    """Run the pipeline of that name as a node."""

    def spin(stopped: Callable[[], bool]) -> None:
        from fusion_nodes.apps.live.driver import Driver

        driver = Driver(node_name)
        while not stopped():
            driver.spin_once()
        driver.close()

    run_process(node_name, spin)


def run_process(name: str, work: Callable[[Callable[[], bool]], None]) -> None:
    """Call `work(stopped)` with ROS started; `stopped()` turns true on SIGINT or SIGTERM.

    A bad parameter ends the process with status 2.
    """
    received: list[int] = []

    # rclpy's own handlers end the context from another thread, which races with publishing.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, frame: received.append(number))
    use_one_thread()
    try:
        with _ros():
            work(lambda: bool(received))
    except InputError as error:
        print(f"{name}: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        # `launch` may send a second signal, and Python drops its handlers while it exits.
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def _ros() -> Iterator[None]:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InputError(f"cannot import rclpy ({error}); source your ROS 2 first") from error
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rcl has many types for a bad argument or parameter file.
        raise InputError(" ".join(str(error).split())) from error
    try:
        yield
    finally:
        rclpy.try_shutdown()
