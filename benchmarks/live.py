"""The real nodes over DDS: delay beside a bare rclpy relay, idle CPU, memory and start-up.

The delay runs from the last input's publication to the output's arrival. This end sends and takes
serialised bytes, so that it adds as little as it can to either side of a ratio.
"""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Unavailable, figure, timing
from fusion_nodes.apps.demo import processes
from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.common import MARKERS, stamp_from_time
from fusion_nodes.ros.plain import plain_factory, type_name_of
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks.io.messages import tracks_to_message
from test.support import streams

FRAMES, WARM_UP, PERIOD, IDLE_TIME = 130, 30, 0.03, 5.0

_CASES: dict[str, tuple[str, Callable[[], Iterable[Any]], str, str]] = {
    "track_fuser": (
        "2 × 100 tracks",
        lambda: streams.tracks(FRAMES, 100),
        "tracks",
        "EllipseTrackArray",
    ),
    "av_localiser": (
        "3 blobs, 6 delays",
        lambda: streams.people(FRAMES, 1),
        "sources",
        "SourceEstimateArray",
    ),
    "pose_estimator": ("6 pairings", lambda: streams.pairings(FRAMES), "estimate", "PoseEstimate"),
}
_Frame = list[tuple[str, str, bytes]]


def delays(network: Any, frames: list[_Frame], output: str, type_name: str) -> list[float]:
    """Play the frames one at a time, and return each one's delay in seconds."""
    arrivals: list[float] = []
    subscription = network.node.create_subscription(
        ros_factory(type_name), output, lambda _: arrivals.append(time.perf_counter()), 10, raw=True
    )
    publishers = {topic: network.advertise(topic, kind) for topic, kind, _ in frames[0]}
    network.wait(lambda: network.node.count_publishers(output))
    rest(network, 1.0)
    durations = []
    for frame in frames:
        arrivals.clear()
        for topic, _, data in frame:
            sent = time.perf_counter()
            publishers[topic].publish(data)
        network.wait(lambda: arrivals, f"output on {output}")
        durations.append(arrivals[0] - sent)
        rest(network, PERIOD)
    network.node.destroy_subscription(subscription)
    return durations[WARM_UP:]


def rest(network: Any, duration: float) -> None:
    end = time.monotonic() + duration
    network.wait(lambda: time.monotonic() > end, period=0.01)


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def peak_megabytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def measure(network: Any, name: str) -> None:
    load, make_stream, output, kind = _CASES[name]
    by_stamp = itertools.groupby(make_stream(), lambda pair: streams.stamp_of(pair[1]))
    frames = [[(f"/{t}", type_name_of(m), serialise(m)) for t, m in group] for _, group in by_stamp]

    inputs = [f"{topic}:{type_name}" for topic, type_name, _ in frames[0]]
    command = [sys.executable, Path(__file__).with_name("_relay.py"), frames[0][0][1], "/relayed"]
    relay = network.run([*command, *inputs], "relay", wait=False)
    relayed = delays(network, frames, "/relayed", frames[0][0][1])
    processes.stop([relay.process])

    measured = []
    for with_markers in (False, True):
        node = network.start(name)
        if with_markers:
            topic = f"/{name}/markers"
            network.node.create_subscription(ros_factory(MARKERS), topic, len, 1, raw=True)
        measured.append(delays(network, frames, f"/{name}/{output}", f"fusion_nodes/msg/{kind}"))
        if with_markers:
            report_resources(network, name, node.process.pid)
        processes.stop([node.process])
        node.expect_exit = True
    bare, drawn = measured
    print(f"{name}, {load}\n    relay {timing(relayed)}\n    node {timing(bare)}")
    print(f"    node with a marker subscriber {timing(drawn)}")
    for label, ratio, limit in (
        ("times the relay", np.median(bare) / np.median(relayed), 5),
        ("times as long with markers", np.median(drawn) / np.median(bare), 2),
    ):
        bound = f"at most {limit}" if name == "track_fuser" else ""
        figure(
            f"{name}: {label}", f"{ratio:.2f}", bound, not bound or ratio <= limit, f"    {label}"
        )


def measure_age(network: Any, seconds: int = 8) -> None:
    """Time the fuser's lists at `rate: 20` from their stamps, with one sensor 280 ms late."""
    ages: list[int] = []
    network.node.create_subscription(
        ros_factory("fusion_nodes/msg/EllipseTrackArray"),
        "/track_fuser/tracks",
        lambda message: ages.append(time.time_ns() - stamp_from_time(message.header.stamp)),
        10,
    )
    network.start("track_fuser", {"rate": 20.0})
    random, frames = np.random.default_rng(0), itertools.count()

    def send() -> None:
        frame, now = next(frames), time.time_ns()
        for name, stamp in (("sensor_a", now), ("sensor_b", now - nanoseconds(0.28))):
            cars = streams.cars(frame, 10, random)
            network.publish(f"/{name}/tracks", tracks_to_message(plain_factory, stamp, "a", cars))

    network.wait(lambda: len(ages) >= 20 * seconds + WARM_UP, meanwhile=send, period=0.1)
    median, most = np.percentile(ages[WARM_UP:], (50, 95)) / 1e6
    label = "track_fuser at 20 Hz, one sensor 280 ms late: age of a list, median; 95th percentile"
    figure(label, f"{median:.0f} ms; {most:.0f} ms", "under 50 ms", most < 50)


def report_resources(network: Any, name: str, pid: int) -> None:
    rest(network, 2.0)
    before = cpu_seconds(pid)
    rest(network, IDLE_TIME)
    share, memory = (cpu_seconds(pid) - before) / IDLE_TIME, peak_megabytes(pid)
    figure(f"{name}: idle CPU", f"{share:.2%} of a core", "under 1%", share < 0.01)
    figure(f"{name}: peak memory", f"{memory:.0f} MB", "under 150", memory < 150)


def report_help() -> None:
    durations = []
    for _ in range(11):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "fusion_nodes", "--help"], capture_output=True, check=True
        )
        durations.append(time.perf_counter() - start)
    figure("fusion-nodes --help", timing(durations), "under 300 ms", np.median(durations) < 0.3)


def run() -> None:
    report_help()
    if processes.find_executable("track_fuser") is None:
        raise Unavailable("no ROS 2 workspace with fusion_nodes is sourced")
    from test.support.live import Network

    for job in (*(functools.partial(measure, name=name) for name in _CASES), measure_age):
        with processes.private_domain() as domain, tempfile.TemporaryDirectory() as folder:
            variables = {**domain, "ROS_LOG_DIR": folder}
            os.environ.update(variables)
            network = Network(folder, variables)
            try:
                job(network)
            finally:
                network.close()
