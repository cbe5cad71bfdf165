"""`fusion-nodes tune` for a room: the localiser's parameters, and its rig, corrected."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fusion_nodes.apps.cli import localise
from fusion_nodes.apps.cli.bag_options import report_damage
from fusion_nodes.apps.cli.options import given_parameters, report_rejections
from fusion_nodes.apps.replay.player import Replay
from fusion_nodes.apps.table_driver import TableDriver
from fusion_nodes.apps.tune.common import open_bag, write_parameters
from fusion_nodes.audiovisual import SensorHealth
from fusion_nodes.audiovisual.pipeline import SOURCES_OUTPUT, AvLocaliserPipeline
from fusion_nodes.audiovisual.tuning import folded, tune
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output
from fusion_nodes.files.parameter_file import read_sections
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.files.table_batches import has_columns
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections, one_line

_NODE = AvLocaliserPipeline.node_name
_BLOBS, _DELAYS = ("camera",), ("mic_a", "mic_b")


def is_room(options: argparse.Namespace, is_bag: bool) -> bool:
    """Tell by the tables' columns; for a bag, by a rig, or by parameters for no fuser."""
    if not is_bag:
        return any(has_columns(path, _BLOBS, _DELAYS) for path in options.tables)
    sections = read_sections(options.params_file) if options.params_file else {}
    nodes = {key.rpartition("/")[2] for key in sections}
    return bool(options.rig) or (_NODE in nodes and "track_fuser" not in nodes)


def run(options: argparse.Namespace, is_bag: bool) -> None:
    if options.truth:
        raise InputError("--truth is for tracks; a room is tuned without it")
    given = given_parameters(options, _NODE)
    given |= {"rig": str(options.rig.resolve())} if options.rig else {}
    given |= {"reference_sensor": options.reference_sensor} if options.reference_sensor else {}
    rig_file = resolve_path(str(given["rig"])) if given.get("rig") else None
    if rig_file is None and (options.write_rig or not is_bag):
        raise InputError("no rig is named: give --rig, or the parameter rig in --params-file")
    inputs = [*options.tables, options.params_file, rig_file]
    check_output(options.output, inputs, is_own=None)
    if options.write_rig:
        check_output(options.write_rig, inputs, is_own=None)
        if options.write_rig.resolve() == options.output.resolve():
            raise InputError(f"{options.write_rig}: is also the output; choose another name")

    passes: list[Mapping[str, SensorHealth]] = []

    def play(more: Mapping[str, Any]) -> Mapping[str, SensorHealth]:
        pipeline = (_bag if is_bag else _tables)(options, given | dict(more), tell=not passes)
        passes.append(pipeline.health())
        return passes[-1]

    values, notes = tune(play)
    if not any(own.noise_scale or own.problems for own in passes[0].values()):
        raise InputError(
            f"{options.tables[0]}: no two sensors follow one source for long enough to tune on; "
            "have somebody walk and talk where they overlap"
        )
    given |= values
    if options.write_rig and rig_file:
        rig = read_rig(rig_file, need_sensors=False)
        rig, given = folded(rig, given, given.get("live_cameras", ()))
        write_rig(rig, options.write_rig, inputs, "\n".join(map(one_line, notes)))
        given["rig"] = str(options.write_rig.resolve())
    write_parameters(options.output, inputs, _NODE, given, values, notes)


def _tables(options: argparse.Namespace, given: dict[str, Any], tell: bool) -> AvLocaliserPipeline:
    driver, skipped = TableDriver(AvLocaliserPipeline, given, SOURCES_OUTPUT), Rejections()
    paths: list[Path] = options.tables
    delays = [path for path in paths if has_columns(path, _DELAYS)]
    blobs = [path for path in paths if path not in delays]
    streams = localise.table_streams(driver.pipeline, blobs, delays, skipped, options.strict)
    for _ in driver.play(localise.items_of(driver, streams), "tuning"):
        pass
    if tell:
        report_rejections(driver.rejections, options.strict)
        report_rejections(skipped)
    return driver.pipeline


def _bag(options: argparse.Namespace, given: dict[str, Any], tell: bool) -> AvLocaliserPipeline:
    bag, node = open_bag(options, _NODE, given)
    replay = Replay(bag, [node])
    replay.play(bag.raw(replay.topics))
    if tell:
        report_rejections(node.runner.rejections, options.strict)
        report_damage(bag, options.strict)
    assert isinstance(node.runner.pipeline, AvLocaliserPipeline)
    return node.runner.pipeline
