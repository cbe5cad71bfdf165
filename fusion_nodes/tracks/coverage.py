"""How likely each sensor is to miss an object, by place.

A field of view says so where it is given. Otherwise it is learnt, on a polar grid around the
sensor, from how often it has missed what the other sensors saw there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracks.sensor import Sensor

_SECTORS = 24
_RINGS = np.array([5.0, 10.0, 20.0, 35.0, 55.0, 80.0, 120.0])
_CELLS = _SECTORS * (len(_RINGS) + 1)
_PRIOR = 1.0
"""Seconds of tracks for which a sensor is first taken to miss everything."""
_LOCAL_PRIOR = 10.0
"""Seconds of tracks after which a cell's own record outweighs the sensor's overall one."""
_MEMORY = 60.0
"""Seconds after which the record has faded to 1 / e."""
_BLIND_PRIOR = 0.1
"""Seconds of its own tracks that show a sensor to cover a direction or a range."""
_LEAST_MISS = 0.02
_TRACKED = np.array([1.0, 0.0, 1.0])


class Polar(NamedTuple):
    """Places as each sensor sees them; all but the sensors' `indices` (s,) have shape (c, s)."""

    indices: IntArray
    distance: Array
    bearing: Array
    ring: IntArray
    sector: IntArray
    cells: IntArray


class Coverage:
    def __init__(self, sensors: int) -> None:
        self._record = np.zeros((sensors, _CELLS, 3))
        """Seconds of tracks by sensor and cell: shared with others, missed, and its own alone."""

    def locate(self, live: Sequence[Sensor], places: Array) -> Polar:
        """Return where places (c,), as x + iy, lie for each of the sensors."""
        indices = np.array([sensor.index for sensor in live])
        origin, unturn = np.array([(sensor.origin, sensor.unturn) for sensor in live]).T
        local = (places[:, None] - origin) * unturn
        distance, bearing = np.abs(local), np.arctan2(local.imag, local.real)
        sector = ((bearing + np.pi) * (_SECTORS / 2 / np.pi)).astype(int) % _SECTORS
        ring = _RINGS.searchsorted(distance)
        cells = _CELLS * indices + _SECTORS * ring + sector
        return Polar(indices, distance, bearing, ring, sector, cells)

    def miss_chances(self, live: Sequence[Sensor], where: Polar) -> Array:
        """Return the chance (c, s) that each sensor misses an object at each place."""
        indices, distance, bearing, ring, sector, cells = where
        hits, misses, _ = (np.ones(_CELLS) @ self._record)[indices].T
        overall = (misses + _PRIOR) / (hits + misses + _PRIOR)
        # A sensor that has never had a track in some direction, or at some range, is blind there.
        tracked = (self._record @ _TRACKED).reshape(len(self._record), -1, _SECTORS)
        used = np.minimum(tracked.sum(axis=1)[indices, sector], tracked.sum(axis=2)[indices, ring])
        expected = (used * overall + _BLIND_PRIOR) / (used + _BLIND_PRIOR)
        hits, misses = self._record.take(3 * cells), self._record.take(3 * cells + 1)
        missed = (misses + _LOCAL_PRIOR * expected) / (hits + misses + _LOCAL_PRIOR)
        missed = np.maximum(missed, _LEAST_MISS)
        for column, sensor in enumerate(live):
            if sensor.parameters.field_of_view:
                right, left, near, far = sensor.parameters.field_of_view
                own = -bearing[:, column] if sensor.mirrored else bearing[:, column]
                inside = (own - right) % (2 * np.pi) <= left - right
                inside &= (near <= distance[:, column]) & (distance[:, column] <= far)
                missed[:, column] = 1 - sensor.parameters.detection_probability * inside
        return missed

    def learn(self, cells: IntArray, present: BoolArray, weights: Array, duration: float) -> None:
        """Note for `duration` seconds which sensors see the clusters, each weighted (c,)."""
        seen_by_others = present.sum(axis=1, keepdims=True) > present
        outcomes = np.where(seen_by_others, ~present, 2)
        counted = np.repeat(duration * weights, present.shape[1])
        record = self._record.reshape(-1)
        record *= 1 - duration / _MEMORY
        record += np.bincount((3 * cells + outcomes).ravel(), counted, len(record))
