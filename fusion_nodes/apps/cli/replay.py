"""`fusion-nodes replay`: run the nodes' own pipelines over a bag."""

import argparse
from pathlib import Path

from fusion_nodes.apps.catalogue import ESTIMATORS
from fusion_nodes.apps.cli.bag_options import add_bag_arguments, report_damage
from fusion_nodes.apps.cli.options import add_strict_flag, file_path, note, report_rejections
from fusion_nodes.apps.replay.nodes import choose_nodes
from fusion_nodes.apps.replay.player import Replay, ReplayNode
from fusion_nodes.errors import InputError
from fusion_nodes.progress import progress
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.streams.status import DECIDED, WARN


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bag_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="the new bag: a folder, or one .mcap file"
    )
    for flag, kind, metavar, meaning in (
        ("--params-file", file_path, "F", "ROS parameter file, as the live nodes take it"),
        ("--node", str, "KIND[:NAME]", "a node to run, in place of those that have input"),
    ):
        meaning += "; may be repeated"
        parser.add_argument(
            flag, type=kind, metavar=metavar, action="append", default=[], help=meaning
        )
    parser.add_argument("--namespace", default="", help="the nodes' namespace")
    parser.add_argument("--node-name", default="", help="the node's name, if it was renamed")
    parser.add_argument("--markers", action="store_true", help="also write the RViz markers")
    add_strict_flag(parser)


def run(options: argparse.Namespace) -> None:
    bag = BagReader(options.bag, options.msg_path)
    types = {name: topic.type for name, topic in bag.topics.items()}
    nodes, notes = choose_nodes(
        types,
        options.params_file,
        options.node,
        options.namespace,
        options.node_name,
        options.markers,
    )
    with write_bag(options.output, [options.bag, *options.params_file]) as out:
        replay = Replay(bag, nodes, out)
        replay.play(progress(bag.raw(replay.topics), "replay", bag.count(replay.topics)))
        _report_unusable(nodes, options)
        for node in nodes:
            report_rejections(node.runner.rejections, options.strict)
        report_damage(bag, options.strict)
        counts = out.counts
    for line in notes:
        note(line)
    for node in nodes:
        for line in _findings(node, counts.keys() | types.keys()):
            note(f"{node.runner.name}: {line}")
        own = [topic for topic in node.output_types() if topic in counts]
        written = (f"{counts[t]} on {t}" for t in own if not t.endswith(("/diagnostics", "/tf")))
        print(f"{node.runner.name} wrote {', '.join(written)}")


def _report_unusable(nodes: list[ReplayNode], options: argparse.Namespace) -> None:
    """Name each sensor that was refused whole; fail if no estimator was left with anything."""
    lines = [
        f"{node.runner.name} refused every message of {reason}"
        for node in nodes
        for reason in node.outcome.refused().values()
    ]
    fruitless = [node for node in nodes if node.outcome.is_fruitless]
    last = [node for node in nodes if node.runner.pipeline.node_name in ESTIMATORS] or nodes
    if not any(node.outcome.heard for node in nodes):
        raise InputError(f"{options.bag}: its sensors' topics hold no messages")
    if fruitless and all(node in fruitless or not node.outcome.heard for node in last):
        causes = lines or fruitless[0].runner.rejections.lines()
        raise InputError(f"{options.bag}: nothing could be used: {'; '.join(causes[:3])}")
    for line in () if options.strict else lines:
        note(line)


def _findings(node: ReplayNode, topics: set[str]) -> list[str]:
    """Return what the live node would have warned of, but for the refusals."""
    pipeline = node.runner.pipeline
    needed = [node.resolve(port.topic) for port in pipeline.inputs if port.required]
    values, given = pipeline.settings.values, pipeline.settings.given
    examples = [name for name in ("rig", "model") if values.get(name) and name not in given]
    return [
        *(f"the example {name} was used; set the parameter {name} to yours" for name in examples),
        *(f"the bag has no {topic}" for topic in needed if topic not in topics),
        *pipeline.settings.misspelt(),
        *(f"{s.name}: {s.message}" for s in pipeline.statuses() if s.level >= WARN),
        *(s.message for s in pipeline.statuses() if s.name == DECIDED),
    ]
