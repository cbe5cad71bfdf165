"""What each sensor gives without the others, in the output's frame."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from fusion_nodes.apps.report.feeds import Entry, Feed
from fusion_nodes.apps.report.setups import Setup
from fusion_nodes.audiovisual import Scene
from fusion_nodes.audiovisual.pipeline import SOURCES_OUTPUT
from fusion_nodes.errors import InputError
from fusion_nodes.pose.core.patches import KIND_NAMES, View
from fusion_nodes.pose.core.result import PoseEstimate
from fusion_nodes.pose.core.screening import moved_scene
from fusion_nodes.pose.io.pose_table import PoseKey, PoseRow
from fusion_nodes.progress import progress
from fusion_nodes.ros.common import add_link, tf_message
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.timeline import Item
from fusion_nodes.tracking.scoring import Rows, joined_rows
from fusion_nodes.tracks import SensorParameters, Tracks
from fusion_nodes.tracks.core.scans import Scan, checked_scan
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, SIZE_UNKNOWN

SENSES = {"blobs": "cameras", "delays": "microphones"}

_BATCH = 200
"""Frames that are scored at once."""


def scan_of(entry: Entry, sensor: SensorParameters) -> Scan:
    """Return a list as the fuser takes it: checked, and corrected as its parameters say."""
    return checked_scan(entry.data, sensor, Rejections(), Rejections())


def lists_alone(feed: Feed, setup: Setup) -> Iterator[Rows]:
    """Yield the rows of a track sensor that have a position."""
    sensor = setup.track_sensor(feed.stream.sensor)

    def lists() -> Iterator[tuple[int, Tracks]]:
        for entry in progress(feed, f"{feed.stream.name} alone", len(feed)):
            try:
                scan = scan_of(entry, sensor)
            except InputError:
                continue
            yield entry.stamp, scan.tracks.select(scan.placed)

    return track_rows(lists())


def track_rows(lists: Iterable[tuple[int, Tracks]]) -> Iterator[Rows]:
    def rows(stamp: int, tracks: Tracks) -> Rows:
        unknown = tracks.flags[:, None] & (0, 0, AXIS_UNKNOWN, SIZE_UNKNOWN, SIZE_UNKNOWN)
        values = np.where(unknown, np.nan, tracks.mean[:, :5])
        values[~values[:, 3:].any(axis=1), 2:] = np.nan
        return Rows([stamp] * len(tracks), tracks.ids, values, tracks.covariance[:, :5, :5])

    return _batches(itertools.starmap(rows, lists), rows(0, Tracks.empty()))


def scenes_alone(feeds: Sequence[Feed], setup: Setup, frame: str) -> Iterator[Scene]:
    """Run the localiser again on these feeds only; in `frame`, if its rig moves in that."""
    results = list[Result]()
    rig_frame = setup.pipeline.localiser.rig.frame_id
    moves = frame not in ("", rig_frame)
    runner = setup.runner(results.append, fixed_frame=frame if moves else "")
    entries = heapq.merge(*feeds, key=attrgetter("stamp"))
    for stamp, group in itertools.groupby(progress(entries, "one sense"), attrgetter("stamp")):
        together = list(group)
        if moves:
            [link] = tf_message(
                plain_factory, stamp, frame, [(rig_frame, together[0].pose)]
            ).transforms
            add_link(runner.pipeline.transforms, link, static=False)
        runner.play([Item(e.part, stamp, e.data, key=str(n)) for n, e in enumerate(together)])
        yield from (result.data for result in results if result.output is SOURCES_OUTPUT)
        results.clear()


def source_rows(scenes: Iterable[Scene]) -> Iterator[Rows]:
    def rows(scene: Scene) -> Rows:
        sources = scene.estimates
        return Rows(
            [scene.stamp] * len(sources),
            [source.id for source in sources],
            np.reshape([source.position for source in sources], (-1, 3)),
            np.reshape([source.covariance for source in sources], (-1, 3, 3)),
        )

    return _batches(map(rows, scenes), rows(Scene(0)))


def poses_alone(
    feeds: Sequence[Feed], setup: Setup
) -> Iterator[tuple[str, dict[PoseKey, PoseRow]]]:
    """Estimate from each sensor's pairings; or, if there is one, from each kind of its patches.

    A pose that has rivals is left out, since which of them leads is chance.
    """

    def views() -> Iterator[View]:
        for entry in heapq.merge(*feeds, key=attrgetter("stamp")):
            pairings = moved_scene(entry.data.pairings, entry.pose)
            yield replace(entry.data, stamp=entry.stamp, pairings=pairings)

    def kinds_of(view: View) -> np.ndarray:
        return setup.pipeline.tracker.identify(view.object)[1].resolve(view.pairings).model.kinds

    sensors, kinds = set[str](), set[int]()
    for view in views():
        sensors.add(view.sensor)
        kinds.update(kinds_of(view).tolist())

    def of_sensor(name: str) -> Iterator[View]:
        return (view for view in views() if view.sensor == name)

    def of_kind(kind: int) -> Iterator[View]:
        return (replace(view, pairings=view.pairings[kinds_of(view) == kind]) for view in views())

    parts = {name: of_sensor(name) for name in sorted(sensors)}
    if len(parts) == 1:
        parts = {f"{name}s": of_kind(k) for k, name in enumerate(KIND_NAMES) if name and k in kinds}
    for name, own in parts.items() if len(parts) > 1 else ():
        tracker, rows = setup.runner().pipeline.tracker, {}
        for view in progress(own, f"{name} alone"):
            estimate = tracker.update(
                [view], use_priors=not tracker.identify(view.object)[1].prior_frame
            )
            if not (estimate.reason or estimate.rivals):
                rows[view.stamp, tracker.identify(view.object)[0]] = pose_row(estimate)
        yield name, rows


def pose_row(estimate: PoseEstimate) -> PoseRow:
    free = estimate.free_translations, estimate.free_rotations
    return PoseRow(estimate.pose, estimate.covariance, free, len(estimate.rivals), estimate.centre)


def _batches(frames: Iterator[Rows], empty: Rows) -> Iterator[Rows]:
    """Yield at least one batch."""
    yield joined_rows([empty, *itertools.islice(frames, _BATCH)])
    while batch := list(itertools.islice(frames, _BATCH)):
        yield joined_rows(batch)
