"""Score an output, and each sensor alone: against the truth, or else against the output."""

import functools
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fusion_nodes.apps.convert.to_tables import PlannedTable, write_planned
from fusion_nodes.apps.report import alone
from fusion_nodes.apps.report.bag_feeds import once_each
from fusion_nodes.apps.report.content import ReportScene
from fusion_nodes.apps.report.feeds import Feed
from fusion_nodes.apps.report.score_files import POSES, TRACKS, read_rows, score_rows
from fusion_nodes.apps.report.score_parts import has_instances
from fusion_nodes.apps.report.setups import Setup
from fusion_nodes.files.spool import Spool
from fusion_nodes.files.table_batches import read_batches, read_head
from fusion_nodes.pose.instance_scores import score_instances
from fusion_nodes.pose.io.pose_table import read_pose_rows, read_poses
from fusion_nodes.pose.scores import MAX_DISPLACEMENT, score_pose_rows
from fusion_nodes.progress import progress
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracking.scoring import Outcomes, Rows, thinned
from fusion_nodes.tracks.io.kitti import is_kitti
from fusion_nodes.tracks.io.table import write_tracks


class Scorer:
    """Fills in a scene's scores, and keeps the `outcomes` of the output's rows."""

    def __init__(
        self, scene: ReportScene, output: Feed, inputs: Sequence[Feed], setup: Setup
    ) -> None:
        self._scene, self._output, self._inputs, self._setup = scene, output, inputs, setup
        self._kind, given = output.stream.kind, setup.given
        self._score_rows = functools.partial(
            score_rows, self._kind, cutoff=given.cutoff, ignore_beyond=given.ignore_beyond
        )
        self._score_poses = functools.partial(
            score_pose_rows, max_displacement=given.cutoff or MAX_DISPLACEMENT
        )
        self.outcomes = Spool[Outcomes]()

    def against_truth(self, truth: Feed) -> None:
        """The output is scored as `evaluate` scores it, from tables."""
        scene, watch, given = self._scene, self.outcomes.append, self._setup.given
        with tempfile.TemporaryDirectory() as folder:
            own = _table(self._output, Path(folder, "estimate.csv"))
            true = _table(truth, Path(folder, "truth.csv"))
            if self._kind != POSES:
                truths = Spool(self._rows(true, uncertain=False))
                named = read_head(true).has("track_id")
                both_named = named and read_head(own).has("track_id")
                scene.scores = self._score_rows(self._rows(own), truths, both_named, watch=watch)
                self._compare_rows(truths, named, is_output=False)
            elif given.targets or has_instances(own, true):
                rows = (read_pose_rows(path, Rejections(), False, False) for path in (own, true))
                scores = score_instances(next(rows), next(rows), given.targets, given.cutoff, watch)
                scene.scores = {"kind": "instances", **scores}
            else:
                poses = read_poses(true, Rejections())
                scores = self._score_poses(read_poses(own, Rejections()), poses, watch=watch)
                scene.scores = {"kind": POSES, **scores}
                self._compare_poses(poses)
        if truth.stream.bag:  # Truth in a bag does not say how many motions are free.
            scene.scores.pop("free_counts_right", None)

    def against_output(self) -> None:
        if self._kind == POSES:
            found = {(e.stamp, e.data.name): e.data.estimate for e in self._output}
            self._compare_poses({k: alone.pose_row(e) for k, e in found.items() if not e.reason})
        elif self._inputs and self._kind == TRACKS:
            self._compare_rows(Spool(alone.track_rows((e.stamp, e.data) for e in self._output)))
        elif self._inputs:
            self._compare_rows(Spool(alone.source_rows(entry.data for entry in self._output)))

    def _rows(self, table: Path, uncertain: bool = True) -> Iterator[Rows]:
        batches = read_batches(table, rejections=Rejections())
        return (read_rows(each, self._kind, uncertain) for each in batches)

    def _compare_rows(
        self, truths: Sequence[Rows], named: bool = False, is_output: bool = True
    ) -> None:
        for name, batches in self._each_alone():
            rows = Spool(batches)
            if self._kind == TRACKS and not any(len(each.values) for each in rows):
                self._scene.remarks.append(f"{name} gives no position alone, so it has no row.")
                continue
            has_ids = named and any(any(each.ids) for each in rows)
            # The output has every sensor's times, so this one's reports would count several times.
            own = thinned(truths, rows) if is_output else truths
            self._scene.alone[name] = self._score_rows(rows, own, has_ids)

    def _each_alone(self) -> Iterator[tuple[str, Iterator[Rows]]]:
        if self._kind == TRACKS:
            for feed in self._inputs:
                yield feed.stream.sensor or feed.stream.name, alone.lists_alone(feed, self._setup)
            return
        frame = self._output.stream.frame()
        for kind, sense in alone.SENSES.items():
            feeds = [feed for feed in self._inputs if feed.stream.kind == kind and len(feed)]
            if feeds and kind == "blobs" and self._setup.values.get("live_cameras"):
                self._scene.remarks.append("Cameras that TF places are not run alone.")
            elif feeds:
                yield sense, alone.source_rows(alone.scenes_alone(feeds, self._setup, frame))

    def _compare_poses(self, truths: Mapping[Any, Any]) -> None:
        parts = alone.poses_alone(self._inputs, self._setup) if self._setup.pipeline else ()
        for name, rows in parts:
            self._scene.alone[name] = {"kind": POSES, **self._score_poses(rows, truths)}


def _table(feed: Feed, path: Path) -> Path:
    """Return the stream's own table, or else write at `path` what `to-csv` would."""
    stream = feed.stream
    if stream.bag:
        records = progress(once_each(stream.bag.messages([stream.topic])), "scoring")
        write_planned(stream.bag, PlannedTable("", stream.kind, [stream.topic]), records, path)
    elif stream.table and not is_kitti(stream.table):
        return stream.table
    else:
        write_tracks(path, ((entry.stamp, entry.data) for entry in feed))
    return path
