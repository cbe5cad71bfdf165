"""`fusion-nodes tune`: write the fuser's or the localiser's parameters from tables or a bag."""

import argparse
import itertools
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps import tune_room
from fusion_nodes.apps.cli import fuse_tracks
from fusion_nodes.apps.cli.bag_options import report_damage
from fusion_nodes.apps.cli.options import (
    add_params_file_flag,
    add_strict_flag,
    given_parameters,
    note,
    report_rejections,
)
from fusion_nodes.apps.replay.nodes import tf_namespace_of
from fusion_nodes.apps.replay.player import Replay, ReplayNode
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output, write_text
from fusion_nodes.files.yaml_file import format_yaml
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.tracks import Report
from fusion_nodes.tracks.io.kitti import is_kitti, read_kitti
from fusion_nodes.tracks.io.table import read_tracks
from fusion_nodes.tracks.pipeline import TrackFuserPipeline
from fusion_nodes.tracks.tuning.passes import tune
from fusion_nodes.tracks.tuning.sightings import Truth

_NODE = "track_fuser"
_MOST_LISTS = 20_000
_BAG_SUFFIXES = (".mcap", ".db3", ".bag")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="+", type=Path, metavar="INPUT", help="a table for each sensor, or one bag"
    )
    parser.add_argument("-o", "--output", required=True, type=Path, help="the parameter file")
    parser.add_argument("--rig", type=Path, help="a room, or the cameras of tables of image boxes")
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
    if options.write_rig or tune_room.is_room(options, is_bag):
        tune_room.run(options, is_bag)
        return
    inputs = [*options.tables, options.params_file, options.rig, options.truth]
    check_output(options.output, inputs, is_own=None)
    given = given_parameters(options, _NODE)
    if options.reference_sensor:
        given["reference_sensor"] = options.reference_sensor
    if is_bag:
        pipeline, reports = _from_bag(options, given)
    else:
        tables = fuse_tracks.Tables(options, given, lenient=True)
        pipeline = tables.driver.pipeline
        reports = list(itertools.islice(tables.reports(), _MOST_LISTS))
        given["sensors"] = list(tables.paths)
    if not any(len(report.tracks) for report in reports):
        raise InputError(f"{options.tables[0]}: has no tracks or detections to tune on")
    if len(reports) >= _MOST_LISTS:
        note(f"only the first {_MOST_LISTS} lists are used")

    fuser = pipeline.fuser
    found = tune(
        sorted(reports, key=attrgetter("stamp")),
        {name: sensor.parameters for name, sensor in fuser.sensors.items()},
        fuser.parameters,
        {port.name: seconds(port.time_offset) for port in pipeline.inputs},
        _truth(options.truth, options.strict) if options.truth else (),
    )
    text = "".join(f"# {one_line(line)}\n" for line in found.notes)
    text += format_yaml({f"/**/{_NODE}": {"ros__parameters": given | found.values}})
    write_text(options.output, text, inputs)
    for line in found.notes:
        note(line)
    for name, value in found.values.items():
        print(one_line(f"{name}: {value}"))


def _truth(path: Path, strict: bool) -> Truth:
    skipped = Rejections()
    truth = list((read_kitti if is_kitti(path) else read_tracks)(path, skipped, strict))
    report_rejections(skipped)
    if not any(np.isfinite(tracks.mean[:, :2]).any() for _, tracks in truth):
        raise InputError(f"{path}: has no true positions")
    return truth


def _from_bag(
    options: argparse.Namespace, given: Mapping[str, Any]
) -> tuple[TrackFuserPipeline, list[Report]]:
    path = options.tables[0]
    if len(options.tables) > 1:
        raise InputError(f"{path}: give one bag, or only tables")
    bag = BagReader(path, options.msg_path)
    types = {name: topic.type for name, topic in bag.topics.items()}
    node = ReplayNode(_NODE, given, _NODE, "", tf_namespace_of(types, ""))
    if not node.is_fed_by(types):
        raise InputError(
            f"{path}: has none of the fuser's topics; give the --params-file that "
            "`fusion-nodes inspect BAG --write-params F` writes"
        )
    pipeline, reports = node.runner.pipeline, list[Report]()
    assert isinstance(pipeline, TrackFuserPipeline)
    pipeline.fuser.watch = reports.append
    replay = Replay(bag, [node])
    replay.play(itertools.takewhile(lambda _: len(reports) < _MOST_LISTS, bag.raw(replay.topics)))
    report_rejections(node.runner.rejections, options.strict)
    report_damage(bag, options.strict)
    return pipeline, reports
