"""`fusion-nodes to-csv`: write a bag's topics as tables."""

import argparse
import contextlib
from pathlib import Path

from fusion_nodes.apps.cli.bag_options import add_bag_arguments, report_damage
from fusion_nodes.apps.cli.options import (
    add_strict_flag,
    report_rejections,
)
from fusion_nodes.apps.convert.to_tables import PlannedTable, plan_tables, write_planned
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output, output_file, output_folder
from fusion_nodes.files.tables import table_like
from fusion_nodes.progress import progress
from fusion_nodes.ros.bags.reader import BagReader

_RESULTS = ("/track_fuser/tracks", "/av_localiser/sources", "/pose_estimator/estimate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bag_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="a folder for all tables, or one .csv file"
    )
    parser.add_argument(
        "--topic", action="append", default=[], help="write only this topic; may be repeated"
    )
    add_strict_flag(parser)


def run(options: argparse.Namespace) -> None:
    bag, output = BagReader(options.bag, options.msg_path), options.output
    tables, lines = plan_tables(bag, options.topic), []
    with contextlib.ExitStack() as outputs:
        folder = output
        is_file = output.suffix.lower() == ".csv" or str(output) == "-"
        if is_file:
            tables = [_only(tables, options)]
        elif not output.is_dir():
            folder = outputs.enter_context(output_folder(output, [bag.path]))
        for table in tables:
            name = f"{table.name}.csv"
            target = output if is_file else folder / name
            # All tables appear together, and each one's columns are known once it is written.
            path = outputs.enter_context(output_file(target, [bag.path], lambda head: True))
            records = progress(bag.messages(table.topics), table.name, bag.count(table.topics))
            count = write_planned(bag, table, records, path)
            check_output(target, is_own=table_like(path))
            shown = output if is_file else output / name
            lines.append(f"{shown}: {count} rows of {table.kind} from {', '.join(table.topics)}")
        report_rejections(bag.rejections, options.strict)
        report_damage(bag, options.strict)
    if str(output) != "-":
        print("\n".join(lines))


def _only(tables: list[PlannedTable], options: argparse.Namespace) -> PlannedTable:
    """Return the one table there is, or else the one that holds a node's result."""
    results = [table for table in tables if table.topics[0].endswith(_RESULTS)]
    candidates = results if len(results) == 1 and not options.topic else tables
    if len(candidates) > 1:
        topics = ", ".join(topic for table in tables for topic in table.topics)
        remedy = "choose one with --topic, or name a folder"
        raise InputError(f"{options.output}: can hold only one of {topics}; {remedy}")
    return candidates[0]
