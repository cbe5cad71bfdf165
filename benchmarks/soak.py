"""Memory after a million messages with ever-new ids, for each pipeline in a process of its own.

`SOAK_MESSAGES` and `SOAK_NODES` (names, with commas) make a shorter run.
"""

import itertools
import multiprocessing
import os
import resource
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import figure
from fusion_nodes.apps.catalogue import NODES
from fusion_nodes.pose import PLANE
from fusion_nodes.resources import EXAMPLE_MODEL
from fusion_nodes.ros.common import time_message
from fusion_nodes.ros.plain import plain_factory, type_name_of
from fusion_nodes.streams.stamps import SECOND
from test.support import streams
from test.support.clouds import cloud_to_message

MEGABYTE = 2**20
WARM_UP = 0.05
"""The share of the messages after which memory is first read."""


def mostly_empty_clouds() -> Iterator[tuple[str, Any]]:
    """Yield the part in one cloud of 500, since a million whole searches would take hours."""
    yield from streams.clouds(1)
    for frame in range(1, 500):
        stamp = streams.START + frame * SECOND // 10
        yield "points", cloud_to_message(plain_factory, np.ones((5, 3)), stamp, "camera")


def mostly_planes() -> Iterator[tuple[str, Any]]:
    """Yield the block's holes in one view of 20, since three faces alone are quicker to solve."""
    for frame in range(20):
        topic, message = next(streams.pairings(1))
        message.header.stamp = time_message(plain_factory, streams.START + frame * SECOND // 10)
        message.pairings = [p for p in message.pairings if not frame or p.model.kind == PLANE]
        yield topic, message


# For each node: its parameters, one lap of input, and the seconds that a lap lasts.
LAPS: dict[str, Any] = {
    "track_fuser": ({"fixed_frame": "odom"}, lambda: streams.tracks(20, motion="/tf"), 2),
    "av_localiser": ({}, lambda: streams.people(250, count=1), 10),
    "pose_estimator": ({}, mostly_planes, 2),
    "delay_extractor": ({}, lambda: streams.audio(100, samples=160), 1),
    "blob_extractor": ({}, lambda: streams.images(25), 1),
    "patch_matcher": ({"model": EXAMPLE_MODEL}, mostly_empty_clouds, 50),
}


def endless(node: str) -> Iterator[tuple[str, Any, int]]:
    """Repeat a lap with advancing stamps, and with a new id on everything in every message."""
    _, make_lap, duration = LAPS[node]
    lap = [(topic, message, streams.stamp_of(message)) for topic, message in make_lap()]
    names = map(str, itertools.count())
    for offset in itertools.count(0, duration * SECOND):
        for topic, message, stamp in lap:
            now = (stamp or streams.START) + offset
            for stamped in getattr(message, "transforms", [message] if stamp else []):
                stamped.header.stamp = time_message(plain_factory, now)
            for item in getattr(message, "tracks", getattr(message, "blobs", ())):
                item.id = next(names)
            if hasattr(message, "object"):
                message.object = next(names)
            yield topic, message, now


def resident_bytes() -> int:
    """Leave out pages of files: the kernel may reclaim those, which would hide growth."""
    with open("/proc/self/statm") as file:
        resident, of_files = map(int, file.read().split()[1:3])
    return (resident - of_files) * resource.getpagesize()


def soak(node: str, count: int) -> tuple[float, int, int]:
    """Return the growth in megabytes after warm-up, and the numbers of outputs and refusals."""
    pipeline = streams.pipeline_of(node, **LAPS[node][0])
    outputs = warm = 0
    for index, (topic, message, now) in zip(range(count), endless(node), strict=False):
        pipeline.markers = index % 100 == 0
        outputs += len(pipeline.receive(topic, message, type_name_of(message), now))
        pipeline.tick(now)
        if index == int(WARM_UP * count):
            warm = resident_bytes()
    return (resident_bytes() - warm) / MEGABYTE, outputs, pipeline.rejections.total


def run() -> None:
    count = int(os.environ.get("SOAK_MESSAGES", 1_000_000))
    for node in os.environ.get("SOAK_NODES", ",".join(NODES)).split(","):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            growth, outputs, refused = pool.apply(soak, (node, count))
        measured = f"{growth:+.2f} MB ({count} in, {outputs} out, {refused} refused)"
        figure(f"{node}: memory", measured, "under 5 MB", growth < 5 and outputs > count / 10)
