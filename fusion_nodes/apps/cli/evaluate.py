"""`fusion-nodes evaluate`: score a table of tracks, positions or poses against the truth."""

import argparse
import json
import math
from pathlib import Path

from fusion_nodes.apps.cli.options import add_strict_flag, note, report_rejections
from fusion_nodes.apps.report.measures import lines_of
from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.apps.report.score_parts import has_instances, score_parts
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE
from fusion_nodes.streams.rejections import Rejections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("estimate", type=Path, help="a table of tracks, positions or poses")
    parser.add_argument(
        "truth", type=Path, help="the same columns without uncertainty, or a BOP folder"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--pairings",
        type=Path,
        metavar="FILE",
        help="for poses: the right pairings, to score the displacement of their patches",
    )
    add_scoring_flags(parser)
    add_strict_flag(parser)


def add_scoring_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cutoff",
        "--max-displacement",
        type=float,
        metavar="METRES",
        help="how near an estimate must be to count [default 2 for tracks, 0.3 for positions, "
        "0.05 for poses]",
    )
    parser.add_argument(
        "--ignore-beyond",
        type=float,
        default=math.inf,
        metavar="METRES",
        help="where the truth is incomplete: leave out tracks this far from all of it",
    )
    parser.add_argument(
        "--meshes",
        type=Path,
        nargs="+",
        default=[],
        metavar="MESH",
        help="for poses: score by ADD up to symmetry",
    )
    parser.add_argument(
        "--model-scale", type=float, default=1.0, metavar="X", help="metres in one unit of --meshes"
    )


def check_scoring_flags(options: argparse.Namespace) -> None:
    if options.cutoff is not None and not 0 < options.cutoff <= MAX_COORDINATE:
        raise InputError(f"--cutoff is {options.cutoff}, but must be a distance above 0, in metres")
    if not options.ignore_beyond > 0:
        raise InputError(f"--ignore-beyond is {options.ignore_beyond}, but must be above 0 metres")


def run(options: argparse.Namespace) -> int:
    check_scoring_flags(options)
    rejections = Rejections()
    scores = (
        score_parts(
            options.estimate,
            options.truth,
            options.meshes,
            options.model_scale,
            options.cutoff,
            rejections,
            options.strict,
        )
        if options.meshes or has_instances(options.estimate, options.truth)
        else score_files(
            options.estimate,
            options.truth,
            rejections,
            options.strict,
            cutoff=options.cutoff,
            pairings=options.pairings,
            ignore_beyond=options.ignore_beyond,
        )
    )
    report_rejections(rejections)
    if scores.get("answered") == 0 or scores.get("matched") == scores.get("false") == 0:
        note(f"{options.estimate} has no row at any time of {options.truth}")
    print(
        json.dumps(scores, indent=2, allow_nan=False)
        if options.json
        else "\n".join(lines_of(scores))
    )
    return 0
