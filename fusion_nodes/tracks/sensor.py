"""One input of the fuser: its newest list of tracks, checked and in the fixed frame."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.checks import REASONS, check_tracks
from fusion_nodes.tracks.masks import every, rows_where, some
from fusion_nodes.tracks.motion import LEAST_UPRIGHT, over_ground, planar_frame, transformed
from fusion_nodes.tracks.parameters import SensorParameters
from fusion_nodes.tracks.sources import MAX_SOURCES, Ledger, Sources
from fusion_nodes.tracks.tracks import MAX_TRACKS, Tracks

TOO_MANY = f"a list holds more than {MAX_TRACKS} tracks; send fewer"
TOO_MANY_SOURCES = f"a track names more than {MAX_SOURCES} sources"
OUT_OF_ORDER = "a list is not newer than the sensor's last one"
TILTED = "the frame's z axis is more than 60° from vertical; publish tracks in a level frame"
FAR_AWAY = "a track lies beyond 1e9 m once it is transformed"

_EARLIER_LISTS = 4
_VANISHED_IDS = 1_000
_ARRAYS = [field.name for field in fields(Tracks) if field.name != "sources"]


@dataclass(frozen=True, eq=False)
class Report:
    """One sensor's whole list at one time. An empty list says that it sees nothing."""

    sensor: str
    stamp: int
    """Nanoseconds."""
    tracks: Tracks
    fixed_from_sensor: Transform | None = None
    """Where the tracks' frame was at `stamp`; None if it is the fixed frame."""
    twist: Array | None = None
    """That frame's vx, vy and yaw rate in the fixed frame; None if it is not known to move."""
    assume_noise: bool = False
    """Whether typical noise may stand in where neither the tracks nor the parameters give any."""


def joined(lists: Sequence[Tracks]) -> Tracks:
    """Return several lists as one."""
    if len(lists) == 1:
        return lists[0]
    arrays = [np.concatenate([getattr(tracks, name) for tracks in lists]) for name in _ARRAYS]
    result = Tracks(*arrays)  # type: ignore[arg-type]
    if any(tracks.sources is not None for tracks in lists):
        result.sources = [row for t in lists for row in t.sources or [()] * len(t)]
    return result


