"""`fusion-nodes demo`: run the three nodes on simulated sensors, and show how well they did."""

import argparse
import signal
from pathlib import Path

from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.demo import bin_picking, part, room, traffic
from fusion_nodes.apps.demo.recording import Recording
from fusion_nodes.apps.demo.running import run_live, run_offline, why_not_live
from fusion_nodes.errors import InputError
from fusion_nodes.resources import share

_SCENES = {"tracks": traffic, "audiovisual": room, "pose": part}
_SHORTEST, _LONGEST = 1.0, 600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo-output"),
        help="folder for the bag, the pictures and the report [default demo-output]",
    )
    parser.add_argument("--duration", type=float, default=12.0, help="seconds [default 12]")
    parser.add_argument(
        "--offline", action="store_true", help="do not use ROS 2, even if it is there"
    )


def run(options: argparse.Namespace) -> int:
    folder, duration = options.output, options.duration
    if not _SHORTEST <= duration <= _LONGEST:
        raise InputError(f"--duration must lie between {_SHORTEST:g} and {_LONGEST:g} seconds")
    folder.mkdir(parents=True, exist_ok=True)
    bag = folder / "bag"
    if reason := "as asked" if options.offline else why_not_live():
        print(f"Running the nodes' pipelines offline, in one process: {reason}.", flush=True)
        run_offline(bag, duration)
    else:
        (folder / "logs").mkdir(exist_ok=True)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        run_live(bag, duration, folder / "logs")
    print(f"Wrote {bag}")

    recording = Recording(bag, duration)
    page = folder / "report.html"
    report = ["report", bag, "-o", page, "--rig", share("config/rigs/room.yaml")]
    for name, scene in _SCENES.items():
        truth = folder / f"{name}_truth.csv"
        scene.summarise(recording, folder / f"{name}.png", truth)
        report += ["--truth", truth]
    bin_picking.show(folder / "bin.png")
    status = main([str(word) for word in report])
    if not status:
        print(f"\nWrote {page}: open it in a browser to play the run.")
    return status
