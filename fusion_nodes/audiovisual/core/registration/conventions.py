"""Whether pixels are of the other kind, raw or rectified, and delays of the other sign."""

import math

import numpy as np

from fusion_nodes.audiovisual.core.registration.adjustment import Work
from fusion_nodes.audiovisual.core.registration.readings import runs
from fusion_nodes.audiovisual.core.registration.verdict import Priors, Verdict, judge
from fusion_nodes.geometry.arrays import Array, BoolArray

_POSSIBLE, _LIKELY, _CERTAIN = math.log(0.05), 2.0, 20.0
"""Log odds of a rival. One that needs further faults to fit must be certain."""
_MEMORY = 16
"""For so many turns, a rival that has lost for certain is not tried."""
_AMISS = 1.5
"""A factor on a stated variance."""


class Conventions:
    """Tries the rivals of the conventions in use, one at each turn."""

    def __init__(self) -> None:
        self.doubted: BoolArray | None = None
        """The sensors that a rival flips, while the data cannot rule it out."""
        self._turn, self._due = 0, dict[bytes, int]()

    def best(
        self,
        verdict: Verdict,
        priors: Priors,
        lenses: BoolArray,
        arrays: BoolArray,
        usual_range: float,
    ) -> Work[Verdict]:
        """Return `verdict`, or a likelier one. Only `lenses` and `arrays` may be flipped."""
        self._turn += 1
        rivals = {own.tobytes(): own for own in _rivals(verdict, lenses, arrays)}
        self._due = {key: self._due.get(key, 0) for key in rivals}
        doubted = None if self.doubted is None else (self.doubted ^ verdict.flipped).tobytes()
        if doubted not in rivals:
            self.doubted = None
        key = min(rivals, key=self._due.__getitem__, default=b"")
        if not key or self._due[key] > self._turn:
            return verdict
        rival = yield from judge(
            _range_reopened(verdict.readings, usual_range), 0 * verdict.states, rivals[key], priors
        )
        odds = rival.score - verdict.score
        # One that has not lost for certain waits for half as much evidence again.
        longest = _MEMORY // (1 + 3 * bool(verdict.blame.any()))
        wait = longest if odds < -_CERTAIN else min(self._turn // 2 + 1, longest)
        self._due[key] = self._turn + wait
        if odds > (_CERTAIN if rival.blame.any() else _LIKELY):
            verdict, rival, odds, doubted = rival, verdict, -odds, key
        if odds > _POSSIBLE and not rival.blame.any():
            self.doubted = rival.flipped ^ verdict.flipped
        elif key == doubted:
            self.doubted = None
        return verdict


def _range_reopened(readings: Array, usual_range: float) -> Array:
    """Forget the ranges that rest on delays: one sign's are no start for the other."""
    first, points = runs(readings["point"])
    origins, lone = readings["origin"][first][points], np.bincount(points, readings["is_blob"]) < 2
    offsets, reopened = readings["place"] - origins, readings.copy()
    places = origins + usual_range * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    reopened["place"][lone[points]] = places[lone[points]]
    return reopened


def _rivals(verdict: Verdict, lenses: BoolArray, arrays: BoolArray) -> list[BoolArray]:
    """Flip all of a kind, or none, or one that seems amiss."""
    flipped, rivals = verdict.flipped, []
    amiss = verdict.blame.any(axis=1) | (verdict.fit.variances > _AMISS) | (verdict.misfits() > 1)
    present = np.isin(np.arange(len(flipped)), verdict.readings["sensor"])
    # The wrong kind of pixel moves all rays alike, and may leave nothing amiss.
    for kind in (arrays & (amiss.any() | flipped.any()), lenses):
        singles = np.eye(len(kind), dtype=bool)[kind & amiss]
        rivals += [flipped | kind, flipped & ~kind, *(flipped ^ singles)]
    return [own for own in rivals if ((own ^ flipped) & present).any()]
