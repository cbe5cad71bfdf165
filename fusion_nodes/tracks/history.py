"""Apply each scan at its own time, however late it comes, by going back and fusing again."""

from collections.abc import Iterable

import numpy as np

from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.assignment import best_matching, near_pairs
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.output import Snapshot
from fusion_nodes.tracks.core.scans import Scan

_SAME_PLACE = 25.0
"""The squared distance, in variances, within which an object is recognised after going back."""


class History:
    """A fuser's steps of the last `span` nanoseconds, each with the state before it."""

    def __init__(self, fuser: TrackFuser, span: int) -> None:
        self._fuser, self._span = fuser, span
        self._steps: list[tuple[int, list[Scan], TrackFuser]] = []
        self._settled: int | None = None
        self._went_back = False
        self._aliases: dict[int, int] = {}
        self._last: tuple[int, Objects] | None = None

    def take_over(self, old: "History") -> None:
        """Go on from `old`, with this fuser's parameters and sensors, in its past steps too."""
        for stamp, scans, before in old._steps:
            state = self._fuser.saved()
            state.take_over(before)
            kept = [scan for scan in scans if scan.report.sensor in state.sensors]
            self._steps.append((stamp, kept, state))
        self._fuser.take_over(old._fuser)
        self._settled, self._aliases, self._last = old._settled, old._aliases, old._last

    def reaches(self, stamp: int) -> bool:
        return self._settled is None or stamp > self._settled

    def fuse(self, steps: Iterable[tuple[int, list[Scan]]]) -> None:
        """Add scans to the steps at these stamps, which it `reaches`."""
        due: dict[int, list[Scan]] = {}
        for stamp, scans in steps:
            due.setdefault(stamp, []).extend(scans)
        if not due:
            return
        earliest, before = min(due), None
        while self._steps and self._steps[-1][0] >= earliest:
            stamp, scans, before = self._steps.pop()
            due[stamp] = [*scans, *due.get(stamp, ())]
        if before is not None:
            self._fuser.restore(before)
            self._went_back = True
        for stamp, scans in sorted(due.items()):
            self._steps.append((stamp, scans, self._fuser.saved()))
            self._fuser.advance(stamp, scans)
        while self._steps[0][0] < self._steps[-1][0] - self._span:
            self._settled = self._steps.pop(0)[0]

    def at(self, stamp: int) -> TrackFuser:
        """Return the fuser predicted to `stamp`, which is not before its last step."""
        if stamp == self._fuser.stamp:
            return self._fuser
        ahead = self._fuser.saved()
        ahead.advance(stamp, [], name_new=False)
        return ahead

    def with_lasting_ids(self, fuser: TrackFuser) -> Snapshot:
        """Return what `fuser` publishes. An object that was confirmed anew keeps its first id."""
        snapshot, stamp = fuser.snapshot(), fuser.stamp or 0
        if self._went_back or self._aliases:
            alive = set(fuser.objects.ids.tolist())
            aliases = self._aliases.items()
            self._aliases = {own: old for own, old in aliases if own in alive and old not in alive}
            if self._went_back and self._last is not None:
                taken = [*alive, *self._aliases.values()]
                self._recognise(stamp, snapshot.objects, *self._last, taken)
            ids = snapshot.objects.ids
            ids[:] = [self._aliases.get(own, own) for own in ids.tolist()]
        self._went_back, self._last = False, (stamp, snapshot.objects)
        return snapshot

    def _recognise(
        self, stamp: int, now: Objects, then: int, last: Objects, taken: list[int]
    ) -> None:
        last = last.select(np.flatnonzero(~np.isin(last.ids, taken)))
        known = [*self._aliases, *(self._last[1].ids if self._last else ())]
        new = now.select(np.flatnonzero(~np.isin(now.ids, known)))
        last.predict((stamp - then) / SECOND, self._fuser.parameters)
        reach = [_SAME_PLACE * np.einsum("nii->n", o.covariance[:, :2, :2]) for o in (last, new)]
        old, own = near_pairs(last.places, new.places, *reach)
        chosen = best_matching(old, own, 1 / (1 + np.abs(last.places[old] - new.places[own])))
        pairs = zip(new.ids[own[chosen]].tolist(), last.ids[old[chosen]].tolist(), strict=True)
        self._aliases.update(pairs)
