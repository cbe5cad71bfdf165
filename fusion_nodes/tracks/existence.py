"""The probability that each cluster is a real object.

A ghost is seen by one sensor only, and a real object is missed by another sensor with some
probability q. So the odds of a lone track are those of its score, times q of each other sensor
at that place, times what the track has earned by being confirmed before.
"""

from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracks.coverage import Coverage
from fusion_nodes.tracks.masks import some
from fusion_nodes.tracks.parameters import FuserParameters
from fusion_nodes.tracks.sensor import Sensor
from fusion_nodes.tracks.tracks import SCORE_KNOWN, Tracks

_SUREST = 0.99
_AGREEMENT = 3.0
"""Log-odds that agreement adds, and that a track keeps once it has been confirmed for a while."""
_CONFIRMING, _FADING, _DOUBTING = 1.0, 10.0, 1.0
"""Seconds in which that is earned, in which it fades, and in which a miss counts once more."""
_MOST_DOUBT = 5.0
_LEARN_EVERY = 0.25
"""Seconds. Steps in between would teach nothing new."""
_FORGIVENESS = 4.0
"""Vagueness is forgiven by q to this power: only where the others are nearly blind."""


class Existence:
    """Scores clusters, and learns from them where each sensor sees."""

    def __init__(self, parameters: FuserParameters, sensors: int) -> None:
        self._parameters, self._coverage = parameters, Coverage(sensors)
        self._unlearnt = 0.0

    def judge(
        self,
        live: Sequence[Sensor],
        inputs: Tracks,
        members: IntArray,
        echoed: BoolArray,
        fused: Tracks,
        seen: Array,
        duration: float,
    ) -> BoolArray:
        """Give `fused` its scores and `seen` its evidence; say which clusters are to be published.

        Members of an `echoed` cluster share measurements, so that their agreement is no evidence.
        `duration` is the time since the last step, in seconds.
        """
        scored, present = fused.has(SCORE_KNOWN), members >= 0
        if not some(scored):
            return ~scored
        declared = np.array([bool(sensor.parameters.field_of_view) for sensor in live])
        witness = [
            (s.has_tracked or d) and not s.echoes for s, d in zip(live, declared, strict=True)
        ]
        silent = ~present & witness
        several = present.sum(axis=1) > 1
        # With no other sensor to check it against, a track goes out as it came.
        scored &= several | silent.any(axis=1)
        if not some(scored):
            return ~scored

        self._unlearnt += duration
        doubted, due = some(silent), self._unlearnt >= _LEARN_EVERY
        where = self._coverage.locate(live, seen["position"]) if doubted or due else None
        doubts = np.zeros(silent.shape)
        if where is not None and doubted:
            doubts = np.log(self._coverage.miss_chances(live, where)) * silent
        doubt, confirmed = doubts.sum(axis=1), several & ~echoed
        # Only a field of view that the user vouches for makes a lasting miss count again.
        evidence = seen["evidence"] = _evidence(seen, confirmed, doubts @ declared)
        odds = _own_odds(inputs, members, echoed) + doubt
        score = 1 / (1 + np.exp(-odds - np.where(confirmed, _AGREEMENT, evidence)))
        if where is not None and due:
            # Each cluster teaches as much as it is likely to be real, so that ghosts teach little.
            self._coverage.learn(where.cells, present, np.where(scored, score, 1.0), self._unlearnt)
            self._unlearnt = 0.0
        if doubted:
            # A vague track says little about an object at its place, if others look there in
            # vain. `astray` is the mean of min(1, (error / vague_distance)²).
            blur = 2 * seen["var_position"] / self._parameters.vague_distance**2
            astray = -blur * np.expm1(-1 / blur)
            score *= 1 + astray * np.expm1(_FORGIVENESS * doubt)
        fused.score = np.where(scored, score, fused.score)
        return ~scored | several | (score >= self._parameters.min_score)


def _own_odds(inputs: Tracks, members: IntArray, echoed: BoolArray) -> Array:
    """Return the log-odds of each cluster's best score; in a loop of fusers, of the mean one."""
    scored = inputs.has(SCORE_KNOWN)[members] & (members >= 0)
    given = np.minimum(np.maximum(inputs.score, 1 - _SUREST), _SUREST)
    odds = np.log(given / (1 - given))[members]
    best = np.where(scored, odds, -_MOST_DOUBT).max(axis=1)
    if not some(echoed):
        return best
    return np.where(echoed, (odds * scored).sum(axis=1) / scored.sum(axis=1).clip(1), best)


def _evidence(seen: Array, confirmed: BoolArray, doubt: Array) -> Array:
    """Return the log-odds that each object's past adds, one step on."""
    evidence, elapsed = seen["evidence"], seen["elapsed"]
    earned = np.minimum(np.maximum(evidence, 0) + elapsed * (_AGREEMENT / _CONFIRMING), _AGREEMENT)
    faded = evidence * np.exp(elapsed / -_FADING) + doubt * elapsed / _DOUBTING
    return np.where(confirmed, earned, np.maximum(faded, -_MOST_DOUBT * (doubt < 0)))
