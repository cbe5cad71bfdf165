"""A stream's content as plain data on the node's clock, whether it came from a bag or a table."""

import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_nodes.apps.report.run import Stream
from fusion_nodes.files.spool import Spool
from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import PoseEstimate


class Posed(NamedTuple):
    name: str
    """Tells it from other instances of its `model`."""
    model: str
    estimate: PoseEstimate
    scene: str = ""


class Entry(NamedTuple):
    """`data` is a sensor's `Report`, `Detections`, `Delays` or `View`; or else `Tracks`, a `Scene`
    or a `Posed`."""

    stamp: int
    part: str
    """The object, camera or array, as one stream may hold several."""
    data: Any
    pose: Transform = Transform.identity()
    """Takes the data's frame into the output's."""


class Feed:
    """Entries, kept on disk. They come out in order of time."""

    def __init__(self, stream: Stream) -> None:
        self.stream, self._entries = stream, Spool[Entry]()
        self._stamps, self._parts = array.array("q"), dict[str, "array.array[int]"]()
        self._shapes = 0
        self.lag: int | None = None
        """From the first message's stamp to its time of recording."""

    def add(self, entry: Entry, shapes: int) -> None:
        self._parts.setdefault(entry.part, array.array("q")).append(len(self._stamps))
        self._stamps.append(entry.stamp)
        self._entries.append(entry)
        self._shapes += shapes

    def __len__(self) -> int:
        return len(self._stamps)

    def __iter__(self) -> Iterator[Entry]:
        return map(self._entries.__getitem__, np.argsort(self._stamps, kind="stable").tolist())

    @property
    def stamps(self) -> IntArray:
        """The distinct ones, ascending."""
        return np.unique(np.array(self._stamps, dtype=np.int64))

    @property
    def shapes_per_frame(self) -> float:
        return self._shapes / max(len(self.stamps), 1)

    def at(self, stamps: Sequence[int], behind: int, ahead: int) -> Iterator[tuple[int, Entry]]:
        """Yield each part's nearest entry at each of `stamps`, if it is so near behind or ahead."""
        wanted, every = np.array(stamps, dtype=np.int64), np.array(self._stamps, dtype=np.int64)
        for rows in map(np.array, self._parts.values()):
            rows = rows[np.argsort(every[rows], kind="stable")]
            after = np.searchsorted(every[rows], wanted, side="right")
            sides = rows[np.clip([after - 1, after], 0, len(rows) - 1)]
            gaps = every[sides] - wanted
            costs = np.where((-behind <= gaps) & (gaps <= ahead), np.abs(gaps), np.inf)
            best = sides[costs.argmin(axis=0), np.arange(len(wanted))]
            for index in np.flatnonzero(np.isfinite(costs.min(axis=0))).tolist():
                yield stamps[index], self._entries[int(best[index])]
