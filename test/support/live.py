"""Real node processes on a loopback domain of their own, and the test's end of their topics.

    from test.support.live import network  # The fixture; it skips where there is no ROS 2.

    def test_it(network):
        fused = network.listen("/track_fuser/tracks", "fusion_nodes/msg/EllipseTrackArray")
        node = network.start("track_fuser", {"max_delay": 0.5})
        network.publish("/sensor_a/tracks", message)
        network.wait(lambda: fused)

Tests in `test/live` need no import. Run them with `scripts/ros python3 -m pytest FILE`.
"""

import os
import time
from pathlib import Path

import pytest
import yaml

from fusion_nodes.apps.demo import processes
from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.common import DIAGNOSTICS
from fusion_nodes.ros.plain import PlainMessage, type_name_of
from test.support.driver import with_rig

os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"  # Message modules read it when they are imported.

PATIENCE = 120.0
"""Seconds after which a condition has failed: far more than a loaded machine needs."""

PATIENT = {"max_delay": 3600.0, "input_timeout": 3600.0, "max_queue_time": 3600.0}
"""Parameters under which nothing is too late, timed out or shed, however slow the machine."""


def require_ros():
    if processes.find_executable("track_fuser") is None:
        pytest.skip("no ROS 2 workspace with fusion_nodes is sourced; scripts/test sets one up")


def write_parameters(path, parameters):
    path.write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
    return path


class Node:
    """A running executable, with all that it has printed and said on `/diagnostics`."""

    def __init__(self, name, process, log_file):
        self.name, self.process, self._log_file = name, process, log_file
        self.reports = []
        """For each diagnostics message, this node's statuses by their short names."""
        self.expect_exit = False

    @property
    def log(self):
        return self._log_file.read_text(errors="replace")

    def status(self, name):
        """Return the message of the latest status of that name, such as `input sensor_a`."""
        status = self.reports[-1].get(name) if self.reports else None
        return status.message if status else ""

    def values(self, name):
        status = self.reports[-1].get(name) if self.reports else None
        return {pair.key: pair.value for pair in status.values} if status else {}

    def refused(self, words=""):
        """Return how many refusals have these words in their source or reason."""
        return sum(int(count) for key, count in self.values("refused").items() if words in key)

    def received(self, input_name):
        return int(self.values(f"input {input_name}").get("messages", 0))

    def signal(self, *numbers):
        """Send the signals, wait for the process to end, and return its exit status."""
        self.expect_exit = True
        for number in numbers:
            self.process.send_signal(number)
        return self.process.wait(PATIENCE)


class Network:
    """Starts nodes and talks to them. Topics have their full names."""

    def __init__(self, folder, variables):
        import rclpy
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions

        self.folder, self.variables = Path(folder), variables
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("test", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._nodes, self._publishers = [], {}

    def start(self, executable, parameters=None, *, name="", namespace="", wait=True, **variables):
        """Start a node. `parameters` is a dictionary or a file; `variables` go to its environment.

        On return the node publishes to every topic that was being listened to.
        """
        name = name or executable
        command = [processes.find_executable(executable), "--ros-args", "-r", f"__node:={name}"]
        if parameters is None or isinstance(parameters, dict):
            parameters = with_rig(executable, parameters or {})
        if isinstance(parameters, dict) and parameters:
            parameters = write_parameters(self.folder / f"{len(self._nodes)}.yaml", parameters)
        command += ["--params-file", parameters] if parameters else []
        command += ["-r", f"__ns:=/{namespace}"] if namespace else []
        return self.run(command, f"{namespace}/{name}".lstrip("/"), wait=wait, **variables)

    def run(self, command, name, *, wait=True, **variables):
        """Start any command that runs the node called `name`."""
        log_file = self.folder / f"{len(self._nodes)}.log"
        process = processes.start(command, {**self.variables, **variables}, log_file)
        node = Node(name, process, log_file)
        self._nodes.append(node)

        def note(message):
            own = [status for status in message.status if status.hardware_id == name]
            if own and process.poll() is None:
                node.reports.append({s.name.removeprefix(f"{name}: "): s for s in own})

        # Discovery keeps its order, so a node that has found this subscription has found all the
        # earlier ones.
        self.node.create_subscription(ros_factory(DIAGNOSTICS), "/diagnostics", note, 100)
        node.expect_exit = not wait
        if wait:
            self.wait(lambda: node.reports, f"{name} to start")
        return node

    def listen(self, topic, type_name, *, raw=False):
        """Return a list to which `wait` appends the topic's messages. Call it before `start`."""
        messages, qos = [], _qos(reliable=True, latched=False)
        self.node.create_subscription(ros_factory(type_name), topic, messages.append, qos, raw=raw)
        return messages

    def advertise(self, topic, type_name, *, reliable=True, latched=False, subscribers=1):
        """Become a publisher of the topic, and wait until it has that many subscribers."""
        self.withdraw(topic)
        publisher = self.node.create_publisher(
            ros_factory(type_name), topic, _qos(reliable, latched)
        )
        self._publishers[topic] = publisher
        self.wait(lambda: publisher.get_subscription_count() >= subscribers, f"a reader of {topic}")
        return publisher

    def withdraw(self, topic):
        if topic in self._publishers:
            self.node.destroy_publisher(self._publishers.pop(topic))

    def publish(self, topic, message):
        """Publish a plain or an rclpy message. The first on a topic waits for a subscriber."""
        if topic not in self._publishers:
            self.advertise(topic, type_name_of(message), latched=topic == "/tf_static")
        if isinstance(message, PlainMessage):
            message = serialise(message)
        self._publishers[topic].publish(message)

    def call(self, service, type_name, **fields):
        """Call a service, and return its response."""
        service_type = ros_factory(type_name)
        client = self.node.create_client(service_type, service)
        self.wait(client.service_is_ready, f"the service {service}")
        future = client.call_async(service_type.Request(**fields))
        self.wait(future.done, f"an answer from {service}")
        self.node.destroy_client(client)
        return future.result()

    def wait(self, condition, what="the condition", *, meanwhile=None, period=0.05):
        """Receive messages until `condition()` holds, calling `meanwhile()` once a `period`."""
        deadline, due = time.monotonic() + PATIENCE, 0.0
        while not condition():
            now = time.monotonic()
            for node in self._nodes:
                if node.process.poll() is not None and not node.expect_exit:
                    pytest.fail(f"{node.name} ended while waiting for {what}:\n{node.log}")
            if now > deadline:
                logs = "\n".join(f"{node.name}:\n{node.log[-3000:]}" for node in self._nodes)
                pytest.fail(f"waited {PATIENCE:.0f} s for {what}\n{logs}")
            if meanwhile and now >= due:
                due = now + period
                meanwhile()
            self._executor.spin_once(timeout_sec=period / 2)

    def next_report(self, node):
        """Wait for diagnostics that the node made after this call."""
        wanted = len(node.reports) + 2
        self.wait(lambda: len(node.reports) >= wanted, f"diagnostics of {node.name}")

    def close(self):
        processes.stop([node.process for node in self._nodes])
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()
        for node in self._nodes:
            assert "Traceback" not in node.log and "internal error" not in node.log, node.log


def _qos(reliable, latched):
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

    return QoSProfile(
        depth=4000,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


@pytest.fixture
def network(tmp_path, monkeypatch):
    """A `Network`. Afterwards its nodes are stopped, and none may have printed a traceback."""
    require_ros()
    with processes.private_domain() as domain:
        variables = {**domain, "ROS_LOG_DIR": os.fspath(tmp_path)}
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        made = Network(tmp_path, variables)
        try:
            yield made
        finally:
            made.close()
