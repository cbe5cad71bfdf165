"""What the fuser remembers of each object from step to step: above all, its id.

None of this is fused into an estimate again, so no measurement counts twice over time. The
remembered motion only finds objects again, and predicts tracks that give no velocity.
"""

from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracks.masks import every, rows_where
from fusion_nodes.tracks.matching import best_matching, near_pairs
from fusion_nodes.tracks.parameters import FuserParameters
from fusion_nodes.tracks.tracks import MAX_TRACKS

RECORD = np.dtype(
    [
        ("number", np.int64),
        ("stamp", np.int64),
        ("elapsed", float),  # Seconds from the sighting before.
        ("position", complex),
        ("velocity", complex),
        # The covariance of position and velocity along either axis.
        ("var_position", float),
        ("covariance", float),
        ("var_velocity", float),
        ("footprint", float),
        ("evidence", float),
        ("yaw", float),
        ("has_yaw", bool),
        ("long_first", bool),
        ("front_settled", bool),
        ("published", bool),
    ],
    align=True,
)

_HISTORY = ("number", "evidence", "yaw", "has_yaw", "long_first", "front_settled", "published")
_RECOVERY_GATE = 16.0
_MAX_LOST = MAX_TRACKS


class Objects:
    """Records of the present objects and the lately lost ones, in order of their numbers."""

    def __init__(self, parameters: FuserParameters) -> None:
        self._parameters = parameters
        self.records = np.zeros(0, dtype=RECORD)
        self._next_number = 1

    def velocities(self, numbers: IntArray) -> tuple[Array, Array]:
        """Return these objects' velocities, as vx + i vy, and the variance along either axis."""
        slots = self._slots(numbers)
        velocity = np.append(self.records["velocity"], 0.0)
        variance = np.append(self.records["var_velocity"], self._parameters.speed_sd**2)
        return velocity[slots], variance[slots]

    def identify(self, stamp: int, seen: Array, claims: IntArray) -> IntArray:
        """Return the record of each cluster, or -1 for a new object.

        `seen` (c,) holds the clusters as records. `claims` (c, s) holds the numbers that their
        members had at the last step, or -1, the best sensor first.
        """
        slots = np.full(len(seen), -1)
        records = self.records
        if not len(records):
            return slots
        age = (stamp - records["stamp"]) / SECOND
        expected = records["position"] + age * records["velocity"]
        variance = self._position_variance(records, age)

        wanted = self._slots(claims)
        # A sensor may give an old id to a new object, so a claim must be within reach.
        reach = (variance + (self._parameters.speed_sd * age) ** 2 + records["footprint"])[wanted]
        jump = np.abs(seen["position"][:, None] - expected[wanted]) ** 2
        wanted[jump > _RECOVERY_GATE * (reach + 2 * seen["var_position"][:, None])] = -1
        # The last entry stands for -1.
        free = np.ones(len(records) + 1, dtype=bool)
        free[-1] = False
        # An id that users have seen goes before one that they have not.
        for candidates in (np.where(records["published"][wanted], wanted, -1), wanted):
            for column in candidates.T:
                granted = rows_where(free[column] & (slots < 0))
                slots[granted] = column[granted]
                free[column[granted]] = False
                if every(slots >= 0):
                    return slots

        lost = rows_where(free[:-1] & (age <= self._parameters.id_memory))
        if len(lost):
            open_ = rows_where(slots < 0)
            old, new = self._recover(
                records[lost], expected[lost], variance[lost], age[lost], seen[open_]
            )
            slots[open_[new]] = lost[old]
        return slots

    def inherit(self, stamp: int, seen: Array, slots: IntArray) -> None:
        """Give `seen` its numbers and its history."""
        old: Any = slots >= 0
        if every(old):
            old = slice(None)
        else:
            new = rows_where(~old)
            seen["number"][new] = self._next_number + np.arange(len(new))
            self._next_number += len(new)
        before = self.records[slots[old]]
        seen["stamp"], seen["elapsed"][old] = stamp, (stamp - before["stamp"]) / SECOND
        for name in _HISTORY:
            seen[name][old] = before[name]

    def infer_velocities(
        self, seen: Array, slots: IntArray, rows: IntArray, measured: Array, noise: Array
    ) -> None:
        """Estimate the motion of `rows` of `seen`, which give no velocity, by a Kalman filter.

        `measured` (c,) is each cluster's newest position, and `noise` its variance along either
        axis: infinite where the cluster holds nothing new.
        """
        rows = rows[slots[rows] >= 0]
        before = self.records[slots[rows]]
        age = seen["elapsed"][rows]
        push = self._parameters.acceleration_sd**2 * age
        var_position = self._position_variance(before, age)
        covariance = before["covariance"] + age * (before["var_velocity"] + push / 2)
        expected = before["position"] + age * before["velocity"]
        weight = 1 / (var_position + noise[rows])
        surprise = (measured[rows] - expected) * weight
        seen["position"][rows] = expected + var_position * surprise
        seen["velocity"][rows] = before["velocity"] + covariance * surprise
        seen["var_position"][rows] = np.abs(var_position * (1 - var_position * weight))
        seen["covariance"][rows] = covariance * (1 - var_position * weight)
        seen["var_velocity"][rows] = np.abs(before["var_velocity"] + push - covariance**2 * weight)

    def store(self, stamp: int, seen: Array, slots: IntArray) -> None:
        """Remember the clusters of this step, and forget what has been lost for too long."""
        old = slots >= 0
        if every(old):
            self.records[slots] = seen
        else:
            self.records[slots[old]] = seen[old]
            self.records = np.concatenate([self.records, seen[~old]])
        if len(self.records) > len(seen):
            stamps = self.records["stamp"]
            oldest = stamp - nanoseconds(self._parameters.id_memory)
            excess = len(stamps) - len(seen) - _MAX_LOST
            if excess > 0:
                oldest = max(oldest, min(np.partition(stamps, excess)[excess] + 1, stamp))
            if stamps.min() < oldest:
                self.records = self.records[stamps >= oldest]

    def _slots(self, numbers: IntArray) -> IntArray:
        known = self.records["number"]
        if not len(known):
            return np.full(numbers.shape, -1)
        slots = np.searchsorted(known, numbers)
        return np.where(known.take(slots, mode="clip") == numbers, slots, -1)

    def _position_variance(self, records: Array, age: Array) -> Array:
        """Predict under an acceleration that changes about once a second."""
        drift = records["var_velocity"] + self._parameters.acceleration_sd**2 * age / 3
        return np.abs(records["var_position"] + age * (2 * records["covariance"] + age * drift))

    def _recover(
        self, lost: Array, expected: Array, variance: Array, age: Array, seen: Array
    ) -> tuple[IntArray, IntArray]:
        """Pair lost objects with clusters that have no id, by place and velocity."""
        variance = variance + lost["footprint"] / _RECOVERY_GATE
        spread = seen["var_position"] + seen["footprint"] / _RECOVERY_GATE
        reach = _RECOVERY_GATE * variance, _RECOVERY_GATE * spread
        old, new = near_pairs(expected, seen["position"], *reach)
        variance = variance[old] + spread[new]
        var_velocity = lost["var_velocity"] + self._parameters.acceleration_sd**2 * age + 1.0
        cost = np.abs(expected[old] - seen["position"][new]) ** 2 / variance
        change = np.abs(lost["velocity"][old] - seen["velocity"][new]) ** 2
        cost += change / (var_velocity[old] + seen["var_velocity"][new]) / 2
        inside = cost < _RECOVERY_GATE
        old, new = old[inside], new[inside]
        # The log-likelihood, so that an object lost long ago cannot outbid one seen just now.
        gains = np.maximum(2 * _RECOVERY_GATE - cost[inside] - 2 * np.log(variance[inside]), 0.1)
        chosen = best_matching(old, new, gains)
        return old[chosen], new[chosen]


def new_records(
    mean: Array, covariance: Array, moving: BoolArray, parameters: FuserParameters
) -> Array:
    """Describe fused states (c, 8), (c, 8, 8) as records with no history."""
    seen = np.zeros(len(mean), dtype=RECORD)
    seen["position"], seen["velocity"] = np.ascontiguousarray(mean[:, (0, 1, 5, 6)]).view(complex).T
    seen["var_position"] = (covariance[:, 0, 0] + covariance[:, 1, 1]) / 2
    var_velocity = (covariance[:, 5, 5] + covariance[:, 6, 6]) / 2
    seen["var_velocity"] = np.where(moving, var_velocity, parameters.speed_sd**2)
    seen["footprint"] = mean[:, 3] * mean[:, 4]
    return seen
