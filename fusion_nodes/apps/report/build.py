"""Put a report together from bags and tables."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fusion_nodes.apps.report.accuracy import Scorer
from fusion_nodes.apps.report.bag_feeds import BagFeeds
from fusion_nodes.apps.report.content import INPUT, OUTPUT, TRUTH, WITHHELD, Report, ReportScene
from fusion_nodes.apps.report.failures import failures_of
from fusion_nodes.apps.report.feeds import Feed
from fusion_nodes.apps.report.records import read_health
from fusion_nodes.apps.report.run import Run, Stream
from fusion_nodes.apps.report.scenes import SceneDrawer
from fusion_nodes.apps.report.setups import Given, Setup
from fusion_nodes.apps.report.table_feeds import read_table_feed
from fusion_nodes.apps.report.timeline import lanes_of, shares_of
from fusion_nodes.errors import InputError
from fusion_nodes.files.replacing import without_folders
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.matcher.search import Target
from fusion_nodes.streams.rejections import Refusal, Rejections
from fusion_nodes.streams.stamps import format_stamp

_BAG_SUFFIXES = (".db3", ".mcap", ".zstd", ".bag", ".yaml")
_TITLES = {"tracks": "Tracks", "positions": "Sources", "poses": "Poses"}


def build_report(
    sources: Sequence[Path],
    truths: Sequence[Path] = (),
    given: Given | None = None,
    health: Sequence[Path] = (),
    msg_paths: Sequence[Path] = (),
) -> Report:
    """Return one scene for each output among the `sources`, which are bags or tables."""
    report = Report("Fusion report: " + ", ".join(path.resolve().name for path in sources))
    run, given = Run(commands=[read_health(path) for path in health]), given or Given()
    for path in truths:
        run.add_table(path, is_truth=True)
    for path in sources:
        if path.is_dir() or path.suffix.lower() in _BAG_SUFFIXES:
            run.add_bag(path, msg_paths)
        else:
            run.add_table(path)
    outputs = [stream for stream in run.streams if stream.role == OUTPUT]
    if not (outputs or run.nodes or run.warnings):
        remedy = "give the bag that `replay` wrote, or the table that a command wrote"
        raise InputError(f"{sources[0]}: holds no fused output; {remedy}")
    kinds = {output.kind for output in outputs}
    for index, stream in enumerate(run.streams):
        if (stream.role, stream.kind, kinds) == (TRUTH, "positions", {"tracks"}) and stream.table:
            run.streams[index] = replace(stream, kind="tracks")  # Points, as `evaluate` takes them.
        elif stream.table in truths and kinds and stream.kind not in kinds:
            cause = f"holds {stream.kind}, but the run gave {' and '.join(sorted(kinds))}"
            raise InputError(f"{stream.table}: {cause}")

    counted = set[Path | None]()
    for output in outputs:
        record = run.record_of(output)
        setup = Setup(output, record.parameters if record else None, given)
        feeds = _feeds(run, output, setup, counted)
        report.scenes.append(_scene(run, feeds, setup))
        if record is None or record.refused is None:
            report.unrecorded.append(output.name)
        if output.bag and output.kind == "poses":
            report.refused += [(output.node, each) for each in _without_pose(feeds[-1])]

    report.notes, report.records = run.warnings, [*run.nodes.values(), *run.commands]
    report.refused += [(own.name, each) for own in report.records for each in own.refused or ()]
    report.refused += [("report", each) for each in run.rejections.entries()]
    files = [*sources, *truths, *health, *msg_paths, given.rig, given.model]
    return _without_folders(report, list(filter(None, files)))


def _feeds(run: Run, output: Stream, setup: Setup, counted: set[Path | None]) -> list[Feed]:
    """Return the inputs, what was withheld, the truth, and last the output."""
    record, inputs = run.record_of(output), run.inputs_of(output)
    if output.kind == "positions" and not setup.pipeline:
        inputs = [stream for stream in inputs if stream.table]
    withheld = [s for s in run.streams if s.role == WITHHELD and s.node == output.node]
    streams = [
        *inputs,
        *withheld * (output.kind == "tracks"),
        *filter(None, [run.truth_of(output)]),
        output,
    ]
    feeds: dict[Stream, Feed] = {}
    for bag in dict.fromkeys(filter(None, (stream.bag for stream in streams))):
        own = [stream for stream in streams if stream.bag is bag]
        feeds |= {f.stream: f for f in BagFeeds(bag, output.frame(), setup, record).read(own)}
    for stream in (stream for stream in streams if stream.table):
        # A command's own count of its inputs' faults is the whole one.
        is_known = stream.role == INPUT and record is not None and record.refused is not None
        rejections = None if is_known or stream.table in counted else run.rejections
        feeds[stream] = read_table_feed(stream, setup, rejections)
        counted.add(stream.table)
    return [feeds[stream] for stream in streams]


def _scene(run: Run, feeds: list[Feed], setup: Setup) -> ReportScene:
    output, inputs = feeds[-1], [feed for feed in feeds if feed.stream.role == INPUT]
    stream, record = output.stream, run.record_of(output.stream)
    scene = ReportScene(f"{_TITLES[stream.kind]}: {stream.name}", stream.kind)
    scene.notes += [
        f"{f.stream.name} has nothing to draw." for f in feeds if not (len(f) or setup.lack)
    ]
    if setup.lack:
        scene.remarks.append(f"The sensors cannot be placed or run alone: {setup.lack}.")
    scorer, truth = Scorer(scene, output, inputs, setup), run.truth_of(stream)
    own, true = stream.frame(), truth.frame() if truth else ""
    if own and true and own != true:
        scene.unscored = f"The truth is in frame '{true}', not in '{own}', so it is not scored."
    elif truth and not len(feeds[-2]):
        scene.unscored = "The truth has no usable rows, so nothing is scored."
    elif truth:
        scorer.against_truth(feeds[-2])
    if not scene.scores:
        scorer.against_output()
    scene.failures = failures_of(scorer.outcomes)
    scene.shares, scene.lanes = shares_of(output), lanes_of(output, record)
    boxes = {name: _box(target) for name, target in setup.given.targets.items()}
    SceneDrawer(scene, feeds, setup, record, boxes).draw(scorer.outcomes, run.rejections)
    if record:
        record.start = scene.stamps[0] + (output.lag or 0)
    return scene


def _box(target: Target) -> Array:
    points = target.model_from_template.apply(target.template.surface.points)
    return np.array([points.min(axis=0), points.max(axis=0)])


def _without_pose(output: Feed) -> list[Refusal]:
    """A node publishes why it has no pose, where `estimate-pose` counts that as a refusal."""
    failed = Rejections()
    for stamp, name, (_, _, estimate, _), _ in output:
        if estimate.reason and len(estimate.verdicts):
            where = f"time {format_stamp(stamp)}" + (f", object {name}" if name else "")
            failed.add("pairings", f"no pose: {estimate.reason}", detail=where)
    return failed.entries()


def _without_folders(report: Report, paths: Sequence[Path]) -> Report:
    """Pages get passed on, so they name files, and not where they lay."""
    short = functools.partial(without_folders, paths=paths)
    report.notes = list(map(short, report.notes))
    for scene in report.scenes:
        scene.remarks = list(map(short, scene.remarks))
    report.refused = [
        (who, each._replace(source=short(each.source), reason=short(each.reason)))
        for who, each in report.refused
    ]
    return report
