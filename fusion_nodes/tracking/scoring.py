"""Estimates beside the truth, frame by frame: what the track and position scores share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.streams.stamps import SECOND

MAX_TIME_GAP = SECOND // 20
"""An estimate farther than this from a time of the truth never answers for it."""
_SLACK = 1000
"""Nanoseconds, for stamps that went through a float."""
_REACH = MAX_TIME_GAP + _SLACK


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

    def ids_at(self, rows: IntArray) -> list[Any]:
        return [self.ids[row] for row in rows.tolist()]

    def select(self, rows: IntArray) -> "Rows":
        stamps, ids = np.asarray(self.stamps)[rows], np.array(self.ids_at(rows), dtype=object)
        covariances = None if self.covariances is None else self.covariances[rows]
        return Rows(stamps, ids, self.values[rows], covariances)


def joined_rows(parts: Sequence[Rows]) -> Rows:
    """Return one or more parts of a table as one."""
    spreads = [part.covariances for part in parts if part.covariances is not None]
    return Rows(
        np.concatenate([np.asarray(part.stamps, dtype=np.int64) for part in parts]),
        np.concatenate([np.asarray(part.ids, dtype=object) for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate(spreads) if spreads else None,
    )


def stretches(estimates: Iterable[Rows], truths: Iterable[Rows]) -> Iterator[tuple[Rows, Rows]]:
    """Yield each batch of the truth with the estimates that could answer for it.

    Both come as one or more batches, in order of time. Estimates far from all truth are let go.
    """
    batches = iter(estimates)
    ahead: Rows | None = next(batches)
    assert ahead is not None
    last = ahead.select(np.zeros(0, dtype=int))
    for truth in truths:
        times = np.unique(np.asarray(truth.stamps, dtype=np.int64))
        if not len(times):
            continue
        parts = [_near(last, times)]
        while ahead is not None:
            parts.append(_near(ahead, times))
            if np.max(ahead.stamps, initial=times[0]) > times[-1] + _REACH:
                break
            ahead = next(batches, None)
        yield joined_rows(parts), truth
        # What lies just before the next batch's first time may answer for that too.
        passed = joined_rows(parts if ahead is None else parts[:-1])
        last = passed.select(np.flatnonzero(np.asarray(passed.stamps) >= times[-1] - _REACH))
    for _ in batches:
        pass  # The rest may hold faults to count.


def _near(rows: Rows, times: IntArray) -> Rows:
    stamps = np.asarray(rows.stamps, dtype=np.int64)
    first, after = np.searchsorted(times, [stamps - _REACH, stamps + _REACH + 1])
    return rows.select(np.flatnonzero(after > first))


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
    close = gaps.min(axis=0) <= reach + _SLACK
    for index, is_close, frame in zip(nearest, close, true_frames, strict=True):
        yield frames[index] if is_close else nothing, frame


def count_id_switches(
    estimate: Rows, truth: Rows, pairs: IntArray, last: dict[Any, Any] | None = None
) -> int:
    """Count how often a true object's estimate has another id than when it was last matched.

    `pairs` (n, 2) holds the indices of the estimate's and the truth's rows, in order of time.
    `last` is kept up to date with those ids, from one stretch of a long table to the next.
    """
    last = {} if last is None else last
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
