"""Reading and writing bags and tables, beside the `rosbags` library where it is installed."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from fusion_nodes.apps.convert.from_tables import TableMessages
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.tracks.io.table import read_tracks, write_tracks


def run() -> None:
    scene = harness.shared_data() / "tracks" / "kitti-0001"
    converter = TableMessages("base_link")
    records = [
        record
        for name in ("lidar", "camera")
        for record in converter.convert(scene / f"{name}.csv")
    ]
    duration = seconds(int(np.ptp([stamp for _, stamp, _ in records])))
    with tempfile.TemporaryDirectory() as name:
        bag = Path(name) / "bag"

        def write() -> None:
            with write_bag(bag) as writer:
                for record in records:
                    writer.write(*record)

        writing = _median_time(write)
        reader = BagReader(bag)
        reading = _median_time(lambda: list(reader.messages()))
        harness.figure("Writing a bag of real tracks", f"{duration / writing:.0f} times real time")
        harness.figure("Reading it", f"{duration / reading:.0f} times real time")
        _compare_with_rosbags(bag, reading)
        _table_growth(scene / "lidar.csv", Path(name))


def _median_time(work: Callable[[], Any], repeats: int = 5) -> float:
    durations = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        durations.append(time.process_time() - start)
    return float(np.median(durations))


def _compare_with_rosbags(bag: Path, ours: float) -> None:
    try:
        from rosbags.highlevel import AnyReader
    except ImportError:
        return
    with AnyReader([bag]) as reader:
        peer = _median_time(
            lambda: [reader.deserialize(data, link.msgtype) for link, _, data in reader.messages()]
        )
    harness.figure("Reading it, against rosbags", f"{peer / ours:.2g} times as fast")


def _table_growth(table: Path, folder: Path) -> None:
    """Both tables are too long to stay in memory, so both go through the temporary file."""
    header, *rows = table.read_text().splitlines()
    cells = [row.split(",", 1) for row in rows]
    longer = [
        f"{float(stamp) + 100 * lap:.1f},{rest}" for lap in range(40) for stamp, rest in cells
    ]
    (folder / "long.csv").write_text("\n".join([header, *longer[: len(longer) // 10]]))
    (folder / "longer.csv").write_text("\n".join([header, *longer]))
    short = _median_time(lambda: read_tracks(folder / "long.csv"))
    long = _median_time(lambda: read_tracks(folder / "longer.csv"), 3)
    harness.figure("Reading a table of tracks", f"{len(longer) / long:.0f} rows a second")
    lists = list(read_tracks(folder / "long.csv"))
    writing = _median_time(lambda: write_tracks(folder / "written.csv", lists), 3)
    harness.figure("Writing it", f"{len(longer) / 10 / writing:.0f} rows a second")
    harness.figure(
        "Ten times the rows", f"{long / short:.1f} times the time", "15", long < 15 * short
    )
