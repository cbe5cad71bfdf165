"""Scores of a table of estimates against a table of truth, of whichever kind they are."""

import dataclasses
import math
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.scores import FOUND_RADIUS, score_position_stretches
from fusion_nodes.files.table_batches import read_batches
from fusion_nodes.files.tables import Table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import FAULT_REASONS, UNUSED_VARIANCE, checked_covariances
from fusion_nodes.pose.scores import MAX_DISPLACEMENT, score_poses
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracking.scoring import Rows, Watcher, stretches
from fusion_nodes.tracks.scores import GOSPA_CUTOFF, score_stretches

TRACKS, POSITIONS, POSES = "tracks", "positions", "poses"
MAX_ROWS_PER_TIME = 5000

_AXES = ("length", "width")


def kind_of(table: Table) -> str:
    """Tell from its columns whether a table holds tracks, positions or poses."""
    if any(table.has(name) for name in ("qx", "qy", "qz", "qw")):
        return POSES
    if any(table.has(name) or table.has(f"half_{name}") for name in _AXES):
        return TRACKS
    if table.has("x", "y", "z"):
        return POSITIONS
    if table.has("x", "y"):
        return TRACKS
    raise table.error(
        "is no table of tracks (x, y), positions (x, y, z) or poses (x, y, z, qx, qy, qz, qw)"
    )


def score_files(
    estimate_path: Path | str,
    truth_path: Path | str,
    rejections: Rejections | None = None,
    strict: bool = False,
    *,
    cutoff: float | None = None,
    pairings: Path | None = None,
    ignore_beyond: float = math.inf,
) -> dict[str, Any]:
    """Return the tables' `kind` and scores, ready for JSON.

    `cutoff` is the distance in metres within which an estimate counts as right; each kind has a
    default. With `pairings`, poses are scored by how far they displace those patches. Tracks
    over `ignore_beyond` metres from all truth are not judged.
    """
    tables = [
        read_batches(path, ["time"], rejections, strict) for path in (estimate_path, truth_path)
    ]
    estimate, truth = map(next, tables)
    kind, true_kind = kind_of(estimate), kind_of(truth)
    if kind != true_kind and (kind, true_kind) != (TRACKS, POSITIONS):
        raise truth.error(f"holds {true_kind}, but {estimate.path} holds {kind}")
    if not len(truth):
        raise truth.error("has no rows to score against")
    if kind == POSES:
        limit = cutoff or MAX_DISPLACEMENT
        poses = score_poses(estimate.path, truth.path, pairings, limit, rejections, strict)
        return {"kind": kind, **poses}
    rows = (read_rows(table, kind) for table in chain([estimate], tables[0]))
    true_rows = (read_rows(table, kind, uncertain=False) for table in chain([truth], tables[1]))
    named = estimate.has("track_id") and truth.has("track_id")
    return score_rows(kind, rows, true_rows, named, cutoff, ignore_beyond)


def score_rows(
    kind: str,
    estimates: Iterable[Rows],
    truths: Iterable[Rows],
    named: bool,
    cutoff: float | None = None,
    ignore_beyond: float = math.inf,
    watch: Watcher | None = None,
) -> dict[str, Any]:
    """Score batches of tracks or positions; their ids too, if both sides are `named`."""
    both = stretches(estimates, truths)
    scores = dataclasses.asdict(
        score_stretches(both, cutoff or GOSPA_CUTOFF, ignore_beyond, watch)
        if kind == TRACKS
        else score_position_stretches(both, cutoff or FOUND_RADIUS, watch)
    )
    if not named:
        scores |= dict.fromkeys(("id_switches", "idf1", "hota", "hota_association"))
    return {"kind": kind, **scores}


def read_rows(table: Table, kind: str, uncertain: bool = True) -> Rows:
    """Return the usable rows of tracks or positions; if `uncertain`, with any covariances."""
    stamps, ids = table.times(), np.array(table.text("track_id", ""), dtype=object)
    if kind == TRACKS:
        axes = [name if _is_full_size(table, name) else f"half_{name}" for name in _AXES]
        names = ["x", "y", "yaw", *axes]
        if any(map(table.has, axes)):  # Else its rows are points.
            table.require(*names)
        sizes = table.vectors(axes, math.nan)
        table.reject((sizes < 0).any(axis=1), "a size is negative")
        values = np.column_stack([table.vectors(["x", "y"]), table.angles("yaw", math.nan), sizes])
        # This is how `fuse-tracks` writes a track whose shape no sensor gave.
        values[~sizes.any(axis=1) & (table.variances(axes[0]) >= UNUSED_VARIANCE), 2:] = math.nan
    else:
        names = ["x", "y", "z"]
        values = table.vectors(names)
    scale = np.array([0.5 if name in _AXES else 1.0 for name in names])
    covariances = None
    if uncertain and table.has_variances("x", "y"):
        covariances = _read_covariances(table, names) * np.outer(scale, scale)
    rows = table.rows()
    if len(rows) and np.unique(stamps[rows], return_counts=True)[1].max() > MAX_ROWS_PER_TIME:
        raise table.error(f"has more than {MAX_ROWS_PER_TIME} rows at one time")
    kept = None if covariances is None else covariances[rows]
    return Rows(stamps[rows], ids[rows], values[rows] * scale, kept)


def _is_full_size(table: Table, axis: str) -> bool:
    return table.has(axis) and not table.has(f"half_{axis}")


def _read_covariances(table: Table, names: list[str]) -> Array:
    """Return the covariances (n, k, k), in which a variance that is not given says "unused"."""
    matrices = table.covariances(names)
    variances = np.einsum("nii->ni", matrices)
    variances[np.isnan(variances)] = UNUSED_VARIANCE
    checked, faults = checked_covariances(matrices)
    table.reject_faults(faults, FAULT_REASONS)
    return checked
