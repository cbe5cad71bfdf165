"""What tuning any node needs: its bag, and its parameter file."""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fusion_nodes.apps.cli.options import note
from fusion_nodes.apps.replay.nodes import tf_namespace_of
from fusion_nodes.apps.replay.player import ReplayNode
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import write_text
from fusion_nodes.files.yaml_file import format_yaml
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.streams.rejections import one_line


def open_bag(
    options: argparse.Namespace, name: str, given: Mapping[str, Any]
) -> tuple[BagReader, ReplayNode]:
    """Return the command's bag, and a node that it feeds."""
    path = options.tables[0]
    if len(options.tables) > 1:
        raise InputError(f"{path}: give one bag, or only tables")
    bag = BagReader(path, options.msg_path)
    types = {topic: each.type for topic, each in bag.topics.items()}
    node = ReplayNode(name, given, name, "", tf_namespace_of(types, ""))
    if not node.is_fed_by(types):
        raise InputError(
            f"{path}: has none of {name}'s topics; give the --params-file that "
            "`fusion-nodes inspect BAG --write-params F` writes"
        )
    return bag, node


def write_parameters(
    path: Path,
    inputs: Iterable[Path | None],
    name: str,
    parameters: Mapping[str, Any],
    found: Mapping[str, Any],
    notes: Sequence[str],
) -> None:
    """Write a node's `parameters`, and print those that were `found`."""
    text = "".join(f"# {one_line(line)}\n" for line in notes)
    write_text(path, text + format_yaml({f"/**/{name}": {"ros__parameters": parameters}}), inputs)
    for line in notes:
        note(one_line(line))
    for key, value in found.items():
        print(one_line(f"{key}: {value}"))
