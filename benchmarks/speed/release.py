"""The fuser's step and two whole commands, in turns with version 1.0 from the git history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.harness import Unavailable, figure, shared_data

RELEASE = "3e74278"
_ROOT = Path(__file__).resolve().parents[2]
_TURNS = 5
_STEP = """
import statistics
from benchmarks.harness import timed
from benchmarks.speed.tracks import scene
from fusion_nodes.tracks import TrackFuser
fuser = TrackFuser(["a", "b"])
print(statistics.median(timed(lambda step: fuser.step(*step), scene(10, 300)[0])[0]))
"""


def _python(root: Path, *words: object) -> str:
    variables = {**os.environ, "PYTHONPATH": str(root), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(
        command, cwd=root, env=variables, check=True, capture_output=True, text=True
    ).stdout


def _command(root: Path, *words: object) -> float:
    start = sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as folder:
        _python(root, "-m", "fusion_nodes", *words, "-o", f"{folder}/out.csv")
    return sum(os.times()[2:4]) - start


def _compare(name: str, seconds_in: Callable[[Path], float], release: Path) -> None:
    turns = [[seconds_in(root) for root in (_ROOT, release)] for _ in range(_TURNS)]
    ours, theirs = 1000 * np.median(turns, axis=0)
    figure(name, f"{ours:.4g} ms; version 1.0 {theirs:.4g} ms; {ours / theirs:.2f} times as long")


def run() -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise Unavailable(f"commit {RELEASE} is not in this copy's git history")
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release)
        _compare("fuser step, 2 × 10", lambda root: float(_python(root, "-c", _STEP)), release)

        drive = shared_data() / "tracks/kitti-0001"
        fuse = "fuse-tracks", drive / "lidar.csv", drive / "camera.csv"
        _compare("fuse-tracks, kitti-0001", lambda root: _command(root, *fuse), release)
        room = shared_data() / "audiovisual/av163-seq45-all"
        tables = "--blobs", room / "blobs.csv", "--delays", room / "delays.csv"
        localise = "localise", "--rig", room / "rig.yaml", *tables
        _compare("localise, av163-seq45-all", lambda root: _command(root, *localise), release)
