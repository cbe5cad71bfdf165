"""A scene's scores, as `evaluate` gives them, and its position error at each time."""

import math
from pathlib import Path

import numpy as np

from fusion_nodes.apps.convert.to_tables import PlannedTable, write_planned
from fusion_nodes.apps.report.content import ReportScene
from fusion_nodes.apps.report.playback import MAX_ERRORS
from fusion_nodes.apps.report.run import Stream, once_each
from fusion_nodes.apps.report.score_files import POSES, TRACKS, read_rows, score_files
from fusion_nodes.files.table_batches import read_batches
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import (
    chi_square_quantile,
    confidence_axes,
    squared_mahalanobis,
)
from fusion_nodes.pose.io.pose_table import read_poses
from fusion_nodes.pose.scores import counterparts, error_in_fixed_directions
from fusion_nodes.progress import progress
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracking.scoring import Rows, paired_frames, stacked_pairs, stretches
from fusion_nodes.tracks.scores import GOSPA_CUTOFF

_Error = tuple[int, float, float, bool]


def add_accuracy(scene: ReportScene, output: Stream, truth: Stream, scratch: Path) -> None:
    own, true = output.frame(), truth.frame()
    if own and true and own != true:
        scene.unscored = f"The truth is in frame '{true}', not in '{own}', so it is not scored."
        return
    estimate_table = _table(output, scratch / "estimate.csv")
    truth_table = _table(truth, scratch / "truth.csv")
    scene.scores = score_files(estimate_table, truth_table)
    kind = scene.scores.pop("kind")
    if kind == POSES:
        if truth.table is None:  # Truth in a bag does not say how many motions are free.
            del scene.scores["free_counts_right"]
        scene.errors = _pose_errors(estimate_table, truth_table)
    else:
        scene.errors = _position_errors(estimate_table, truth_table, kind)


def _table(stream: Stream, path: Path) -> Path:
    if stream.table is None:
        plan = PlannedTable(stream.name, stream.kind, [stream.topic])
        write_planned(
            stream.bag, plan, progress(once_each(stream.bag.messages(plan.topics)), "scoring"), path
        )
    return stream.table or path


def _position_errors(estimate_table: Path, truth_table: Path, kind: str) -> list[_Error]:
    estimates = (read_rows(table, kind) for table in read_batches(estimate_table))
    truths = (read_rows(table, kind, uncertain=False) for table in read_batches(truth_table))
    parts = [_errors_in(*stretch, kind) for stretch in stretches(estimates, truths)]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    every = math.ceil(sum(len(part[0]) for part in parts) / MAX_ERRORS) or 1
    return list(zip(*(column[::every].tolist() for column in columns), strict=True))


def _errors_in(estimate: Rows, truth: Rows, kind: str) -> tuple[Array, ...]:
    size, cutoff = (2, GOSPA_CUTOFF) if kind == TRACKS else (3, np.inf)
    pairs = []
    for rows, true_rows in paired_frames(estimate, truth):
        offsets = estimate.values[rows, None, :size] - truth.values[true_rows, :size]
        i, j = assign_within(np.linalg.norm(offsets, axis=2), cutoff)
        pairs.append(np.c_[rows[i], true_rows[j]])
    rows, true_rows = stacked_pairs(pairs).T
    errors = estimate.values[rows, :size] - truth.values[true_rows, :size]
    bounds, inside = np.zeros(len(rows)), np.zeros(len(rows), dtype=bool)
    if estimate.covariances is not None and len(rows):
        covariances = estimate.covariances[rows, :size, :size]
        bounds = confidence_axes(covariances)[0][:, -1]
        inside = squared_mahalanobis(errors, covariances) <= chi_square_quantile(0.95, size)
    return np.asarray(estimate.stamps)[rows], np.linalg.norm(errors, axis=1), bounds, inside


def _pose_errors(estimate_table: Path, truth_table: Path) -> list[_Error]:
    estimates, truths = read_poses(estimate_table), read_poses(truth_table)
    errors = []
    for key, answer in counterparts(truths, estimates).items():
        row = estimates[answer]
        error = error_in_fixed_directions(row, truths[key].scene_from_model)
        bound = 0.0
        if row.usable_covariance is not None and row.free == (0, 0):
            bound = float(confidence_axes(row.usable_covariance[:3, :3])[0][-1])
        errors.append((answer[0], error.displacement, bound, error.inside_bound))
    return errors
