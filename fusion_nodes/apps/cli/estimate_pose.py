"""`fusion-nodes estimate-pose`: turn a table of pairings into a table of poses."""

import argparse
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fusion_nodes.apps.cli.options import (
    add_parameter_flags,
    add_params_file_flag,
    add_strict_flag,
    check_output_and_health,
    given_parameters,
    note,
)
from fusion_nodes.apps.table_driver import TableDriver
from fusion_nodes.files.calibration_file import read_calibration
from fusion_nodes.pose.core.health import HealthReport, PairingHealth
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import View
from fusion_nodes.pose.core.result import PoseEstimate
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.io.pairing_table import read_pairings
from fusion_nodes.pose.io.pose_table import write_poses
from fusion_nodes.pose.outputs import ESTIMATE_OUTPUT, health_status
from fusion_nodes.pose.pipeline import PoseEstimatorPipeline
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import format_stamp
from fusion_nodes.streams.timeline import Item


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pairings", help="table with one row for each pairing")
    parser.add_argument("-o", "--output", required=True, help="table of poses to write")
    parser.add_argument("--model", help="model file: named patches, symmetries, prior knowledge")
    parser.add_argument("--camera", help="ROS calibration file, for pairings with pixels")
    parser.add_argument("--frame", default="", help="the pairings' frame, for priors given in it")
    parser.add_argument("--health", help="JSON file to write: how honest the covariances are")
    add_params_file_flag(parser, "pose_estimator")
    add_strict_flag(parser)
    add_parameter_flags(parser, PoseParameters)


def run(args: argparse.Namespace) -> None:
    given = given_parameters(args, "pose_estimator", PoseParameters)
    if args.model:
        given["model"] = args.model
    driver = TableDriver(PoseEstimatorPipeline, given, ESTIMATE_OUTPUT)
    tracker, model = driver.pipeline.tracker, driver.pipeline.node.model
    parameters = tracker.parameters
    inputs = [args.pairings, args.params_file, args.camera, resolve_path(model) if model else None]
    check_output_and_health(args.output, args.health, inputs)
    rejections = Rejections()
    lens = read_calibration(args.camera) if args.camera else None
    views = read_pairings(args.pairings, rejections, args.strict, parameters, tracker.models, lens)
    driver.tell_refused(rejections)

    named = {tracker.identify(view.object)[1].prior_frame for view in views} - {""}
    for frame in sorted(named - {args.frame}):
        driver.remark(
            f"priors in the frame {frame!r} are left out; if the pairings are in it, give --frame"
        )
    sensor = Path(args.pairings).stem
    named_views = (dataclasses.replace(view, sensor=sensor) for view in views)
    items = _items(tracker, named_views, driver.time_offsets["pairings"], args.frame)

    health = PairingHealth(parameters, window=None)
    failures, remarks = Rejections(), Rejections()

    def noted() -> Iterator[tuple[int, str, PoseEstimate]]:
        for result in driver.play(items, "poses", bool(args.health)):
            stamp, name, estimate = result.stamp, result.data.name, result.data.estimate
            health.add(estimate)
            where = f"time {format_stamp(stamp)}" + (f", object {name}" if name else "")
            if estimate.reason:
                failures.add(args.pairings, f"no pose: {estimate.reason}", detail=where)
            for warning in estimate.warnings:
                remarks.add(args.pairings, warning, detail=where)
            yield stamp, name, estimate
        driver.tell_refused(driver.rejections, args.strict)

    write_poses(args.output, noted(), inputs)
    driver.tell_refused(failures)
    driver.remark(*remarks.lines())
    report = health.report()
    if args.health:
        whole_run = [health_status(sensor, report)]
        driver.write_health(args.health, _health(sensor, report), args.output, inputs, whole_run)
    if args.health or (report.alarming and report.correction):
        note(f"{args.pairings}: {report}")


def _items(
    tracker: PoseTracker, views: Iterable[View], time_offset: int, frame: str
) -> Iterator[Item]:
    """Yield one item for each time and whole object, with the views of its subcomponents."""

    def whole(view: View) -> str:
        return tracker.identify(view.object)[0]

    for stamp, together in itertools.groupby(views, key=lambda view: view.stamp):
        for name, group in itertools.groupby(sorted(together, key=whole), key=whole):
            # A table has no transforms, so its frame serves only priors that are given in it.
            known = frame if frame == tracker.identify(name)[1].prior_frame else ""
            yield Item("pairings", stamp + time_offset, list(group), known, name)


def _health(sensor: str, report: HealthReport) -> dict[str, Any]:
    content = {"summary": str(report), "alarm": report.alarming, **dataclasses.asdict(report)}
    for part, each in report.honesty.items():
        if each is not None:
            content["honesty"][part]["verdict"] = each.verdict
    return {"sensors": {sensor: content}}
