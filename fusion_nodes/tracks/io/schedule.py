"""Turn recorded lists of tracks into a fuser's steps."""

import array
import heapq
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.stamps import SECOND, format_stamp
from fusion_nodes.tracks.core.scans import Report
from fusion_nodes.tracks.core.tracks import Tracks
from fusion_nodes.tracks.io.table import VIEWPOINT

_JITTER = SECOND // 50
_ANOTHER_CLOCK = 600 * SECOND

Recording = Sequence[tuple[int, Tracks]]
"""One sensor's lists, by ascending stamp in nanoseconds."""


def check_clocks(recordings: Mapping[str, Recording]) -> None:
    """Refuse recordings that lie so far apart in time that they cannot share a clock."""
    spans = sorted((lists[0][0], lists[-1][0], name) for name, lists in recordings.items() if lists)
    for index, (start, _, name) in enumerate(spans[1:], start=1):
        _, end, other = max(spans[:index], key=lambda span: span[1])
        if start - end > _ANOTHER_CLOCK:
            raise InputError(
                f"{other} ends at {format_stamp(end)} s and {name} starts at "
                f"{format_stamp(start)} s, so their clocks differ; set {name}.time_offset"
            )


def steps_of(
    recordings: Mapping[str, Recording],
    assume_noise: Collection[str] = (),
    cameras: Mapping[str, Camera] | None = None,
) -> Iterator[tuple[int, list[Report]]]:
    """Yield each distinct stamp with its reports, holding only one step at a time.

    A table need have no row for an empty list, so a sensor that skips its turn is taken to have
    seen nothing then, unless its ids go on. `assume_noise` names the sensors whose format has no
    variances, and `cameras` those that give image boxes.
    """
    skips = skipped_turns(recordings)

    def sent(sensor: str) -> Iterator[Report]:
        options = {"assume_noise": sensor in assume_noise, "camera": (cameras or {}).get(sensor)}
        for report in _reports(sensor, recordings[sensor], options):
            yield report
            if (stamp := skips[sensor].get(report.stamp)) is not None:
                yield replace(report, stamp=stamp, tracks=Tracks.empty())

    reports = heapq.merge(*map(sent, recordings), key=attrgetter("stamp"))
    return ((stamp, list(own)) for stamp, own in itertools.groupby(reports, attrgetter("stamp")))


def skipped_turns(recordings: Mapping[str, Recording]) -> dict[str, dict[int, int]]:
    """Return, by sensor and by the stamp of the list before it, each empty list's stamp."""
    own = {name: np.fromiter((t for t, _ in each), np.int64) for name, each in recordings.items()}
    joined = np.concatenate([np.zeros(0, np.int64), *own.values()])
    stamps, counts = np.unique(joined, return_counts=True)
    shares = {name: bool((counts[stamps.searchsorted(own[name])] > 1).all()) for name in own}
    return {
        name: dict(_skipped(lists, own[name], stamps, shares[name]))
        for name, lists in recordings.items()
    }


def _reports(sensor: str, lists: Recording, options: Mapping[str, Any]) -> Iterator[Report]:
    """Give each list the sensor's last stated place, and its velocity if that ever changes."""
    stamps, places = array.array("q"), array.array("d")
    for stamp, tracks in lists:
        if (
            len(tracks)
            and "sensor_x" in tracks.readings
            and not np.isnan(tracks.readings["sensor_x"][0])
        ):
            stamps.append(stamp)
            places.extend(tracks.reading(name)[0] for name in VIEWPOINT)
    poses, twists = np.nan_to_num(np.reshape(places, (-1, 3))), None
    if np.diff(poses, axis=0).any():
        path = np.column_stack([poses[:, :2], np.unwrap(poses[:, 2])])
        twists = np.gradient(path, np.subtract(stamps, stamps[0]) / SECOND, axis=0)
    viewpoint, twist, row = None, None, 0
    for stamp, tracks in lists:
        if row < len(stamps) and stamps[row] == stamp:
            viewpoint, twist = (
                Transform.planar(*poses[row]),
                None if twists is None else twists[row],
            )
            row += 1
        yield Report(sensor, stamp, tracks, twist=twist, viewpoint=viewpoint, **options)


def _skipped(
    lists: Recording, own: IntArray, everyone: IntArray, shares_times: bool
) -> Iterator[tuple[int, int]]:
    """Yield a list's stamp, and the one of `everyone` at which an empty list was to follow.

    A single list tells no rate, unless it shares its time with another sensor.
    """
    if not len(own) or len(everyone) < 2 or (len(own) == 1 and not shares_times):
        return
    period = int(np.median(np.diff(own if len(own) > 1 else everyone)))
    gaps = np.diff(own, append=max(everyone[-1], own[-1]) + period)
    for index in np.flatnonzero(gaps > 1.5 * period).tolist():
        last, gap = int(own[index]), int(gaps[index])
        ids = [set(tracks.ids) - {""} for _, tracks in lists[index : index + 2]]
        if len(ids) < 2 or not ids[0] & ids[1]:
            first = np.searchsorted(
                everyone, last + period - shares_times * min(period // 10, _JITTER)
            )
            yield from ((last, t) for t in everyone[first : first + 1].tolist() if t < last + gap)
