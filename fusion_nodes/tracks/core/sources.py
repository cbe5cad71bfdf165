"""Which measurements each track rests on, so that fusers can feed each other safely."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracking.masks import rows_where
from fusion_nodes.tracks.core.tracks import MAX_TRACKS, Contribution, Tracks

Sources = tuple[Contribution, ...]

MAX_SOURCES = 64
"""The most contributions that a track may name."""

_MAX_REMEMBERED = 10 * MAX_TRACKS


def _contributions(sensor: str, name: str | Sources, stamp: int) -> Sources:
    return name if isinstance(name, tuple) else (Contribution(sensor, name, stamp),)


class SourceTable(Sequence[Sources]):
    """The sources of fused tracks, put together only when someone reads them.

    `sensors` are sorted. `names` (n, s) holds each one's id for a track, or what it forwarded.
    `stamps` (n, s) says when, and `present` (n, s) which of them count.
    """

    def __init__(
        self, sensors: Sequence[str], names: Array, stamps: IntArray, present: BoolArray
    ) -> None:
        self._sensors, self._columns = sensors, (names, stamps, present)

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return SourceTable(self._sensors, *(each[index] for each in self._columns))
        return self._newest(*(each[index].tolist() for each in self._columns))

    def __iter__(self) -> Iterator[Sources]:
        return map(self._newest, *(each.tolist() for each in self._columns))

    def _newest(self, names: list[Any], stamps: list[int], present: list[bool]) -> Sources:
        """Return the newest contribution of each sensor behind a track, by sensor name."""
        entries = itertools.compress(zip(self._sensors, names, stamps, strict=True), present)
        if tuple not in map(type, names):
            return tuple(map(tuple.__new__, itertools.repeat(Contribution), entries))
        newest: dict[str, Contribution] = {}
        for entry in entries:
            for source in _contributions(*entry):
                if source.stamp >= newest.get(source.sensor, source).stamp:
                    newest[source.sensor] = source
        return tuple(sorted(newest.values())[:MAX_SOURCES])


def names_of(tracks: Tracks) -> Array:
    """Return each track's id, or the contributions that it brought along."""
    if tracks.sources is None:
        return tracks.ids
    names = tracks.ids.copy()
    for row, sources in enumerate(tracks.sources):
        names[row] = sources or names[row]
    return names


def drop_redundant(
    sensors: Sequence[str], names: Array, measured: IntArray, members: IntArray
) -> BoolArray:
    """Remove from `members` (c, s) each track that tells its cluster nothing new.

    `names` and `measured` give each row's `names_of` and stamp. Return which clusters still have
    members that share a sensor, and so are correlated.
    """
    shared = np.zeros(len(members), dtype=bool)
    for cluster in rows_where((members >= 0).sum(axis=1) > 1).tolist():
        stamps = {
            column: {
                source.sensor: source.stamp
                for source in _contributions(sensors[column], names[row], int(measured[row]))
            }
            for column, row in enumerate(members[cluster].tolist())
            if row >= 0
        }
        # A first-hand track stays: what a fuser made of it is no better.
        for column in reversed(list(stamps)):
            others = [theirs for other, theirs in stamps.items() if other != column]
            second_hand = isinstance(names[members[cluster, column]], tuple)
            if second_hand and any(
                all(theirs.get(name, -1) >= stamp for name, stamp in stamps[column].items())
                for theirs in others
            ):
                members[cluster, column] = -1
                del stamps[column]
        behind = [name for own in stamps.values() for name in own]
        shared[cluster] = len(set(behind)) < len(behind)
    return shared


class Ledger:
    """The newest measurements that have reached this fuser, by which it knows an echo."""

    def __init__(self) -> None:
        self._first_hand: dict[str, int] = {}
        self._forwarded: dict[tuple[str, str], int] = {}

    def copy(self) -> "Ledger":
        other = Ledger()
        other._first_hand, other._forwarded = dict(self._first_hand), self._forwarded
        return other

    def note_first_hand(self, sensor: str, stamp: int) -> None:
        self._first_hand[sensor] = stamp

    def is_own(self, sources: Sources) -> bool:
        """Say whether a track rests on a measurement that this fuser has had at first hand."""
        return any(stamp <= self._first_hand.get(sensor, -1) for sensor, _, stamp in sources)

    def news(self, tracks: Sequence[Sources], oldest: int, latest: int) -> BoolArray:
        """Say which tracks bring a newer contribution than any so far, and note those.

        A track that names none is its sensor's own. Stamps before `oldest` are forgotten, and
        those after `latest` are not believed.
        """
        known = {key: stamp for key, stamp in self._forwarded.items() if stamp >= oldest}
        fresh = [
            [
                (sensor, name, stamp)
                for sensor, name, stamp in sources
                if stamp > max(self._first_hand.get(sensor, -1), known.get((sensor, name), -1))
            ]
            for sources in tracks
        ]
        for sources in fresh:
            for sensor, name, stamp in sources:
                known[sensor, name] = max(min(stamp, latest), known.pop((sensor, name), -1))
        self._forwarded = dict(list(known.items())[-_MAX_REMEMBERED:])
        return np.array([bool(new) or not old for new, old in zip(fresh, tracks, strict=True)])
