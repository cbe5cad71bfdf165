"""One input of the fuser: its newest list, and how often lists come."""

import itertools
import statistics
from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.masks import rows_where, some
from fusion_nodes.tracks.core.coverage import Coverage
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.scans import Scan
from fusion_nodes.tracks.core.sources import Ledger, Sources
from fusion_nodes.tracks.core.tracks import Tracks, joined, position_variances

_MAX_LOST_IDS = 1_000
_RECENT_GAPS, _SLOWEST = 7, 10 * SECOND
_PERIODS = 2.5
"""How many periods a sensor may be silent: enough for one list to get lost."""


class Sensor:
    """One input's newest tracks, and the object that each belongs to.

    Its fields are replaced, never changed in place, so a shallow copy saves it.
    """

    scan: Scan
    """The newest one, once `stamp` is set."""

    def __init__(self, name: str, index: int, parameters: SensorParameters, timeout: int) -> None:
        self.name, self.index, self.parameters = name, index, parameters
        self.stamp: int | None = None
        self.gap = 0
        """Nanoseconds between its last two lists."""
        self.timeout = self._least_timeout = timeout
        """Nanoseconds for which a list stays in use."""
        self._gaps: tuple[int, ...] = ()
        self.untracked = False
        """Whether it gives detections, whose errors are new each time, and not tracks."""
        self.tracks = Tracks.empty()
        """The rows that have a position."""
        self.stamps: IntArray = np.zeros(0, dtype=np.int64)
        """(n,) when each track's state holds."""
        self.measured: IntArray = self.stamps
        """(n,) when the newest measurement behind each track was made."""
        self.owners: IntArray = np.zeros(0, dtype=np.int64)
        """(n,) the number of the object that each track last belonged to, or -1."""
        self.detected = self.owners
        """The same for all of a scan's detections, with or without a position."""
        self._lost_owners: dict[str, int] = {}
        self.precision = 0.0
        """The mean inverse variance of its positions, in 1/m²."""
        self.coverage = Coverage()
        self.has_tracked = self.blind = False
        self.timed_out = True
        self.echoes = False
        """Whether this fuser's own output has come back through this input."""

    def take_over(self, old: "Sensor") -> None:
        own = {name: vars(self)[name] for name in ("index", "parameters", "_least_timeout")}
        vars(self).update(vars(old), **own)

    @property
    def moves_unknown(self) -> bool:
        """Whether its velocities are relative to a motion that nobody has given."""
        return self.parameters.velocity == "relative" and self.scan.report.twist is None

    @property
    def has_known_view(self) -> bool:
        return bool(self.parameters.field_of_view) or self.scan.camera is not None

    def take(self, scan: Scan, ledger: Ledger, oldest: int) -> None:
        """Replace the held list."""
        tracks, stamp = scan.tracks, scan.report.stamp
        self._note_time(stamp)
        if len(tracks):
            self.untracked, self.has_tracked = scan.untracked, True
            if tracks.sources is None:
                ledger.note_first_hand(self.name, stamp)
        if tracks.readings:
            tracks = tracks.select(scan.placed)
        stamps = measured = np.full(len(tracks), stamp)
        if self.untracked:
            owners = np.full(len(tracks), -1)
        else:
            previous = self._previous_rows(tracks.ids)
            owners = self._owners_of(tracks.ids, previous)
            if tracks.sources is not None:
                rows, kept, measured = self._without_feedback(
                    tracks, previous, stamp, ledger, oldest
                )
                tracks = joined([tracks.select(rows), self.tracks.select(kept)])
                owners = np.concatenate([owners[rows], self.owners[kept]])
                stamps = np.concatenate([stamps[rows], self.stamps[kept]])
        self.scan, self.tracks, self.owners = scan, tracks, owners
        self.stamps, self.measured, self.timed_out = stamps, measured, False
        if len(tracks):
            spread = position_variances(tracks.covariance)
            self.precision = 2 * float((1 / spread).sum()) / len(tracks)

    def expire(self, stamp: int) -> bool:
        """Drop the list, or forwarded tracks, if they are too old at `stamp`; say if any was."""
        oldest = stamp - self.timeout
        if not self.timed_out and (self.stamp or 0) < oldest:
            self.timed_out = True
            return True
        if self.tracks.sources is None or not some(self.measured < oldest):
            return False
        kept = self.measured >= oldest
        self.tracks, self.owners = self.tracks.select(kept), self.owners[kept]
        self.stamps, self.measured = self.stamps[kept], self.measured[kept]
        return True

    def _note_time(self, stamp: int) -> None:
        self.gap, self.stamp = 0 if self.stamp is None else stamp - self.stamp, stamp
        if 0 < self.gap <= _SLOWEST:
            self._gaps = (*self._gaps, self.gap)[-_RECENT_GAPS:]
            period = statistics.median_low(self._gaps)
            self.timeout = max(self._least_timeout, int(_PERIODS * period))

    def _previous_rows(self, ids: Array) -> IntArray:
        """Return each id's row in the held list, or -1."""
        old, new = self.tracks.ids.tolist(), ids.tolist()
        if old == new and all(new):
            return np.arange(len(new))
        rows = dict(zip(old, range(len(old)), strict=True))
        rows.pop("", None)
        return np.array(list(map(rows.get, new, itertools.repeat(-1))), dtype=int)

    def _owners_of(self, ids: Array, previous: IntArray) -> IntArray:
        """Return the object that each id last belonged to, also before a gap, or -1."""
        owners = np.concatenate([self.owners, [-1]])[previous]
        new = previous < 0
        continued = len(ids) - np.count_nonzero(new)
        if not continued == len(ids) == len(self.owners):
            self._lost_owners = dict(self._lost_owners)  # A saved fuser may share it.
        if continued < len(ids) and self._lost_owners:
            taken = set(owners.tolist())
            for row in rows_where(new).tolist():
                if (owner := self._lost_owners.pop(ids[row], -1)) not in taken:
                    owners[row] = owner
                    taken.add(owner)
        if continued < len(self.owners):
            gone = np.ones(len(self.owners), dtype=bool)
            gone[previous[~new]] = False
            self._lost_owners.update(
                zip(self.tracks.ids[gone], self.owners[gone].tolist(), strict=True)
            )
            self._lost_owners.pop("", None)
            if len(self._lost_owners) > 2 * _MAX_LOST_IDS:
                self._lost_owners = dict(list(self._lost_owners.items())[-_MAX_LOST_IDS:])
        return owners

    def _without_feedback(
        self, tracks: Tracks, previous: IntArray, stamp: int, ledger: Ledger, oldest: int
    ) -> tuple[IntArray, IntArray, IntArray]:
        """Leave out forwarded tracks that hold no new measurement, to avoid double counting.

        Return the rows that are new, the held rows that stay because their successors are left
        out, and for both the stamp of their newest measurement.
        """
        sources: Sequence[Sources] = tracks.sources or []
        self.echoes = self.echoes or any(map(ledger.is_own, sources))
        news = ledger.news(sources, oldest, stamp)
        rows, kept = rows_where(news), previous[~news & (previous >= 0)]
        newest = [max((s.stamp for s in sources[row]), default=stamp) for row in rows.tolist()]
        measured = np.minimum(np.array(newest, dtype=np.int64), stamp)
        return rows, kept, np.concatenate([measured, self.measured[kept]])
