"""Where sources can be, as far as the rig says: the prior of every estimate."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.audiovisual.observations import Vector
from fusion_nodes.audiovisual.rig import Box, Rig
from fusion_nodes.geometry.arrays import Array

NEAREST = 0.15
"""Metres. No source is closer than this to a sensor."""

_USUAL_RANGE = 2.5
_GRID_POINTS = 3000
_RAY_POINTS = 24
_CEILING = 2.0
"""Metres. A level array from this height up is taken to listen downwards."""
_FLAT = 0.02
"""Microphones are coplanar if their thickness is under this share of their width."""


class Space:
    """A rig's bounds; without bounds, a `usual_range` that is wide open."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.bounds = rig, rig.bounds
        places = [c.position for c in rig.cameras.values()] + list(rig.microphones.values())
        extent = float(np.linalg.norm(np.ptp(places, axis=0))) if places else 0.0
        self.usual_range = max(_USUAL_RANGE, extent / 2)
        self.limits: list[tuple[float, float]] = []
        self.variances: list[float] = [(3 * self.usual_range) ** 2] * 3
        """Along each axis, of a source about which nothing is known."""
        if rig.bounds is not None:
            self.limits = list(zip(rig.bounds.low.tolist(), rig.bounds.high.tolist(), strict=True))
            self.variances = [max(high - low, 1e-3) ** 2 / 12 for low, high in self.limits]
        self._planes: dict[frozenset[str], tuple[Array, Array] | None] = {}

    def origin_of(self, sensor: str) -> Array:
        camera = self.rig.cameras.get(sensor)
        return self.rig.arrays[sensor].centre if camera is None else camera.position

    def density(self, distance: float) -> float:
        """Return the prior density, per m³, of a source this far from its sensor."""
        if self.limits:
            return 1 / math.prod(math.sqrt(12 * variance) for variance in self.variances)
        return 1 / (20 * max(distance, self.usual_range) ** 2 * (distance + 4 * self.usual_range))

    def reach(self, origin: ArrayLike, ray: ArrayLike) -> tuple[float, float] | None:
        """Return the least and greatest distance of a source on a ray; None if there is none."""
        if self.bounds is None:
            return NEAREST, 12 * self.usual_range
        chord = self.bounds.chord(np.asarray(origin), np.asarray(ray))
        return None if chord is None or chord[1] <= NEAREST else (max(chord[0], NEAREST), chord[1])

    def middle(self, origin: ArrayLike, ray: ArrayLike) -> Array | None:
        """Return the point to assume on a ray whose range is open."""
        if (reach := self.reach(origin, ray)) is None:
            return None
        distance = sum(reach) / 2 if self.limits else self.usual_range
        return np.asarray(origin) + distance * np.asarray(ray)

    def along(self, origin: Vector, ray: Vector) -> tuple[Array, Array]:
        """Return trial points (k, 3) on a ray, and how far (k,) a source may be from each."""
        if (reach := self.reach(origin, ray)) is None:
            return np.empty((0, 3)), np.empty(0)
        ratio = (reach[1] / reach[0]) ** (1 / _RAY_POINTS)
        distances = reach[0] * ratio ** np.arange(0.5, _RAY_POINTS)
        return np.asarray(origin) + distances[:, None] * ray, distances * (ratio - 1) * 0.4

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """Trial points for a sound, as for `along`: shells about each array, dense near it."""
        radii = np.geomspace(0.35, max(4 * self.usual_range, 2 * max(self.variances) ** 0.5), 10)
        count = _GRID_POINTS // len(radii)
        heights = 1 - (2 * np.arange(count) + 1) / count
        turns = math.pi * (3 - math.sqrt(5)) * np.arange(count)
        rings = np.sqrt(1 - heights**2)
        directions = np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights])
        centres = np.array([array.centre for array in self.rig.arrays.values()][:4])
        points = (centres[:, None, None] + radii[:, None, None] * directions).reshape(-1, 3)
        spreads = np.tile(np.repeat(0.08 * radii, count), len(centres))
        if self.bounds is None:
            return points, spreads
        clipped = np.clip(points, self.bounds.low, self.bounds.high)
        close = np.linalg.norm(clipped - points, axis=1) <= 1.5 * spreads
        middle = (self.bounds.low + self.bounds.high) / 2
        size = max(self.variances) ** 0.5
        return np.vstack([clipped[close], middle]), np.append(spreads[close], size)

    def mirror(self, point: Array, arrays: Collection[str]) -> tuple[Array, bool] | None:
        """Return the other place within bounds from which these arrays hear the same delays.

        The flag says whether it is the likelier: at mouth height, or else ahead of the array.
        """
        key = frozenset(arrays)
        if key not in self._planes:
            if len(self._planes) > 100:
                self._planes.clear()
            self._planes[key] = _common_plane([self.rig.arrays[n].positions for n in sorted(key)])
        if (plane := self._planes[key]) is None:
            return None
        centre, normal = plane
        height = float((point - centre) @ normal)
        image = point - 2 * height * normal
        return (image, height < 0) if self.bounds is None or self.bounds.contains(image) else None

    def ignores(self, point: Array, origin: Array, range_known: bool) -> bool:
        """Say whether a source lies in a region to ignore; with an open range, whether it may."""
        regions: Collection[Box] = self.rig.ignore.values()
        if range_known:
            return any(region.contains(point) for region in regions)
        return any(region.chord(origin, point - origin) is not None for region in regions)


def _common_plane(positions: Sequence[Array]) -> tuple[Array, Array] | None:
    points = np.vstack(positions)
    centre = points.mean(axis=0)
    spreads, axes = np.linalg.eigh((points - centre).T @ (points - centre))
    # A line leaves a whole circle open, which the covariance already shows.
    if spreads[0] > _FLAT**2 * spreads[1] or spreads[1] <= _FLAT**2 * spreads[2]:
        return None
    normal = axes[:, 0]
    upwards = normal[2] if centre[2] < _CEILING else -normal[2]
    leaning = upwards if abs(normal[2]) > 0.3 else normal[0] + 0.1 * normal[1]
    return centre, normal if leaning >= 0 else -normal
