"""Where sources can be, as far as the rig says: the prior of every estimate."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.directions import sphere_points
from fusion_nodes.sensors.rig import Pair, Rig

NEAREST = 0.15
"""Metres. No source is closer than this to a sensor."""
GRID_DIRECTIONS, GRID_SPREAD = 300, 0.08
"""Of the trial points about an array, and the radians by which a sound may be off one."""

_USUAL_RANGE = 2.5
_OUTSIDE = 0.01
"""The density of sources beyond the bounds, over that within: bounds may be a guess."""
_CEILING = 2.0
"""Metres above the bounds' floor, from which a level array is taken to listen downwards."""
_FLAT = 0.02
"""Microphones are coplanar if their thickness is under this share of their width."""


class Space:
    """A rig's bounds; without bounds, a `usual_range` that is wide open."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.bounds = rig, rig.bounds
        self.origins = {name: camera.position for name, camera in rig.cameras.items()}
        self.origins |= {name: array.centre for name, array in rig.arrays.items()}
        self.sensor_places = np.array(list(self.origins.values()))
        places = [*self.origins.values(), *rig.microphones.values()]
        extent = float(np.linalg.norm(np.ptp(places, axis=0))) if places else 0.0
        self.usual_range = max(_USUAL_RANGE, extent / 2)
        self.widths = np.full(3, np.inf)
        if rig.bounds is not None:
            self.widths = np.maximum(rig.bounds.high - rig.bounds.low, 1e-3)
        self._planes: dict[frozenset[str], tuple[Array, Array] | None] = {}
        self._paths: dict[Pair, Array] = {}

    def density(self, points: Array, origins: Array) -> Array:
        """Return the prior density (k,), per m³, of a source at `points`, sensed from `origins`."""
        if self.bounds is not None:
            inside = self.bounds.contains(points, margin=0.05)
            return np.where(inside, 1.0, _OUTSIDE) / self.widths.prod()
        ranges, usual = np.linalg.norm(points - origins, axis=1), self.usual_range
        return 1 / (10 * np.maximum(ranges, usual / 2) ** 2 * (ranges + 2 * usual))

    def ranges(self, origins: Array, rays: Array) -> tuple[Array, BoolArray]:
        """Return the range (k,) to assume on rays with none, and which of them meet the bounds."""
        if self.bounds is None:
            return np.full(len(rays), self.usual_range), np.ones(len(rays), bool)
        rates = np.where(np.abs(rays) < 1e-12, 1e-12, rays)
        lows, highs = (self.bounds.low - origins) / rates, (self.bounds.high - origins) / rates
        near = np.minimum(lows, highs).max(axis=1, initial=NEAREST)
        far = np.maximum(lows, highs).min(axis=1)
        return np.where(near < far, (near + far) / 2, self.usual_range), near < far

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """Trial points (k, 3) for a sound, in shells about each array; and their spreads (k,)."""
        reach = 4 * self.usual_range if self.bounds is None else np.linalg.norm(self.widths)
        radii, directions = np.geomspace(0.35, max(reach, 1.0), 10), sphere_points(GRID_DIRECTIONS)
        centres = np.array([array.centre for array in self.rig.arrays.values()][:4])
        points = (centres[:, None, None] + radii[:, None, None] * directions).reshape(-1, 3)
        spreads = np.tile(np.repeat(GRID_SPREAD * radii, GRID_DIRECTIONS), len(centres))
        if self.bounds is None:
            return points, spreads
        clipped = np.clip(points, self.bounds.low, self.bounds.high)
        close = np.linalg.norm(clipped - points, axis=1) <= 1.5 * spreads
        middle = (self.bounds.low + self.bounds.high) / 2
        return np.vstack([clipped[close], middle]), np.append(spreads[close], self.widths.max() / 3)

    def grid_paths(self, pairs: Sequence[Pair]) -> tuple[Array, Array]:
        """Return the grid's path differences (k, pairs), and its spreads in `GRID_SPREAD`s."""
        points, spreads = self.grid
        if len(self._paths) > 500:
            self._paths.clear()
        for pair in set(pairs) - self._paths.keys():
            a, b = (np.linalg.norm(points - self.rig.microphones[name], axis=1) for name in pair)
            cells = 2 * spreads / (a + b + 1e-6) / GRID_SPREAD
            self._paths[pair] = np.array([a - b, cells], np.float32)
        table = np.array([self._paths[pair] for pair in pairs])
        return table[:, 0].T, table[:, 1].T

    def mirror(self, point: Array, arrays: Collection[str]) -> tuple[Array, bool] | None:
        """Return the other place within bounds from which these arrays hear the same delays.

        The flag says whether it is the likelier: at mouth height, or else ahead of the array.
        """
        if not (key := frozenset(arrays)):
            return None
        if key not in self._planes:
            if len(self._planes) > 100:
                self._planes.clear()
            self._planes[key] = self._plane([self.rig.arrays[n].positions for n in sorted(key)])
        if (plane := self._planes[key]) is None:
            return None
        centre, normal = plane
        height = float((point - centre) @ normal)
        image = point - 2 * height * normal
        if self.bounds is None:
            return image, height < 0
        # The range may be open, so the image's direction counts, not its place.
        ray = (image - centre) / (np.linalg.norm(image - centre) + 1e-12)
        room = self.bounds.chord(centre, ray)
        return (image, height < 0) if room and room[1] > 0.4 * math.dist(image, centre) else None

    def ignores(self, point: Array, origin: Array, range_known: bool) -> bool:
        """Say whether a source lies in a region to ignore; with an open range, whether it may."""
        regions = self.rig.ignore.values()
        if range_known:
            return any(region.contains(point) for region in regions)
        return any(region.chord(origin, point - origin) is not None for region in regions)

    def _plane(self, positions: Sequence[Array]) -> tuple[Array, Array] | None:
        points = np.vstack(positions)
        centre = points.mean(axis=0)
        spreads, axes = np.linalg.eigh((points - centre).T @ (points - centre))
        # A line leaves a whole circle open, which the covariance already shows.
        if spreads[0] > _FLAT**2 * spreads[1] or spreads[1] <= _FLAT**2 * spreads[2]:
            return None
        normal = axes[:, 0]
        hangs = self.bounds is not None and centre[2] - self.bounds.low[2] >= _CEILING
        upwards = -normal[2] if hangs else normal[2]
        leaning = upwards if abs(normal[2]) > 0.3 else normal[0] + 0.1 * normal[1]
        return centre, normal if leaning >= 0 else -normal
