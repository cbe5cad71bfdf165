"""The track fuser after `tune`: on ships with no truth, and on KITTI with the shipped file."""

import contextlib
import csv
import io
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.accuracy import traffic
from benchmarks.harness import figure, shared_data
from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.resources import share


def run() -> None:
    folder = shared_data() / "traffic"
    with tempfile.TemporaryDirectory() as scratch:
        ships(sorted(folder.glob("ships-*")), Path(scratch))
        flags = "--params-file", share("config/examples/kitti.yaml")
        traffic.raw(sorted(folder.glob("kitti-*")), Path(scratch), *flags)


def ships(scenes: list[Path], scratch: Path) -> None:
    for label, whole in (("as recorded", False), ("with the empty scans listed", True)):
        scores = [_crossing(scene, scratch, whole) for scene in scenes]
        rows = [2 * each["matched"] + each["missed"] + each["false"] for each in scores]
        idf1 = 100 * np.average([each["idf1"] for each in scores], weights=rows)
        switches = sum(each["id_switches"] for each in scores)
        figure(f"ships, {label}: IDF1; id switches", f"{idf1:.1f}; {switches}", "74", idf1 > 74)


def _crossing(scene: Path, scratch: Path, whole: bool) -> dict[str, float]:
    """The truth has a time for each scan; the sensors' tables only for those with a point."""
    lidar, radar, truth = (scene / f"{name}.csv" for name in ("lidar", "radar", "truth"))
    if whole:
        empty = _times(truth) - _times(lidar) - _times(radar)
        text = lidar.read_text() + "".join(f"{time},,,,\n" for time in sorted(empty))
        (lidar := scratch / "lidar.csv").write_text(text)
    tuned, fused, tables = (
        str(scratch / "tuned.yaml"),
        scratch / "fused.csv",
        [f"{lidar}", f"{radar}"],
    )
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["tune", *tables, "-o", tuned, "--force"]) == 0
        assert main(["fuse-tracks", *tables, "--params-file", tuned, "-o", str(fused)]) == 0
    return score_files(fused, truth, cutoff=20, ignore_beyond=50)


def _times(table: Path) -> set[str]:
    return {row["time"] for row in csv.DictReader(table.read_text().splitlines())}
