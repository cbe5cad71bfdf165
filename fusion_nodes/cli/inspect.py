"""`fusion-nodes inspect`: list a bag's usable topics, and write parameters for them."""

import argparse
import shlex
from pathlib import Path

from fusion_nodes.bags.inspection.advice import advise_pose, advise_track_fuser
from fusion_nodes.bags.inspection.draft import Draft
from fusion_nodes.bags.inspection.listing import describe
from fusion_nodes.bags.inspection.room_advice import advise_room
from fusion_nodes.bags.inspection.survey import Survey
from fusion_nodes.bags.reader import BagReader
from fusion_nodes.cli.bag_options import add_bag_arguments
from fusion_nodes.cli.options import note, progress
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output, write_text
from fusion_nodes.messages.plain import plain_factory
from fusion_nodes.parameters import Settings
from fusion_nodes.pipelines.catalogue import pipeline_class
from fusion_nodes.streams.rejections import one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bag_arguments(parser)
    parser.add_argument(
        "--write-params", type=Path, metavar="F", help="write parameters for replay and the nodes"
    )
    parser.add_argument("--rig", type=Path, help="the rig file of the cameras and microphones")
    parser.add_argument("--model", type=Path, help="the object: a mesh, a cloud or a model file")
    parser.add_argument(
        "--topic", action="append", default=[], help="fuse only this sensor; may be repeated"
    )


def run(options: argparse.Namespace) -> None:
    inputs = [options.bag, options.rig, options.model]
    if options.write_params:
        check_output(options.write_params, inputs)
    bag = BagReader(options.bag, options.msg_path)
    survey = Survey.of(bag)
    chosen = [name if name in bag.topics else "/" + name.lstrip("/") for name in options.topic]
    if unknown := [name for name in chosen if name not in survey.topics]:
        raise InputError(f"{bag.path}: {unknown[0]} is none of {', '.join(survey.topics)}")
    survey.take(progress(bag.messages(survey.topics), "reading", bag.count(survey.topics)))
    print("\n".join(describe(bag, survey)))
    if options.write_params:
        draft = _draft(survey, chosen, options)
        write_text(options.write_params, draft.text(), inputs)
        print("", *map(one_line, draft.notes), sep="\n")
        words = [options.bag, "-o", "fused", "--params-file", options.write_params]
        words += [word for folder in options.msg_path for word in ("--msg-path", folder)]
        print(f"Wrote parameters for {', '.join(draft.values)}. Next:")
        print(f"    fusion-nodes replay {shlex.join(map(str, words))}")
    for line in bag.warnings:
        note(line)


def _draft(survey: Survey, chosen: list[str], options: argparse.Namespace) -> Draft:
    draft = Draft(survey, chosen)
    advise_track_fuser(draft)
    advise_room(draft, options.rig)
    advise_pose(draft, options.model)
    if not draft.values:
        cause = draft.notes[0] if draft.notes else "it has no sensor that the nodes take"
        raise InputError(f"{options.bag}: no parameters were written: {cause}")
    for node, values in draft.values.items():
        # Starting each node once shows a bad rig or model now, and not first in the replay.
        pipeline_class(node)(Settings(values), plain_factory)
    return draft
