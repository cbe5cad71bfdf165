"""Estimates beside the truth, frame by frame: what the track and position scores share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.streams.stamps import SECOND

MAX_TIME_GAP = SECOND // 20
"""An estimate farther than this from a time of the truth never answers for it."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A table of estimates or of truth, in any order.

    `stamps` (n,) are integer nanoseconds and `ids` (n,) any labels. `values` are (n, 5) for
    ellipses and (n, 3) for positions, with `covariances` (n, k, k) where they are known.
    """

    stamps: IntArray | Sequence[int]
    ids: IntArray | Sequence[Any]
    values: Array
    covariances: Array | None = None


def rows_by_stamp(rows: Rows) -> tuple[IntArray, list[IntArray]]:
    """Return the distinct stamps, ascending, and the indices of the rows at each."""
    stamps = np.asarray(rows.stamps, dtype=np.int64)
    order = np.argsort(stamps, kind="stable")
    distinct, starts = np.unique(stamps[order], return_index=True)
    return distinct, np.split(order, starts[1:]) if len(order) else []


def paired_frames(estimate: Rows, truth: Rows) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield the indices of the estimate's and of the truth's rows at each time of the truth.

    The estimate's nearest frame answers, if it lies within half the truth's usual interval and
    within `MAX_TIME_GAP`; so a frame that is absent is not stood in for by its neighbour.
    """
    stamps, frames = rows_by_stamp(estimate)
    true_stamps, true_frames = rows_by_stamp(truth)
    nothing = np.zeros(0, dtype=int)
    if not len(stamps):
        yield from ((nothing, frame) for frame in true_frames)
        return
    reach = float(MAX_TIME_GAP)
    if len(true_stamps) > 1:
        reach = min(reach, float(np.median(np.diff(true_stamps))) / 2)
    after = np.minimum(np.searchsorted(stamps, true_stamps), len(stamps) - 1)
    before = np.maximum(after - 1, 0)
    gaps = np.abs(stamps[np.stack([before, after])] - true_stamps)
    nearest = np.where(gaps[0] <= gaps[1], before, after)
    # A microsecond of slack, for stamps that went through a float.
    close = gaps.min(axis=0) <= reach + 1000
    for index, is_close, frame in zip(nearest, close, true_frames, strict=True):
        yield frames[index] if is_close else nothing, frame


def assign_within(distances: Array, cutoff: float) -> tuple[IntArray, IntArray]:
    """Return the rows and columns that GOSPA (p = 2, α = 2) pairs: all closer than `cutoff`."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(np.minimum(distances, cutoff) ** 2)
    close = distances[rows, columns] < cutoff
    return rows[close], columns[close]


def count_id_switches(estimate: Rows, truth: Rows, pairs: IntArray) -> int:
    """Count how often a true object's estimate has another id than when it was last matched.

    `pairs` (n, 2) holds the indices of the estimate's and the truth's rows, in order of time.
    """
    last: dict[Any, Any] = {}
    switches = 0
    for row, true_row in pairs.tolist():
        name, true_name = estimate.ids[row], truth.ids[true_row]
        switches += bool(last.get(true_name, name) != name)
        last[true_name] = name
    return switches


def stacked_pairs(pairs: list[IntArray]) -> IntArray:
    """Join each frame's (n, 2) index pairs, of which there may be none."""
    return np.concatenate([np.zeros((0, 2), dtype=int), *pairs])


def share_inside(errors: Array, covariances: Array) -> float:
    """The share of errors (..., k) inside the 95% regions of their covariances."""
    limit = chi_square_quantile(0.95, errors.shape[-1])
    return float(np.mean(squared_mahalanobis(errors, covariances) <= limit))


def mean_or_none(values: Array) -> float | None:
    return float(np.mean(values)) if len(values) else None


def median_or_none(values: Array) -> float | None:
    return float(np.median(values)) if len(values) else None


def rms_or_none(values: Array) -> float | None:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else None
