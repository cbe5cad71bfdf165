"""Where an output failed: its errors over time, misses, false rows and worst moments."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking.scoring import MAX_TIME_GAP, Outcomes

MAX_ERRORS = 20_000
MISSED, FALSE, ERROR = "missed", "false", "error"
REACH = np.array([[-MAX_TIME_GAP], [MAX_TIME_GAP + 1]])
"""Added to stamps (n,), the limits (2, n) of the times that count as the same."""

_MAX_COUNTS = 2_000
_WORST = {(ERROR, True): 2, (ERROR, False): 4, (MISSED, False): 3, (FALSE, False): 3}
"""How many moments are listed, by their `fault` and `is_false`."""
_PERIODS = 5
"""An object's error is listed once at most in each of so many parts of the run."""


class Dot(NamedTuple):
    """One estimate's error and the reach of its 95% region, in metres."""

    stamp: int
    id: str
    error: float
    bound: float
    outside: bool


class Moment(NamedTuple):
    """An object's `ERROR`, in metres; or how many frames it was `MISSED` or `FALSE` in."""

    fault: str
    stamp: int
    id: str
    size: float
    is_false: bool = False
    """Whether an error lies beyond the cutoff."""


@dataclass
class Failures:
    dots: list[Dot] = field(default_factory=list)
    total: int = 0
    """How many errors there were before thinning."""
    counts: dict[str, list[Moment]] = field(default_factory=dict)
    """Of `MISSED` and `FALSE`: the frames that have some, with their number and one's id."""
    worst: list[Moment] = field(default_factory=list)


def failures_of(outcomes: Sequence[Outcomes]) -> Failures:
    """Reduce a run's outcomes, which are read several times, to what a page can hold."""
    total = sum(int(np.isfinite(each.errors).sum()) for each in outcomes)
    every = 1 if total <= MAX_ERRORS else math.ceil(3 * total / MAX_ERRORS)
    failures = Failures(list(_dots(outcomes, every)), total, {MISSED: [], FALSE: []})
    worst: dict[str, dict[object, Moment]] = {fault: {} for fault, _ in _WORST}
    times = [dot.stamp for dot in failures.dots] or [0]
    start, period = min(times), (max(times) - min(times)) // _PERIODS + 1
    for each in _judged(outcomes):
        for row in np.flatnonzero(np.isfinite(each.errors)).tolist():
            stamp, name, error = int(each.stamps[row]), each.ids[row], float(each.errors[row])
            key = name, (stamp - start) // period, each.false[row]
            if key not in worst[ERROR] or error > worst[ERROR][key].size:
                worst[ERROR][key] = Moment(ERROR, stamp, name, error, each.false[row])
        for fault, rows, ids in (
            (MISSED, each.missed, each.true_ids),
            (FALSE, each.false, each.ids),
        ):
            stamps, ids = each.stamps[rows], ids[rows]
            for stamp, first, count in zip(*np.unique(stamps, True, False, True), strict=True):
                failures.counts[fault].append(Moment(fault, int(stamp), ids[first], int(count)))
            for stamp, name in zip(stamps.tolist(), ids, strict=True):
                before = worst[fault].get(name, Moment(fault, stamp, name, 0))
                worst[fault][name] = before._replace(size=before.size + 1)
    for fault, moments in failures.counts.items():
        sizes = np.array([moment.size for moment in moments])
        kept = extremes([sizes], math.ceil(len(sizes) / _MAX_COUNTS))
        failures.counts[fault] = [moments[row] for row in kept]
    for (fault, is_false), limit in _WORST.items():
        alike = (moment for moment in worst[fault].values() if moment.is_false == is_false)
        listed = list[Moment]()
        for moment in sorted(alike, key=lambda moment: -moment.size):
            near = (o.id == moment.id and abs(o.stamp - moment.stamp) < period / 2 for o in listed)
            listed += [moment] * (len(listed) < limit and not any(near))
        failures.worst += listed
    return failures


def verdicts_near(outcomes: Sequence[Outcomes], stamps: Sequence[int]) -> Callable[..., dict]:
    """Return a look-up, by stamp, id and whether it is the truth, of a row's error and fault."""
    known: dict[tuple[int, str, bool], dict[str, object]] = {}
    for each in _judged(outcomes):
        first, after = np.searchsorted(stamps, each.stamps + REACH)
        for row in np.flatnonzero(after > first).tolist():
            stamp, error = int(each.stamps[row]), float(each.errors[row])
            verdict: dict[str, object] = {ERROR: round(error, 6)} if math.isfinite(error) else {}
            if each.missed[row]:
                known[stamp, each.true_ids[row], True] = {"fault": MISSED}
            if each.false[row] or verdict:
                known[stamp, each.ids[row], False] = verdict | (
                    {"fault": FALSE} if each.false[row] else {}
                )
    return lambda *key: known.get(key, {})


def extremes(columns: Iterable[Array], every: int) -> IntArray:
    """Return the rows that hold a column's largest value among `every` neighbours."""
    kept = []
    for column in columns:
        padded = np.append(
            np.nan_to_num(column, nan=-np.inf), [-np.inf] * (-len(column) % (every or 1))
        )
        groups = padded.reshape(-1, every or 1)
        kept.append(groups.argmax(axis=1) + np.arange(len(groups)) * every)
    return np.unique(np.concatenate(kept))


def _judged(outcomes: Sequence[Outcomes]) -> Iterator[Outcomes]:
    """As in the scores, an estimate is false only at times when the truth has everybody."""
    everybody = max((each.present.max(initial=0) for each in outcomes), default=0)
    return (each._replace(false=each.false & (each.present == everybody)) for each in outcomes)


def _dots(outcomes: Sequence[Outcomes], every: int) -> Iterator[Dot]:
    """Of `every` errors, keep the largest, the least, and the largest outside its region."""
    for each in outcomes:
        rows = np.flatnonzero(np.isfinite(each.errors))
        errors = each.errors[rows]
        rows = rows[extremes([errors, -errors, errors * each.outside[rows]], every)]
        columns = each.stamps, each.ids, each.errors, each.bounds, each.outside
        yield from map(Dot, *(column[rows].tolist() for column in columns))
