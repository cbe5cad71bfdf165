"""`fusion-nodes report`: turn a run's bag or tables into one HTML page."""

import argparse
from pathlib import Path

from fusion_nodes.apps.cli.bag_options import add_msg_path_flag
from fusion_nodes.apps.cli.evaluate import add_scoring_flags, check_scoring_flags
from fusion_nodes.apps.cli.options import (
    add_params_file_flag,
    file_path,
    given_parameters,
    report_rejections,
)
from fusion_nodes.apps.report.build import build_report
from fusion_nodes.apps.report.page.document import is_page, write_page
from fusion_nodes.apps.report.score_parts import read_targets
from fusion_nodes.apps.report.setups import Given
from fusion_nodes.files.output import check_output
from fusion_nodes.streams.rejections import Rejections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        type=Path,
        metavar="BAG_OR_TABLE",
        help="a run's bag, or its input and output tables in any order",
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="the page")
    parser.add_argument(
        "--rig", type=file_path, help="the rig file, to draw blobs, delays and boxes"
    )
    for flag, metavar, meaning in (
        ("--truth", "TABLE", "truth for the output of the same kind"),
        ("--health", "JSON", "a file that a table command's --health wrote"),
    ):
        meaning += "; may be repeated"
        parser.add_argument(
            flag, type=Path, metavar=metavar, action="append", default=[], help=meaning
        )
    parser.add_argument(
        "--model", type=file_path, help="the model file, if pairings name its patches"
    )
    add_scoring_flags(parser)
    add_params_file_flag(parser, "the nodes, for a run that does not record it")
    add_msg_path_flag(parser)


def run(options: argparse.Namespace) -> None:
    inputs = [*options.sources, *options.truth, *options.health, *options.meshes]
    inputs += options.rig, options.model, options.params_file
    check_output(options.output, inputs, is_page)
    check_scoring_flags(options)
    skipped = Rejections()
    given = Given(
        options.rig,
        options.model,
        lambda node: given_parameters(options, node, optional=True),
        read_targets(options.meshes, options.model_scale, skipped),
        options.cutoff,
        options.ignore_beyond,
    )
    report_rejections(skipped)
    report = build_report(options.sources, options.truth, given, options.health, options.msg_path)
    write_page(options.output, report, inputs)
