"""`fusion-nodes evaluate`: score a table of tracks, positions or poses against the truth."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from fusion_nodes.apps.cli.options import add_strict_flag, note, report_rejections
from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.apps.report.score_parts import has_instances, score_parts
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE
from fusion_nodes.streams.rejections import Rejections

_METRES, _RADIANS, _SHARE, _PLAIN = "{:.4g} m", "{:.4g} rad", "{:.1%}", "{:.4g}"
_LINES = {
    "frames": ("times in the truth", ""),
    "gospa": ("GOSPA", _METRES),
    "rms_gw": ("RMS GW error", _METRES),
    "idf1": ("IDF1", _SHARE),
    "hota": ("HOTA", _SHARE),
    "hota_detection": ("  its detection accuracy", _SHARE),
    "hota_association": ("  its association accuracy", _SHARE),
    "truth_rows": ("rows in the truth", ""),
    "answered": ("answered", _SHARE),
    "found": ("found", _SHARE),
    "median": ("median error", _METRES),
    "rmse": ("RMSE", _METRES),
    "p95": ("95th percentile of error", _METRES),
    "rmse_found": ("RMSE of those found", _METRES),
    "judged_rows": ("rows while the truth has everybody", ""),
    "false_rows": ("  false (they found nobody)", ""),
    "false_share": ("  false, as a share", _SHARE),
    "surplus_rows": ("  surplus (more rows than sources)", ""),
    "nees": ("NEES", _PLAIN),
    "coverage": ("truth inside the 95% regions", _SHARE),
    "coverage_found": ("  of those found", _SHARE),
    "region_size": ("median longest semi-axis of those regions", _METRES),
    "poses": ("poses in the truth", ""),
    "unmatched": ("estimates without truth", ""),
    "fixed_directions": ("  ideally (the directions fixed)", _PLAIN),
    "median_displacement": ("median displacement", _METRES),
    "rms_displacement": ("RMS displacement", _METRES),
    "median_tilt": ("median tilt", _RADIANS),
    "rms_tilt": ("RMS tilt", _RADIANS),
    "instances": ("instances in the truth", ""),
    "recall": ("  found, as a share", _SHARE),
    "median_add": ("median ADD of those found", _METRES),
    "inside_bound": ("inside the patches' 95% bound", ""),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("estimate", type=Path, help="a table of tracks, positions or poses")
    parser.add_argument("truth", type=Path, help="the same columns, without uncertainty")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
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
        "--pairings",
        type=Path,
        metavar="FILE",
        help="for poses: the right pairings, to score the displacement of their patches",
    )
    parser.add_argument(
        "--meshes",
        type=Path,
        nargs="+",
        default=[],
        metavar="MESH",
        help="for poses: score by ADD up to symmetry; a BOP folder, as truth, has its own",
    )
    parser.add_argument(
        "--model-scale", type=float, default=1.0, metavar="X", help="metres in one unit of --meshes"
    )
    add_strict_flag(parser)


def run(options: argparse.Namespace) -> int:
    if options.cutoff is not None and not 0 < options.cutoff <= MAX_COORDINATE:
        raise InputError(f"--cutoff is {options.cutoff}, but must be a distance above 0, in metres")
    if not options.ignore_beyond > 0:
        raise InputError(f"--ignore-beyond is {options.ignore_beyond}, but must be above 0 metres")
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
    print(json.dumps(scores, indent=2, allow_nan=False) if options.json else as_text(scores))
    return 0


def as_text(scores: dict[str, Any]) -> str:
    """Return scores as aligned lines of label and value."""
    lines = []
    for name, value in scores.items():
        label, form = _LINES.get(name, (name.replace("_", " "), _PLAIN))
        text = form.format(value) if isinstance(value, float) else str(value)
        lines.append((label, "n/a" if value is None else text))
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)
