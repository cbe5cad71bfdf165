"""`fusion-nodes to-bag`: write tables as a bag that can be played to the nodes."""

import argparse
from pathlib import Path

from fusion_nodes.apps.cli.options import add_strict_flag, file_path, report_rejections
from fusion_nodes.apps.convert.from_tables import TableMessages
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.table_cells import parse_time
from fusion_nodes.progress import progress
from fusion_nodes.ros.bags.writer import write_bag


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="+",
        metavar="[NAME=]TABLE",
        help="a table of any kind, or a KITTI tracking file; NAME is a sensor, or a /topic",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="the new bag: a folder, or one .mcap file"
    )
    parser.add_argument(
        "--rig", type=file_path, help="the rig file, which delays and image boxes need"
    )
    parser.add_argument("--frame", help="frame of the messages [default: the rig's, or base_link]")
    parser.add_argument("--start", default="0", metavar="TIME", help="seconds to add to all times")
    add_strict_flag(parser)


def run(options: argparse.Namespace) -> None:
    start = parse_time(options.start, ".")
    if start is None:
        raise InputError(f"--start {options.start}: must be seconds, or a date such as 2024-01-31")
    rig = read_rig(options.rig, need_poses=False) if options.rig else None
    frame = options.frame or (rig.frame_id if rig else "base_link")
    converter = TableMessages(frame, rig, start, options.strict)
    tables = [_split(text) for text in options.tables]
    with write_bag(options.output, [options.rig, *(path for _, path in tables)]) as bag:
        for record in progress(converter.convert_all(tables), "writing"):
            bag.write(*record)
        report_rejections(converter.rejections)
    for topic, count in bag.counts.items():
        print(f"{topic}: {count} messages")


def _split(text: str) -> tuple[str, Path]:
    name, equals, path = text.partition("=")
    return (name, Path(path)) if equals and not Path(text).exists() else ("", Path(text))
