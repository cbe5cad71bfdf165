"""Estimates beside the truth, frame by frame: what the track and position scores share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import (
    chi_square_quantile,
    confidence_axes,
    squared_mahalanobis,
)
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.identity_scores import IdentityScorer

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


class Matching(NamedTuple):
    """One entry for each true row, and for each judged estimate that has none; -1 is no row."""

    rows: IntArray
    true_rows: IntArray
    near: BoolArray
    """Whether the two lie within the cutoff."""
    present: IntArray
    """How many rows the truth has at that time."""


class Outcomes(NamedTuple):
    """What became of each true row and each estimate. A number that cannot be told is NaN.

    A pair that lies beyond the cutoff has an error, and is both `missed` and `false`.
    """

    stamps: IntArray
    ids: Array
    true_ids: Array
    errors: Array
    """Of the position, in metres."""
    bounds: Array
    """The longest semi-axis of the position's 95% region."""
    nees: Array
    outside: BoolArray
    """Whether the truth lies outside that region."""
    missed: BoolArray
    false: BoolArray
    present: IntArray
    """As in `Matching`; or 0 where the truth is taken to be whole at all times."""


Watcher = Callable[[Outcomes], object]
Distances = Callable[[Array, Array], Array]
Pair = Callable[[Array, IntArray, IntArray], tuple[IntArray, IntArray]]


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
    nearest, gaps = _nearest(stamps, true_stamps)
    for index, is_close, frame in zip(nearest, gaps <= reach + _SLACK, true_frames, strict=True):
        yield frames[index] if is_close else nothing, frame


def thinned(truths: Sequence[Rows], estimates: Iterable[Rows]) -> Iterator[Rows]:
    """Yield batches of truth with one frame for each of the estimate's, and all in its gaps."""
    times, stamps = (
        np.unique(np.concatenate([np.unique(own.stamps).astype(np.int64) for own in batches]))
        for batches in (truths, estimates)
    )
    if len(times) and len(stamps):
        in_gaps = times[_nearest(stamps, times)[1] > _REACH]
        times = np.union1d(times[_nearest(times, stamps)[0]], in_gaps)
    for batch in truths:
        own = np.asarray(batch.stamps, dtype=np.int64)
        yield batch.select(np.flatnonzero(_nearest(times, own)[1] == 0))


def _nearest(stamps: IntArray, times: IntArray) -> tuple[IntArray, IntArray]:
    """Return the index of the ascending `stamps` nearest to each of `times`, and the gap."""
    after = np.minimum(np.searchsorted(stamps, times), len(stamps) - 1)
    before = np.maximum(after - 1, 0)
    gaps = np.abs(stamps[np.stack([before, after])] - times)
    return np.where(gaps[0] <= gaps[1], before, after), gaps.min(axis=0)


def match(
    estimate: Rows,
    truth: Rows,
    identities: IdentityScorer,
    distances_of: Distances,
    pair_rest: Pair,
) -> Matching:
    """Match a stretch of a table to the truth, frame by frame, and tell `identities` of it.

    An estimate that is infinitely far from all truth is not judged. `pair_rest` gets a frame's
    distances and the rows and columns that no match within the cutoff took, and may pair them.
    """
    parts = [np.zeros((0, 4), dtype=int)]
    for rows, true_rows in paired_frames(estimate, truth):
        distances = distances_of(estimate.values[rows, None], truth.values[true_rows])
        judged = ~np.isinf(distances).all(axis=1)
        rows, distances = rows[judged], distances[judged]
        i, j = identities.add(estimate.ids_at(rows), truth.ids_at(true_rows), distances)
        partners, near = np.full(len(true_rows), -1), np.zeros(len(true_rows), dtype=int)
        partners[j], near[j] = rows[i], 1
        left = np.delete(np.arange(len(rows)), i)
        if len(left) and len(j) < len(true_rows):
            k, m = pair_rest(distances, left, np.flatnonzero(near == 0))
            partners[m], left = rows[k], np.setdiff1d(left, k)
        frame = np.full((len(true_rows) + len(left), 4), [-1, -1, 0, len(true_rows)])
        frame[: len(true_rows), :3] = np.column_stack([partners, true_rows, near])
        frame[len(true_rows) :, 0] = rows[left]
        parts.append(frame)
    rows, true_rows, near, present = np.concatenate(parts).T
    return Matching(rows, true_rows, near > 0, present)


def outcomes_of(estimate: Rows, truth: Rows, matching: Matching, size: int) -> Outcomes:
    """Measure the errors in the first `size` values, which are the position."""
    rows, true_rows, near, present = matching
    has_estimate, has_truth = rows >= 0, true_rows >= 0
    stamps, both = np.zeros(len(rows), dtype=np.int64), has_estimate & has_truth
    ids, true_ids = np.full((2, len(rows)), "", dtype=object)
    for table, index, given, names in (
        (truth, true_rows, has_truth, true_ids),
        (estimate, rows, has_estimate, ids),
    ):
        stamps[given] = np.asarray(table.stamps, dtype=np.int64)[index[given]]
        names[given] = np.asarray(table.ids, dtype=object)[index[given]]
    offsets = estimate.values[rows[both], :size] - truth.values[true_rows[both], :size]
    errors, bounds, nees = np.full((3, len(rows)), np.nan)
    errors[both] = np.linalg.norm(offsets, axis=1)
    if estimate.covariances is not None and len(offsets):
        covariances = estimate.covariances[rows[both], :size, :size]
        bounds[both] = confidence_axes(covariances)[0][:, -1]
        nees[both] = squared_mahalanobis(offsets, covariances)
    outside = nees > chi_square_quantile(0.95, size)
    missed, false = has_truth & ~near, has_estimate & ~near
    return Outcomes(stamps, ids, true_ids, errors, bounds, nees, outside, missed, false, present)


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
