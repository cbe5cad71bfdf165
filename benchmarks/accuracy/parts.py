"""`find-objects` on the BOP folders, with default parameters, scored by ADD up to symmetry."""

import tempfile
from pathlib import Path

from benchmarks import harness
from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.score_parts import score_parts
from fusion_nodes.streams.rejections import Rejections

_EXACT = ["--floor-position", "0", "--floor-rotation", "0"]


def run() -> None:
    data = harness.shared_data() / "parts"
    _score("bin, whole frames", data / "bin", [], 0.7)
    _score("bin, with boxes", data / "bin", ["--boxes", str(data / "bin" / "boxes.json")], 0.8)
    _score("lmo", data / "lmo", [], 0.5)
    _score("rendered, with both floors at 0", data / "rendered", _EXACT, 0.9)


def _score(name: str, folder: Path, flags: list[str], recall: float) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "poses.csv")
        if main(["find-objects", "--bop", str(folder), *flags, "-o", str(table)]):
            raise harness.Unavailable(f"find-objects refused {folder}")
        scores = score_parts(table, folder, [], 1.0, None, Rejections(), strict=True)
    found = f"{scores['found']} of {scores['instances']}"
    harness.figure(f"{name}: found", found, f"{recall:.0%}", scores["recall"] >= recall)
    wrong = f"{scores['wrong_and_fixed']} of {scores['wrong']} wrong"
    harness.figure(f"{name}: wrong and FIXED", wrong, "1", scores["wrong_and_fixed"] <= 1)
    harness.figure(f"{name}: median ADD", f"{1000 * scores['median_add']:.2f} mm")
    honesty = f"{scores['coverage']:.0%}, median chi-square {scores['median_chi_square']:.1f}"
    harness.figure(f"{name}: inside the 95% regions", honesty)
