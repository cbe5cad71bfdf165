"""Which measurements each track rests on, so that fusers can feed each other safely."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracks.masks import rows_where
from fusion_nodes.tracks.tracks import MAX_TRACKS, Contribution

Sources = tuple[Contribution, ...]

MAX_SOURCES = 64
"""The most contributions that a track may name."""

_MAX_REMEMBERED = 10 * MAX_TRACKS


@dataclass(eq=False)
class Origins:
    """Where each row of a step's input came from."""

    sensors: Sequence[str]
    """(s,) the input of each column of a cluster's members."""
    stamps: IntArray
    """(n,) when each row was measured."""
    ids: Array
    forwarded: Sequence[Sources] | None
    """(n,) contributions that rows brought along, or None if none did."""

    def of(self, members: Sequence[int]) -> Sources:
        """Return the newest contribution of each sensor behind a cluster, by sensor name."""
        newest: dict[str, Contribution] = {}
        for column, row in enumerate(members):
            if row >= 0:
                for source in self.of_row(column, row):
                    if source.stamp >= newest.get(source.sensor, source).stamp:
                        newest[source.sensor] = source
        return tuple(sorted(newest.values())[:MAX_SOURCES])

    def of_row(self, column: int, row: int) -> Sources:
        if self.forwarded and row < len(self.forwarded) and self.forwarded[row]:
            return self.forwarded[row]
        return (Contribution(self.sensors[column], self.ids[row], int(self.stamps[row])),)


class SourceTable(Sequence[Sources]):
    """The sources of fused tracks, put together only when someone reads them."""

    def __init__(self, origins: Origins, members: IntArray) -> None:
        self._origins, self._members = origins, members

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return SourceTable(self._origins, self._members[index])
        return self._origins.of(self._members[index].tolist())

    def __iter__(self) -> Iterator[Sources]:
        origins, members = self._origins, self._members
        if origins.forwarded is not None:
            return map(origins.of, members.tolist())
        # A sensor at a time, which is several times faster than a track at a time.
        columns = [
            [
                tuple.__new__(Contribution, (sensor, name, stamp)) if row >= 0 else None
                for row, name, stamp in zip(
                    rows.tolist(),
                    origins.ids[rows].tolist(),
                    origins.stamps[rows].tolist(),
                    strict=True,
                )
            ]
            for sensor, rows in sorted(zip(origins.sensors, members.T, strict=True))
        ]
        return (tuple(filter(None, row)) for row in zip(*columns, strict=True))


def drop_redundant(origins: Origins, members: IntArray) -> BoolArray:
    """Remove from `members` each track that tells its cluster nothing new.

    Return which clusters still have members that share a sensor, and so are correlated.
    """
    shared = np.zeros(len(members), dtype=bool)
    if origins.forwarded is None:
        return shared
    for cluster in rows_where((members >= 0).sum(axis=1) > 1).tolist():
        stamps = {
            column: {source.sensor: source.stamp for source in origins.of_row(column, row)}
            for column, row in enumerate(members[cluster].tolist())
            if row >= 0
        }
        # A first-hand track stays: what a fuser made of it is no better.
        for column in reversed(list(stamps)):
            others = [theirs for other, theirs in stamps.items() if other != column]
            second_hand = origins.forwarded[members[cluster, column]]
            if second_hand and any(
                all(theirs.get(name, -1) >= stamp for name, stamp in stamps[column].items())
                for theirs in others
            ):
                members[cluster, column] = -1
                del stamps[column]
        names = [name for own in stamps.values() for name in own]
        shared[cluster] = len(set(names)) < len(names)
    return shared


class Ledger:
    """The newest measurements that have reached this fuser, by which it knows an echo."""

    def __init__(self) -> None:
        self._first_hand: dict[str, int] = {}
        self._forwarded: dict[tuple[str, str], int] = {}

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
