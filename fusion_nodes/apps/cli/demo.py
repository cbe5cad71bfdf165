"""`fusion-nodes demo`: run the three nodes on simulated sensors, and show how well they did."""

import argparse
import signal
from pathlib import Path

from fusion_nodes.apps.demo import bin_picking, part, room, traffic
from fusion_nodes.apps.demo.recording import Recording
from fusion_nodes.apps.demo.running import run_live, run_offline, why_not_live
from fusion_nodes.apps.report.build import build_report
from fusion_nodes.apps.report.content import ReportScene
from fusion_nodes.apps.report.measures import measures_of
from fusion_nodes.apps.report.page.comparison import cells, compared
from fusion_nodes.apps.report.page.document import write_page
from fusion_nodes.apps.report.setups import Given
from fusion_nodes.errors import InputError
from fusion_nodes.files.figures import print_table
from fusion_nodes.resources import share

_SCENES = {
    "tracks": ("tracks", traffic),
    "positions": ("audiovisual", room),
    "poses": ("pose", part),
}
"""By kind of output: the name of its files, and its simulation."""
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

    _summarise(Recording(bag, duration), bag, folder)
    return 0


def _summarise(recording: Recording, bag: Path, folder: Path) -> None:
    """Print the report's own comparisons, so that the page and the terminal agree."""
    truths = {kind: folder / f"{name}_truth.csv" for kind, (name, _) in _SCENES.items()}
    for kind, (_, simulation) in _SCENES.items():
        simulation.write_truth(recording, truths[kind])
    report = build_report([bag], list(truths.values()), Given(share("config/rigs/room.yaml")))
    if len(report.scenes) < len(_SCENES):
        raise InputError(f"{bag}: a node's output was not recorded; see the logs")
    report.scenes.sort(key=lambda scene: list(_SCENES).index(scene.kind))
    for scene in report.scenes:
        name, simulation = _SCENES[scene.kind]
        _print_scores(simulation.TITLE, scene)
        simulation.show(recording, folder / f"{name}.png")

    parts, truth = folder / "bin.csv", folder / "bin_truth.csv"
    targets = bin_picking.find(parts, truth, folder / "bin.png")
    report.scenes += build_report([parts], [truth], Given(targets=targets)).scenes
    _print_scores(bin_picking.TITLE, report.scenes[-1])
    report.title = "Fusion report: the demo"
    write_page(page := folder / "report.html", report)
    print(f"\nWrote {page}: open it in a browser to play the run.")


def _print_scores(title: str, scene: ReportScene) -> None:
    print_table(title, *cells(compared(scene), measures_of(scene.scores, leading=True)))
