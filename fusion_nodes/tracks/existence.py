"""The probability that each cluster is a real object.

A ghost is seen by one sensor only, and a real object is missed by another sensor with some
probability q. So the odds of a lone track are those of its score, times q of each other sensor
at that place, times what the track has earned by being confirmed before. Where a sensor's field
of view is not given, q is learnt from how often it has missed what the others saw there.
"""

from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracks.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.tracks import SCORE_KNOWN, Tracks

_SECTORS = 24
_RINGS = np.array([5.0, 10.0, 20.0, 35.0, 55.0, 80.0, 120.0])
_CELLS = _SECTORS * (len(_RINGS) + 1)
_PRIOR = 1.0
"""Seconds of tracks for which a sensor is first taken to miss everything."""
_LOCAL_PRIOR = 10.0
"""Seconds of tracks after which a cell's own record outweighs the sensor's overall one."""
_MEMORY = 60.0
"""Seconds after which the record has faded to 1 / e."""
_LEAST_MISS = 0.02
_SUREST = 0.99
_AGREEMENT = 3.0
"""Log-odds that agreement adds, and that a track keeps once it has been confirmed for a while."""
_CONFIRMING, _FADING, _DOUBTING = 0.3, 10.0, 1.0
"""Seconds in which that is earned, in which it fades, and in which a miss counts once more."""
_MOST_DOUBT = 5.0


class Existence:
    """Scores clusters, and learns where each sensor sees."""

    def __init__(self, parameters: FuserParameters, sensors: Sequence[SensorParameters]) -> None:
        self._parameters, self._sensors = parameters, sensors
        self._declared = np.array([bool(sensor.field_of_view) for sensor in sensors])
        self._chances = np.zeros((len(sensors), _CELLS))
        self._misses = np.zeros((len(sensors), _CELLS))

    def learn(self, sensors: IntArray, places: Array, present: BoolArray, duration: float) -> Array:
        """Return the probability (c, s) that each of `sensors` misses an object at each cluster.

        `places` (c, s) holds the clusters in each sensor's frame, as x + iy, and `present` says
        whether the sensor has a track there. That is then learnt, for `duration` seconds.
        """
        distance, bearing = np.abs(places), np.arctan2(places.imag, places.real)
        sector = ((bearing + np.pi) * (_SECTORS / 2 / np.pi)).astype(int) % _SECTORS
        cells = _CELLS * sensors + _SECTORS * np.searchsorted(_RINGS, distance) + sector
        chances, misses = self._chances, self._misses
        overall = (misses.sum(axis=1) + _PRIOR) / (chances.sum(axis=1) + _PRIOR)
        miss = misses.take(cells) + _LOCAL_PRIOR * overall[sensors]
        miss = np.maximum(miss / (chances.take(cells) + _LOCAL_PRIOR), _LEAST_MISS)

        seen_by_others = present.sum(axis=1, keepdims=True) > present
        for record, counted in ((chances, seen_by_others), (misses, ~present)):
            record *= 1 - duration / _MEMORY
            record += duration * np.bincount(cells[counted], minlength=record.size).reshape(
                -1, _CELLS
            )

        for column in np.flatnonzero(self._declared[sensors]).tolist():
            sensor = self._sensors[sensors[column]]
            right, left, near, far = sensor.field_of_view
            inside = (bearing[:, column] - right) % (2 * np.pi) <= left - right
            inside &= (near <= distance[:, column]) & (distance[:, column] <= far)
            miss[:, column] = np.where(inside, 1 - sensor.detection_probability, 1.0)
        return miss

    def score(
        self,
        inputs: Tracks,
        members: IntArray,
        missed: Array,
        sensors: IntArray,
        echoed: BoolArray,
        seen: Array,
        elapsed: Array,
    ) -> Array:
        """Return each cluster's score (c,), and update the evidence in its record.

        `missed` (c, s) is the chance that each of `sensors` would fail to see the cluster as it
        did, and 1 where it sees it. Members of an `echoed` cluster share measurements, so that
        their agreement is no evidence.
        """
        present = members >= 0
        scored = inputs.has(SCORE_KNOWN)[members] & present
        given = np.clip(inputs.score, 1 - _SUREST, _SUREST)
        odds = np.log(given / (1 - given))[members]
        confirmed = (present.sum(axis=1) > 1) & ~echoed
        own = np.where(scored, odds, -_MOST_DOUBT).max(axis=1)
        if echoed.any():
            own = np.where(echoed, (odds * scored).sum(axis=1) / scored.sum(axis=1).clip(1), own)

        doubt = np.log(missed)
        evidence = seen["evidence"]
        # Only a field of view that the user vouches for makes a lasting miss count again.
        lasting = doubt @ self._declared[sensors] * elapsed / _DOUBTING
        earned = np.minimum(
            np.maximum(evidence, 0) + _AGREEMENT * elapsed / _CONFIRMING, _AGREEMENT
        )
        faded = np.maximum(evidence * np.exp(-elapsed / _FADING) + lasting, -_MOST_DOUBT)
        doubt = doubt.sum(axis=1)
        seen["evidence"] = evidence = np.where(
            confirmed, earned, np.where(doubt < 0, faded, np.maximum(faded, 0))
        )
        score = 1 / (1 + np.exp(-own - doubt - np.where(confirmed, _AGREEMENT, evidence)))

        # A vague track is no evidence of an object at its place, if others look there in vain.
        astray = np.exp(-(self._parameters.vague_distance**2) / 2 / (seen["var_position"] + 1e-12))
        return score * (1 - astray * (1 - np.exp(doubt)))
