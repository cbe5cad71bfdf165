"""The track fuser on KITTI's drives: from raw detections, and from two tracked lists."""

import contextlib
import csv
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy._sort import sort
from benchmarks.harness import Unavailable, figure, shared_data
from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracks.core.output import box_columns
from fusion_nodes.tracks.io.table import read_tracks

HELD_OUT = ("kitti-0003", "kitti-0007", "kitti-0008", "kitti-0011")
"""No default was chosen on these."""


def run() -> None:
    drives = sorted((shared_data() / "traffic").glob("kitti-*"))
    with tempfile.TemporaryDirectory() as scratch:
        tracked([drive for drive in drives if (drive / "tracked").is_dir()], Path(scratch))
        raw(drives, Path(scratch))
        peer(drives, Path(scratch))


def _fused(folder: Path, output: Path, *flags: object) -> Path:
    words = [folder / "lidar.csv", folder / "camera.csv", "-o", output, *flags]
    with contextlib.redirect_stderr(io.StringIO()):
        assert main(["fuse-tracks", *map(str, words)]) == 0
    return output


def _groups(drives: list[Path]) -> Iterator[tuple[str, list[Path]]]:
    yield "all drives", drives
    yield "held out", [drive for drive in drives if drive.name in HELD_OUT]


def tracked(drives: list[Path], scratch: Path) -> None:
    def squares(estimate: Path, drive: Path) -> float:
        scores = score_files(estimate, drive / "tracked/truth.csv")
        return float(scores["frames"] * scores["gospa"] ** 2)

    lidar = {drive: squares(drive / "tracked/lidar.csv", drive) for drive in drives}
    for mode, flags in (("causal", ()), ("smoothed", ("--smooth",))):
        ours = {d: squares(_fused(d / "tracked", scratch / "t.csv", *flags), d) for d in drives}
        for name, group in _groups(drives):
            ratio = (sum(map(ours.__getitem__, group)) / sum(map(lidar.__getitem__, group))) ** 0.5
            worst = max(ours[drive] / lidar[drive] for drive in group) ** 0.5
            label = f"tracked, {mode}, {name}: GOSPA over the lidar's; in the worst drive"
            figure(label, f"{ratio:.3f}; {worst:.2f}", "below 1", ratio < 1)


def raw(drives: list[Path], scratch: Path, *flags: object) -> None:
    tables = {
        d: _fused(d, scratch / f"{d.name}.csv", "--rig", d / "rig.yaml", *flags) for d in drives
    }
    inside = {drive: list(_inside(tables[drive], drive)) for drive in drives}
    for name, group in _groups(drives):
        share = np.mean([each for drive in group for each in inside[drive]])
        figure(f"raw, {name}: coverage", f"{share:.1%}", "90 to 99%", 0.9 <= share <= 0.99)
    for name, group in _groups(drives):
        for kind, hota in _image_hota({drive: tables[drive] for drive in group}, scratch / name):
            figure(f"raw, {name}: HOTA, {kind}", f"{100 * hota:.1f}")


def peer(drives: list[Path], scratch: Path) -> None:
    tables = {d: sort(d / "camera.csv", scratch / f"sort-{d.name}.csv") for d in drives}
    for name, group in _groups(drives):
        for kind, hota in _image_hota({d: tables[d] for d in group}, scratch / f"sort {name}"):
            figure(f"SORT, {name}: HOTA, {kind}", f"{100 * hota:.1f}")


def _inside(table: Path, drive: Path) -> Iterator[bool]:
    """Say of each labelled centre within 2 m of a track whether it lies in its 95% region."""
    labels = [line.split() for line in (drive / "labels.txt").read_text().splitlines()]
    truth = np.array([(row[0], row[15], row[13]) for row in labels if row[2] != "DontCare"], float)
    for stamp, tracks in read_tracks(table):
        places = truth[truth[:, 0] == round(10 * stamp / SECOND), 1:] * (1, -1)
        errors = tracks.mean[:, None, :2] - places
        rows, columns = assign_within(np.linalg.norm(errors, axis=2), 2.0)
        yield from (
            squared_mahalanobis(errors[rows, columns], tracks.covariance[rows, :2, :2]) < 5.99
        )


def _image_hota(tables: dict[Path, Path], folder: Path) -> list[tuple[str, float]]:
    """Score the tracks' image boxes by KITTI's own rules."""
    try:
        import trackeval
    except ImportError as error:
        raise Unavailable("KITTI's HOTA needs `pip install trackeval`") from error
    for part in ("label_02", "runs/fused/data"):
        (folder / part).mkdir(parents=True)
    index = []
    for drive, table in tables.items():
        labels = (drive / "labels.txt").read_text()
        frames = int(labels.splitlines()[-1].split()[0]) + 1
        index.append(f"{drive.name} empty 0 {frames}\n")
        (folder / f"label_02/{drive.name}.txt").write_text(labels)
        lines = [
            f"{frame} {row['track_id']} {row['label']} 0 0 0 {box} 0 0 0 0 0 0 0 1\n"
            for row in csv.DictReader(table.read_text().splitlines())
            if (box := " ".join(row[edge] for edge in box_columns("camera")).strip())
            if (frame := round(10 * float(row["time"]))) < frames
        ]
        (folder / f"runs/fused/data/{drive.name}.txt").write_text("".join(lines))
    (folder / "evaluate_tracking.seqmap.training").write_text("".join(index))
    places = {"GT_FOLDER": str(folder), "TRACKERS_FOLDER": str(folder / "runs")}
    with contextlib.redirect_stdout(io.StringIO()):
        evaluator = trackeval.Evaluator({"PLOT_CURVES": False, "LOG_ON_ERROR": None})
        data = trackeval.datasets.Kitti2DBox(places)
        results = evaluator.evaluate([data], [trackeval.metrics.HOTA()])[0]
    pooled = results["Kitti2DBox"]["fused"]["COMBINED_SEQ"]
    return [(kind, each["HOTA"]["HOTA"].mean()) for kind, each in pooled.items()]
