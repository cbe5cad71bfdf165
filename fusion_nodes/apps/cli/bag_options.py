"""The arguments of every command that reads a bag."""

import argparse
from pathlib import Path

from fusion_nodes.apps.cli.options import note
from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.reader import BagReader


def add_bag_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, help="a bag's folder, or one .db3, .mcap or .bag file")
    add_msg_path_flag(parser)


def add_msg_path_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--msg-path",
        type=Path,
        action="append",
        default=[],
        metavar="FOLDER",
        help="where to find more .msg or .idl files; may be repeated",
    )


def report_damage(bag: BagReader, strict: bool) -> None:
    """Print what is wrong with a bag that has been read, or with `strict` fail on it."""
    if strict and bag.warnings:
        raise InputError(f"{bag.warnings[0]}; without --strict the rest of the bag is used")
    for line in bag.warnings:
        note(line)
