"""`fusion-nodes estimate-pose`: turn a table of pairings into a table of poses."""

import argparse
import dataclasses
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

from fusion_nodes.cli.options import (
    add_parameter_flags,
    add_strict_flag,
    check_output_and_health,
    note,
    parameters_from_flags,
    progress,
    report_rejections,
)
from fusion_nodes.files.model_file import read_models
from fusion_nodes.files.output import write_text
from fusion_nodes.files.pairing_table import read_pairings
from fusion_nodes.files.pose_table import write_poses
from fusion_nodes.pose.health import HealthReport, PairingHealth
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.patches import View
from fusion_nodes.pose.result import PoseEstimate
from fusion_nodes.pose.tracker import PoseTracker
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import format_stamp


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pairings", help="table with one row for each pairing")
    parser.add_argument("-o", "--output", required=True, help="table of poses to write")
    parser.add_argument("--model", help="model file: named patches, symmetries, prior knowledge")
    parser.add_argument("--health", help="JSON file to write: how honest the covariances are")
    add_strict_flag(parser)
    add_parameter_flags(parser, PoseParameters)


def run(args: argparse.Namespace) -> None:
    parameters = parameters_from_flags(args, PoseParameters)
    model_path = resolve_path(args.model) if args.model else None
    inputs = [args.pairings, model_path]
    check_output_and_health(args.output, args.health, inputs)
    tracker = PoseTracker(parameters, read_models(model_path) if model_path else {})
    rejections = Rejections()
    views = read_pairings(args.pairings, rejections, args.strict, parameters, tracker.models)
    report_rejections(rejections)

    health, remarks = PairingHealth(parameters, window=len(views) + 1), Rejections()

    def noted() -> Iterator[tuple[int, str, PoseEstimate]]:
        for stamp, name, estimate in _estimates(tracker, views):
            health.add(estimate)
            where = f"time {format_stamp(stamp)}" + (f", object {name}" if name else "")
            if estimate.reason:
                remarks.add(args.pairings, f"no pose: {estimate.reason}", detail=where)
            for warning in estimate.warnings:
                remarks.add(args.pairings, warning, detail=where)
            yield stamp, name, estimate

    write_poses(args.output, noted(), inputs)
    report_rejections(remarks)
    report = health.report()
    if args.health:
        write_text(args.health, _health_json(Path(args.pairings).stem, report), inputs)
    if args.health or (report.alarming and report.correction):
        note(f"{args.pairings}: {report}")


def _estimates(tracker: PoseTracker, views: list[View]) -> Iterator[tuple[int, str, PoseEstimate]]:
    def whole(view: View) -> tuple[int, str]:
        return view.stamp, tracker.identify(view.object)[0]

    ordered = progress(sorted(views, key=whole), "poses", len(views))
    for (stamp, name), group in itertools.groupby(ordered, key=whole):
        yield stamp, name, tracker.update(list(group))


def _health_json(sensor: str, report: HealthReport) -> str:
    content = {"summary": str(report), "alarm": report.alarming, **dataclasses.asdict(report)}
    for part, each in report.honesty.items():
        if each is not None:
            content["honesty"][part]["verdict"] = each.verdict
    return json.dumps({"sensors": {sensor: content}}, indent=2) + "\n"
