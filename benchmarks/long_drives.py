"""Peak memory of the table commands on a real drive, repeated to 6 minutes and to an hour."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import harness

COMMANDS = {
    "fuse-tracks": "lidar.csv camera.csv -o fused.csv",
    "to-bag": "lidar.csv camera.csv -o bag",
    "evaluate": "fused.csv truth.csv",
    "report": "lidar.csv camera.csv fused.csv --truth truth.csv",
}


def run() -> None:
    short, long = measure(6), measure(60)
    for name, (peak, seconds) in long.items():
        growth = peak - short[name][0]
        harness.figure(f"{name}, an hour", f"{peak:.0f} MB, {seconds:.0f} s", "300 MB", peak < 300)
        harness.figure(f"{name}, over 6 minutes", f"{growth:.0f} MB more", "50 MB", growth < 50)


def measure(minutes: float) -> dict[str, tuple[float, float]]:
    """Return each command's peak resident megabytes and CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("lidar.csv", "camera.csv", "truth.csv"):
            repeat(harness.shared_data() / "tracks/kitti-0001" / name, Path(folder, name), minutes)
        return {name: usage(f"{name} {words}", folder) for name, words in COMMANDS.items()}


def repeat(source: Path, target: Path, minutes: float, lap: float = 45.0) -> None:
    """Write a table over and over, with new ids in each lap."""
    header, *rows = source.read_text().splitlines()
    with target.open("w") as file:
        print(header, file=file)
        for number in range(round(60 * minutes / lap)):
            for time, name, rest in (row.split(",", 2) for row in rows):
                print(f"{float(time) + lap * number:.1f},{number}-{name},{rest}", file=file)


def usage(command: str, folder: str) -> tuple[float, float]:
    words = [sys.executable, "-m", "fusion_nodes", *command.split()]
    paths = [str(Path(__file__).resolve().parents[1]), os.environ.get("PYTHONPATH", "")]
    variables = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    process = subprocess.Popen(words, cwd=folder, env=variables, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"fusion-nodes {command} failed")
    return used.ru_maxrss / 1024, used.ru_utime + used.ru_stime
