"""A scene cloud made ready for matching."""

import functools
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.clouds.lookup import NearGrid, RangeImage
from fusion_nodes.pose.clouds.segmentation import Regions, segment
from fusion_nodes.pose.clouds.surface import MIN_POINTS, Surface, dot, sample_cloud

MAX_SAMPLES = 100_000


@dataclass(frozen=True, eq=False)
class Scene:
    """The samples of the searched part of a scan, and what the sensor saw round and behind them."""

    points: Array
    """The measured points of that part."""
    surface: Surface
    ranges: RangeImage
    left_out: int
    """Samples beyond `MAX_SAMPLES`, the farthest from the sensor."""

    @property
    def sensor(self) -> Array:
        return self.ranges.sensor

    @functools.cached_property
    def regions(self) -> Regions:
        return segment(self.surface)

    @functools.cached_property
    def grid(self) -> NearGrid:
        return NearGrid(self.surface.points, 1.5 * self.surface.spacing)


def make_scene(
    points: Array,
    sensor: Array,
    spacing: float,
    box: Array | None = None,
    ball: tuple[Array, float] | None = None,
) -> Scene | None:
    """Sample the points within a `box` (2, 3) and a `ball`; None if there are too few."""
    if ball is not None:
        points = _in_line_with(points, sensor, *ball)
    elif box is not None:
        points = _in_line_with(
            points, sensor, box.mean(axis=0), float(np.linalg.norm(box[1] - box[0]))
        )
    inside = points
    if ball is not None:
        offsets = inside - ball[0]
        inside = inside[dot(offsets, offsets) < ball[1] ** 2]
    if box is not None:
        inside = inside[((inside >= box[0]) & (inside <= box[1])).all(axis=1)]
    if len(inside) < MIN_POINTS:
        return None
    surface, left_out = sample_cloud(inside, spacing, sensor, MAX_SAMPLES)
    if len(surface) < MIN_POINTS:
        return None
    return Scene(inside, surface, RangeImage(points, sensor, surface.spacing), left_out)


def _in_line_with(points: Array, sensor: Array, centre: Array, radius: float) -> Array:
    """Return the points in, before or behind a ball, as seen from the sensor."""
    axis = centre - sensor
    tangent_squared = float(axis @ axis) - radius**2
    if tangent_squared <= 0:
        return points
    rays = points - sensor if sensor.any() else points
    along = rays @ axis
    along *= np.abs(along) / tangent_squared
    return points.compress(along > dot(rays, rays), axis=0)
