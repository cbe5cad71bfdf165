"""`fusion-nodes tune`: write the fuser's or the localiser's parameters from tables or a bag."""

import argparse
from pathlib import Path

from fusion_nodes.apps.cli.options import (
    add_params_file_flag,
    add_strict_flag,
    file_path,
)
from fusion_nodes.apps.tune import room, tracks

_BAG_SUFFIXES = (".mcap", ".db3", ".bag")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="+", type=Path, metavar="INPUT", help="a table for each sensor, or one bag"
    )
    parser.add_argument("-o", "--output", required=True, type=Path, help="the parameter file")
    parser.add_argument(
        "--rig", type=file_path, help="a room, or the cameras of tables of image boxes"
    )
    parser.add_argument("--write-rig", type=Path, metavar="YAML", help="a room's corrected rig")
    parser.add_argument("--truth", type=Path, help="the true objects, to calibrate scores by")
    parser.add_argument("--reference-sensor", metavar="NAME", help="a sensor to take as right")
    parser.add_argument(
        "--msg-path", type=Path, action="append", default=[], help="a bag's message definitions"
    )
    add_params_file_flag(parser, "the node to start from, such as inspect writes for a bag")
    add_strict_flag(parser)


def run(options: argparse.Namespace) -> None:
    is_bag = any(path.is_dir() or path.suffix in _BAG_SUFFIXES for path in options.tables)
    node = room if options.write_rig or room.is_room(options, is_bag) else tracks
    node.run(options, is_bag)
