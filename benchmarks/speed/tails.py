"""Each estimator's steps on real scenes, from bytes to bytes: the 99th percentile and the median.

Messages are read from CDR, go through a `Runner` as in a live node, and all results but markers are
written as CDR. A step's time runs from the last estimate's bytes to its own. Ticks, which give the
diagnostics, come between steps and are left out.
"""

import gc
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import figure, shared_data, timing
from fusion_nodes.apps.catalogue import pipeline_class
from fusion_nodes.apps.convert.from_tables import TableMessages
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.common import MARKERS
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.plain import type_name_of
from fusion_nodes.ros.runner import Runner
from fusion_nodes.streams.stamps import SECOND

BOUND = 3
LAPS = 6
"""The series of poses hold 65 views in all, so they are played again and again."""

Sent = tuple[str, int, str, bytes]
"""A message's topic, stamp, type and bytes."""


def sent(converter: TableMessages, tables: Iterable[Path]) -> list[Sent]:
    records = converter.convert_all(("", path) for path in tables)
    return [(topic[1:], stamp, type_name_of(m), serialise(m)) for topic, stamp, m in records]


def step_times(node: str, given: Mapping[str, Any], messages: Iterable[Sent]) -> list[float]:
    """Return the CPU seconds of each step."""
    ends, in_ticks = list[float](), 0.0

    def publish(result: Result) -> None:
        if result.output.type != MARKERS:
            result.serialised()
        if result.output is runner.pipeline.outputs[0]:
            ends.append(time.process_time() - in_ticks)

    runner = Runner(pipeline_class(node), given, publish)
    ports = {port.topic: port for port in runner.inputs}
    runner.pipeline.warm_up()
    gc.collect()
    gc.freeze()
    ends.append(time.process_time())
    for topic, stamp, type_name, data in messages:
        runner.deliver(ports[topic], deserialise(data, type_name), type_name, stamp)
        start, steps = time.process_time(), len(ends)
        runner.tick(stamp)
        in_ticks += time.process_time() - start if len(ends) == steps else 0.0
    gc.unfreeze()
    return np.diff(ends).tolist()


def views(table: str) -> list[Sent]:
    messages: list[Sent] = []
    for folder in sorted((shared_data() / "pose").glob("*_series")) * LAPS:
        first = sent(TableMessages("camera"), [folder / table])[0][1]
        start = (messages[-1][1] if messages else 0) + SECOND - first
        messages += sent(TableMessages("camera", start=start), [folder / table])
    return messages


def report(name: str, durations: list[float]) -> None:
    median, tail = np.percentile(durations, [50, 99])
    print(f"{name}, {len(durations)} steps\n    {timing(durations)}")
    met = tail <= BOUND * median
    figure(name, f"{tail / median:.2f} times", str(BOUND), met, "    99th percentile over median")


def run() -> None:
    for name in ("kitti-0001", "kitti-0011"):
        tables = [shared_data() / "tracks" / name / f"{each}.csv" for each in ("lidar", "camera")]
        messages = sent(TableMessages("base_link"), tables)
        report(f"track_fuser on {name}", step_times("track_fuser", {}, messages))

    for name in ("av163-seq45-all", "av163-seq30-all"):
        scene = shared_data() / "audiovisual" / name
        rig = read_rig(scene / "rig.yaml")
        tables = [scene / "blobs.csv", scene / "delays.csv"]
        messages = sent(TableMessages(rig.frame_id, rig), tables)
        given = {"rig": str(scene / "rig.yaml")}
        report(f"av_localiser on {name}", step_times("av_localiser", given, messages))

    for table, kind in (("pairings.csv", "right"), ("pairings_wrong30.csv", "30% wrong")):
        durations = step_times("pose_estimator", {}, views(table))
        report(f"pose_estimator on the real series, {kind} pairings", durations)
