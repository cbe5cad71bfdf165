"""`fusion-nodes inspect`: list a bag's usable topics, and write parameters for them."""

import argparse
import shlex
from pathlib import Path

from fusion_nodes.apps.catalogue import pipeline_class
from fusion_nodes.apps.cli.bag_options import add_bag_arguments
from fusion_nodes.apps.cli.options import file_path, note
from fusion_nodes.apps.inspect.advice import advise_pose, advise_track_fuser
from fusion_nodes.apps.inspect.draft import Draft
from fusion_nodes.apps.inspect.listing import describe
from fusion_nodes.apps.inspect.room_advice import advise_room
from fusion_nodes.apps.inspect.survey import Survey
from fusion_nodes.apps.inspect.trial import try_track_fuser
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output, write_text
from fusion_nodes.progress import progress
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.runner import Runner, check_topics
from fusion_nodes.streams.rejections import one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bag_arguments(parser)
    parser.add_argument(
        "--write-params", type=Path, metavar="F", help="write parameters for replay and the nodes"
    )
    parser.add_argument("--rig", type=file_path, help="the rig file of the cameras and microphones")
    parser.add_argument(
        "--model", type=file_path, help="the object: a mesh, a cloud or a model file"
    )
    parser.add_argument(
        "--topic", action="append", default=[], help="fuse only this sensor; may be repeated"
    )


def run(options: argparse.Namespace) -> None:
    inputs = [options.bag, options.rig, options.model]
    if options.write_params:
        check_output(options.write_params, inputs, is_own=None)
    bag = BagReader(options.bag, options.msg_path)
    survey = Survey.of(bag)
    chosen = [name if name in bag.topics else "/" + name.lstrip("/") for name in options.topic]
    if unknown := [name for name in chosen if name not in survey.topics]:
        raise InputError(f"{bag.path}: {unknown[0]} is none of {', '.join(survey.topics)}")
    survey.take(progress(bag.messages(survey.topics), "reading", bag.count(survey.topics)))
    draft = Draft(survey, chosen)
    tried = _advise_fusers(draft, options)
    print("\n".join(describe(bag, survey, tried)))
    for line in bag.warnings:
        note(line)
    if options.write_params:
        _complete(draft, options)
        write_text(options.write_params, draft.text(), inputs)
        print("", *map(one_line, draft.notes), sep="\n")
        words = [options.bag, "-o", "fused", "--params-file", options.write_params]
        words += [word for folder in options.msg_path for word in ("--msg-path", folder)]
        print(f"Wrote parameters for {', '.join(draft.values)}. Next:")
        print(f"    fusion-nodes replay {shlex.join(map(str, words))}")
        if "track_fuser" in draft.values:
            print(
                "`fusion-nodes tune` takes the same bag and file, and measures the sensors' noise."
            )


def _advise_fusers(draft: Draft, options: argparse.Namespace) -> list[str]:
    """Draft one fuser, or one for each robot of a fleet; return what trying them showed."""
    robots, tried = draft.survey.robots, []
    for part in [Draft(robots[name], draft.chosen, name) for name in robots] or [draft]:
        advise_track_fuser(part)
        tried += try_track_fuser(part, BagReader(options.bag, options.msg_path))
        if part is not draft:
            draft.add(part)
    if robots:
        draft.notes.append(f"{', '.join(robots)} have each their own TF: launch with namespace_tf")
    for topic in draft.sensors("tracks") if robots else ():
        if not any(topic.name in each.topics for each in robots.values()):
            draft.notes.append(f"{topic.name} is left out, since it is in no robot's namespace")
    return tried


def _complete(draft: Draft, options: argparse.Namespace) -> None:
    advise_room(draft, options.rig)
    advise_pose(draft, options.model)
    if not draft.values:
        cause = draft.notes[0] if draft.notes else "it has no sensor that the nodes take"
        raise InputError(f"{options.bag}: no parameters were written: {cause}")
    for node, values in draft.values.items():
        # Starting each node once shows a bad rig or model now, and not first in the replay.
        check_topics(Runner(pipeline_class(node.rpartition("/")[2]), values).pipeline)
