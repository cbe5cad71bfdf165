"""Run the three nodes on the simulated sensors, live or offline, and leave a bag of the run."""

import contextlib
import importlib.util
import os
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from subprocess import Popen

from fusion_nodes.apps.catalogue import ESTIMATORS
from fusion_nodes.apps.demo import processes
from fusion_nodes.apps.demo.messages import TOPICS, simulated_messages
from fusion_nodes.apps.replay.nodes import choose_nodes
from fusion_nodes.apps.replay.player import Replay
from fusion_nodes.audiovisual.io.source_messages import SOURCES
from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.pose_messages import ESTIMATE
from fusion_nodes.resources import share
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.common import DIAGNOSTICS, POSE
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.io.messages import TRACK_ARRAY

_INPUTS = {"/" + topic.lstrip("/"): type_name for topic, type_name in TOPICS.items()}
_OUTPUTS = {
    "/track_fuser/tracks": TRACK_ARRAY,
    "/track_fuser/withheld": TRACK_ARRAY,
    "/av_localiser/sources": SOURCES,
    "/av_localiser/pose": POSE,
    "/pose_estimator/estimate": ESTIMATE,
    "/pose_estimator/pose": POSE,
    "/diagnostics": DIAGNOSTICS,
}
_OFFLINE_START = 1_000 * SECOND
_SPARE_TIME = 120.0  # Seconds for starting and finishing, on a slow machine.


def why_not_live() -> str:
    """Return what keeps the nodes from running as processes here, or nothing."""
    if importlib.util.find_spec("rclpy") is None:
        return "no ROS 2 is sourced"
    if processes.find_executable("simulated_sensors") is None:
        return "no colcon workspace with fusion_nodes is sourced"
    return ""


def run_offline(bag: Path, duration: float) -> None:
    """Feed the nodes' pipelines from a bag of the simulated sensors."""
    with tempfile.TemporaryDirectory() as scratch:
        sensors = Path(scratch, "sensors")
        with write_bag(sensors) as writer:
            for sent, topic, message in simulated_messages(plain_factory, _OFFLINE_START, duration):
                writer.write("/" + topic.lstrip("/"), sent, message)
        reader = BagReader(sensors)
        nodes, _ = choose_nodes(_INPUTS, [share("config/demo.yaml")])
        with write_bag(bag) as writer:
            replay = Replay(reader, nodes, writer)
            replay.play(reader.raw(replay.topics))


def run_live(bag: Path, duration: float, logs: Path) -> None:
    """Start the sensors, the nodes and a recorder as processes that log to the folder `logs`."""
    options = ["--ros-args", "--params-file", share("config/demo.yaml")]
    commands = {name: [processes.find_executable(name), *options] for name in ESTIMATORS}
    topics = (f"{topic}={type_name}" for topic, type_name in {**_OUTPUTS, **_INPUTS}.items())
    commands["recorder"] = [sys.executable, "-m", "fusion_nodes.apps.live.recorder", bag, *topics]
    settings = ["-p", f"duration:={duration:f}", "-p", f"wait_for:=[{', '.join(commands)}]"]
    sensors = processes.find_executable("simulated_sensors")
    commands["simulated_sensors"] = [sensors, "--ros-args", *settings]

    running: dict[str, Popen[bytes]] = {}
    with contextlib.ExitStack() as stack:
        variables = stack.enter_context(processes.private_domain())
        variables["ROS_LOG_DIR"] = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(lambda: processes.stop(list(running.values())))
        for name, command in commands.items():
            running[name] = processes.start(command, variables, logs / f"{name}.log")
        domain = variables["ROS_DOMAIN_ID"]
        print(
            f"Running {', '.join(running)}\nover DDS on loopback, domain {domain} ...", flush=True
        )
        _await_recorder(running, duration, logs)


def _await_recorder(running: Mapping[str, Popen[bytes]], duration: float, logs: Path) -> None:
    deadline = time.monotonic() + duration + _SPARE_TIME
    while running["recorder"].poll() != os.EX_OK:
        for name, process in running.items():
            status = process.poll()
            if status or (status is not None and name in ESTIMATORS):
                log = logs / f"{name}.log"
                last = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise InputError(f"{name} ended with status {status}: {last} (see {log})")
        if time.monotonic() > deadline:
            remedy = "let DDS use the loopback interface, or pass --offline"
            raise InputError(f"the processes did not find each other; {remedy}")
        time.sleep(0.1)
