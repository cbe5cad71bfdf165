"""`fusion-nodes report`: turn a run's bag or tables into one HTML page."""

import argparse
from pathlib import Path

from fusion_nodes.apps.cli.bag_options import add_msg_path_flag
from fusion_nodes.apps.report.build import build_report
from fusion_nodes.apps.report.page import is_page, render
from fusion_nodes.files.output import check_output, output_file
from fusion_nodes.files.rig_file import read_rig


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        type=Path,
        metavar="BAG_OR_TABLE",
        help="a run's bag, or its input and output tables in any order",
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="the page")
    parser.add_argument("--rig", type=Path, help="the rig file, to draw blobs and delays")
    for flag, metavar, meaning in (
        ("--truth", "TABLE", "truth for the output of the same kind"),
        ("--health", "JSON", "a file that a table command's --health wrote"),
    ):
        meaning += "; may be repeated"
        parser.add_argument(
            flag, type=Path, metavar=metavar, action="append", default=[], help=meaning
        )
    add_msg_path_flag(parser)


def run(options: argparse.Namespace) -> None:
    inputs = [*options.sources, *options.truth, *options.health, options.rig]
    check_output(options.output, inputs, is_page)
    rig = read_rig(options.rig) if options.rig else None
    report = build_report(options.sources, options.truth, rig, options.health, options.msg_path)
    with (
        output_file(options.output, inputs, is_page) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace") as file,
    ):
        file.writelines(render(report))
