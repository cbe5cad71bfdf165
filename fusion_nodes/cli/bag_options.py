"""The arguments of every command that reads a bag."""

import argparse
from pathlib import Path


def add_bag_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, help="a bag's folder, or one .db3 or .mcap file")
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