class Sensor:
    """Holds what one input said last."""

    def __init__(self, name: str, index: int, parameters: SensorParameters) -> None:
        self.name, self.index, self.parameters = name, index, parameters
        self.stamp: int | None = None
        self.tracks = Tracks.empty()
        self.stamps: IntArray = np.zeros(0, dtype=np.int64)
        """(n,) when each track's state holds."""
        self.measured: IntArray = self.stamps
        """(n,) when the newest measurement behind each track was made."""
        self.owners: IntArray = np.zeros(0, dtype=np.int64)
        """(n,) the number of the object that each track last belonged to, or -1."""
        self.earlier: deque[tuple[int, Tracks, IntArray]] = deque(maxlen=_EARLIER_LISTS)
        """Stamp, tracks and owners of the first-hand lists before this one, newest first."""
        self._vanished: dict[str, int] = {}
        self.fixed_from_sensor: Transform | None = None
        self.twist: Array | None = None
        self.origin, self.unturn = 0j, 1 + 0j
        """A place p of the fixed frame is at (p - origin) × unturn for the sensor."""
        self.mirrored = False
        self.precision = 0.0
        """The mean inverse variance of its positions, in 1/m²."""
        self.has_tracked = False
        self.timed_out = True
        self.echoes = False
        """Whether this fuser's own output has come back through this input."""
        correction = (parameters.correction_x, parameters.correction_y, parameters.correction_yaw)
        self._correction = Transform.planar(*correction) if any(correction) else None

    def take(
        self, report: Report, ledger: Ledger, oldest: int, rejections: Rejections, notes: Rejections
    ) -> bool:
        """Replace the held list by the report's sound tracks; say whether the report was usable."""
        if refusal := self._refusal(report):
            rejections.add(self.name, refusal)
            return False
        tracks = self._placed(self._checked(report, rejections, notes), report, rejections)
        previous = self._previous_rows(tracks.ids)
        owners = self._owners_of(tracks.ids, previous)
        stamps = measured = np.full(len(tracks), report.stamp)
        if tracks.sources is not None and any(tracks.sources):
            rows, kept, measured = self._sift(tracks, previous, report.stamp, ledger, oldest)
            tracks = joined([tracks.select(rows), self.tracks.select(kept)])
            owners = np.concatenate([owners[rows], self.owners[kept]])
            stamps = np.concatenate([stamps[rows], self.stamps[kept]])
        elif len(tracks):
            tracks.sources = None
            ledger.note_first_hand(self.name, report.stamp)
        if self.stamp is not None and self.tracks.sources is None:
            self.earlier.appendleft((self.stamp, self.tracks, self.owners))
        self.stamp, self.tracks, self.owners = report.stamp, tracks, owners
        self.stamps, self.measured, self.timed_out = stamps, measured, False
        if len(tracks):
            spread = tracks.covariance[:, 0, 0] + tracks.covariance[:, 1, 1]
            self.has_tracked, self.precision = True, 2 * sum((1 / spread).tolist()) / len(tracks)
        return True

    def expire(self, oldest: int) -> None:
        """Drop forwarded tracks whose measurements are all from before `oldest`."""
        if self.tracks.sources is not None and some(self.measured < oldest):
            kept = self.measured >= oldest
            self.tracks, self.owners = self.tracks.select(kept), self.owners[kept]
            self.stamps, self.measured = self.stamps[kept], self.measured[kept]

    def _refusal(self, report: Report) -> str:
        pose = report.fixed_from_sensor
        if len(report.tracks) > MAX_TRACKS:
            return TOO_MANY
        if self.stamp is not None and report.stamp <= self.stamp:
            return OUT_OF_ORDER
        if pose is not None and not abs(pose.rotation[2, 2]) >= LEAST_UPRIGHT:
            return TILTED
        return ""

    def _checked(self, report: Report, rejections: Rejections, notes: Rejections) -> Tracks:
        checked = check_tracks(report.tracks, self.parameters, report.assume_noise)
        tracks, faults, ids = checked.tracks, checked.faults, report.tracks.ids
        for note, rows in checked.notes.items():
            if len(rows := rows[faults[rows] == 0]):
                notes.add(self.name, note, len(rows), f"track '{ids[rows[0]]}'")
        if tracks.sources is not None:
            tracks.sources = list(tracks.sources)
            faults[[len(sources) > MAX_SOURCES for sources in tracks.sources]] = len(REASONS)
        if some(faults):
            for code in np.unique(faults[faults > 0]).tolist():
                rows, reason = rows_where(faults == code), (*REASONS, TOO_MANY_SOURCES)[code]
                rejections.add(self.name, reason, len(rows), f"track '{ids[rows[0]]}'")
            tracks = tracks.select(faults == 0)
        if (scale := self.parameters.position_variance_scale**0.5) != 1:
            tracks.covariance[:, :2] *= scale
            tracks.covariance[:, :, :2] *= scale
        return tracks

    def _placed(self, tracks: Tracks, report: Report, rejections: Rejections) -> Tracks:
        pose = self.fixed_from_sensor = report.fixed_from_sensor
        self.twist = report.twist
        if self._correction is not None:
            pose = self._correction if pose is None else pose @ self._correction
        self.origin, self.unturn, self.mirrored = planar_frame(pose)
        if pose is not None:
            tracks = transformed(tracks, pose)
        if report.twist is not None and self.parameters.velocity == "relative":
            frame = report.fixed_from_sensor or Transform.identity()
            tracks = over_ground(tracks, frame.translation[:2], report.twist)
        if pose is not None and not every(near := (abs(tracks.mean) <= MAX_COORDINATE).all(1)):
            rejections.add(self.name, FAR_AWAY, int((~near).sum()))
            tracks = tracks.select(near)
        return tracks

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
        if continued < len(ids) and self._vanished:
            taken = set(owners.tolist())
            for row in rows_where(new).tolist():
                if (owner := self._vanished.pop(ids[row], -1)) not in taken:
                    owners[row] = owner
                    taken.add(owner)
        if continued < len(self.owners):
            gone = np.ones(len(self.owners), dtype=bool)
            gone[previous[~new]] = False
            self._vanished.update(
                zip(self.tracks.ids[gone], self.owners[gone].tolist(), strict=True)
            )
            self._vanished.pop("", None)
            if len(self._vanished) > 2 * _VANISHED_IDS:
                self._vanished = dict(list(self._vanished.items())[-_VANISHED_IDS:])
        return owners

    def _sift(
        self, tracks: Tracks, previous: IntArray, stamp: int, ledger: Ledger, oldest: int
    ) -> tuple[IntArray, IntArray, IntArray]:
        """Sort another fuser's tracks into news and echoes.

        Return the rows that are news, the held rows that stay because their successors are mere
        echoes, and for both the time of their newest measurement.
        """
        sources: Sequence[Sources] = tracks.sources or []
        self.echoes = self.echoes or any(map(ledger.is_own, sources))
        news = ledger.news(sources, oldest, stamp)
        rows, kept = rows_where(news), previous[~news & (previous >= 0)]
        newest = [max((s.stamp for s in sources[row]), default=stamp) for row in rows.tolist()]
        measured = np.minimum(np.array(newest, dtype=np.int64), stamp)
        return rows, kept, np.concatenate([measured, self.measured[kept]])
