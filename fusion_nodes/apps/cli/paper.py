"""`fusion-nodes paper`: rerun a paper's tables and figures."""

import argparse
import importlib
from pathlib import Path

from fusion_nodes.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", choices=("tracks", "audiovisual", "pose"))
    parser.add_argument("-o", "--output", type=Path, help="folder for figures [paper-PAPER]")
    parser.add_argument("--runs", type=int, help="Monte Carlo runs, in place of the full number")


def run(options: argparse.Namespace) -> None:
    if options.runs is not None and not 10 <= options.runs <= 1_000_000:
        raise InputError(f"--runs is {options.runs}, but must be between 10 and 1000000")
    output = options.output or Path(f"paper-{options.paper}")
    output.mkdir(parents=True, exist_ok=True)
    importlib.import_module(f"fusion_nodes.{options.paper}.paper.rerun").run(output, options.runs)
