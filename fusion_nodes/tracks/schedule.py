"""Turn recorded lists of tracks into a fuser's steps."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.tracks.sensor import Report
from fusion_nodes.tracks.tracks import Tracks

Recording = Sequence[tuple[int, Tracks]]
"""One sensor's lists, by ascending stamp in nanoseconds."""


def steps_of(
    recordings: Mapping[str, Recording], assume_noise: Collection[str] = ()
) -> list[tuple[int, list[Report]]]:
    """Return each distinct stamp with its reports.

    A table has no row for an empty list, so a sensor that skips its turn is taken to have seen
    nothing then. `assume_noise` names the sensors whose format has no variances.
    """
    stamps = np.unique(np.array([t for lists in recordings.values() for t, _ in lists], np.int64))
    steps: dict[int, list[Report]] = {stamp: [] for stamp in stamps.tolist()}
    for sensor, lists in recordings.items():
        for stamp, tracks in lists:
            steps[stamp].append(Report(sensor, stamp, tracks, assume_noise=sensor in assume_noise))
    shared = {stamp for stamp, reports in steps.items() if len(reports) > 1}
    for sensor, lists in recordings.items():
        own = [stamp for stamp, _ in lists]
        for stamp in _skipped(np.array(own, np.int64), stamps, shared.issuperset(own)).tolist():
            steps[stamp].append(Report(sensor, stamp, Tracks.empty()))
    return list(steps.items())


def _skipped(own: IntArray, everyone: IntArray, shares_times: bool) -> IntArray:
    """Return those of all stamps at which a sensor's next list would have been due.

    A single list tells no rate, unless it shares its time with another sensor.
    """
    if not len(own) or len(everyone) < 2:
        return own[:0]
    if len(own) == 1 and not shares_times:
        return own[:0]
    period = int(np.median(np.diff(own if len(own) > 1 else everyone)))
    gaps = np.diff(own, append=max(everyone[-1], own[-1]) + period)
    due: list[int] = []
    long = gaps > 1.5 * period
    for last, gap in zip(own[long].tolist(), gaps[long].tolist(), strict=True):
        first = np.searchsorted(everyone, last + period - period // 10)
        due += [stamp for stamp in everyone[first : first + 1].tolist() if stamp < last + gap]
    return np.array(due, dtype=np.int64)
