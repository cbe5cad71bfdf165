"""`fusion-nodes tune` for the track fuser."""

import argparse
import itertools
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

from fusion_nodes.apps.cli import fuse_tracks
from fusion_nodes.apps.cli.bag_options import report_damage
from fusion_nodes.apps.cli.options import (
    given_parameters,
    note,
    report_rejections,
)
from fusion_nodes.apps.replay.player import Replay
from fusion_nodes.apps.tune.common import open_bag, write_parameters
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.tracks import Report
from fusion_nodes.tracks.core.readings import placed
from fusion_nodes.tracks.io.kitti import is_kitti, read_kitti
from fusion_nodes.tracks.io.table import read_tracks
from fusion_nodes.tracks.pipeline import TrackFuserPipeline
from fusion_nodes.tracks.tuning.passes import tune
from fusion_nodes.tracks.tuning.sightings import Truth

_NODE = "track_fuser"
_MOST_LISTS = 20_000


def run(options: argparse.Namespace, is_bag: bool) -> None:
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
    write_parameters(options.output, inputs, _NODE, given | found.values, found.values, found.notes)


def _truth(path: Path, strict: bool) -> Truth:
    skipped = Rejections()
    lists = (read_kitti if is_kitti(path) else read_tracks)(path, skipped, strict)
    truth = [(stamp, placed(tracks)) for stamp, tracks in lists]
    report_rejections(skipped)
    if not any(len(tracks) for _, tracks in truth):
        raise InputError(f"{path}: has no true positions")
    return truth


def _from_bag(
    options: argparse.Namespace, given: Mapping[str, Any]
) -> tuple[TrackFuserPipeline, list[Report]]:
    bag, node = open_bag(options, _NODE, given)
    pipeline, reports = node.runner.pipeline, list[Report]()
    assert isinstance(pipeline, TrackFuserPipeline)
    pipeline.fuser.watch = reports.append
    replay = Replay(bag, [node])
    replay.play(itertools.takewhile(lambda _: len(reports) < _MOST_LISTS, bag.raw(replay.topics)))
    report_rejections(node.runner.rejections, options.strict)
    report_damage(bag, options.strict)
    return pipeline, reports
