"""Constant-time questions to a scan: which sample is near, and how far did the sensor see."""

import itertools
import math

import numpy as np
from scipy.ndimage import minimum_filter

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.clouds.surface import dot, evenly, lengths, unit

_STRIDES = np.array([1, 1_741, 2_750_159])
_AROUND = np.array(sorted(itertools.product((-1, 0, 1), repeat=3), key=lambda s: -np.abs(s).sum()))
"""A cell's neighbours, the farthest first, so that nearer ones overwrite them."""
_MAX_RAYS = 100_000
_CHUNK = 16_384


class NearGrid:
    """Finds a sample that is within a cell or two of a place, through a hashed grid.

    The answer may be a far sample, where there is none or cells collide: check the distance.
    """

    def __init__(self, points: Array, cell: float) -> None:
        self._scale = 1 / cell
        self._mask = (1 << min(max((16 * len(points)).bit_length(), 17), 20)) - 1
        self._table = np.zeros(self._mask + 1, dtype=np.int32)
        # Within a cell, the sample nearest to the middle is written last.
        off_centre = lengths(points * self._scale % 1 - 0.5)
        order = np.argsort(-off_centre, kind="stable").astype(np.int32)
        keys = _hashed(points[order] * self._scale)
        for shift in (_AROUND @ _STRIDES).tolist():
            self._table[(keys + shift) & self._mask] = order

    def near(self, places: Array) -> IntArray:
        """Return a sample's index for each of the places (..., 3)."""
        return self._table.take(_hashed(places * self._scale) & self._mask)


class RangeImage:
    """The least range that a sensor measured in each direction, for any field of view."""

    def __init__(self, points: Array, sensor: Array, spacing: float) -> None:
        """Make pixels that span about `spacing` metres at the points' median range."""
        self.sensor = sensor
        some = points[evenly(len(points), 1000)] - sensor
        rays = unit(some)
        # The poles go where the sensor looks least, and the seam behind it.
        self._axes = np.linalg.eigh(rays.T @ rays)[1][:, ::-1].copy()
        self._axes[:, 0] *= math.copysign(1.0, float(rays.sum(axis=0) @ self._axes[:, 0]))

        rows = evenly(len(points), _MAX_RAYS)
        across, up, ranges = angles = np.empty((3, len(rows)), dtype=np.float32)
        for start in range(0, len(rows), _CHUNK):
            angles[:, start : start + _CHUNK] = self._angles(
                points.take(rows[start : start + _CHUNK], axis=0)
            )
        self._corner = float(across.min()), float(up.min())
        width, height = float(across.max()) - self._corner[0], float(up.max()) - self._corner[1]
        finest = max(math.sqrt(width * height / len(rows)), (width + height) / 4000, 1e-6)
        self._pixel = max(0.7 * spacing / max(float(np.median(lengths(some))), spacing), finest)
        self._shape = int(width / self._pixel) + 6, int(height / self._pixel) + 6
        least = np.full(self._shape[0] * self._shape[1], np.inf, dtype=np.float32)
        np.minimum.at(least, self._pixels(across, up), ranges)
        # Widening near things by a pixel keeps a small misalignment from looking like a clash.
        self._least = minimum_filter(least.reshape(self._shape), 3).ravel()

    def saw_past(self, places: Array, margin: float) -> BoolArray:
        """Tell for which places (..., 3) the sensor got a return from over `margin` farther on."""
        across, up, ranges = self._angles(places)
        least = self._least.take(self._pixels(across, up))
        return (least > ranges + margin) & (least < np.inf)

    def _angles(self, places: Array) -> tuple[Array, Array, Array]:
        turned = self._axes.T @ (places.reshape(-1, 3) - self.sensor).T
        x, y, z = turned.reshape(3, *places.shape[:-1])
        ranges = np.sqrt(x * x + y * y + z * z) + 1e-12
        return np.arctan2(y.astype(np.float32), x.astype(np.float32)), z / ranges, ranges

    def _pixels(self, across: Array, up: Array) -> IntArray:
        columns = ((across - self._corner[0]) / self._pixel + 2.5).clip(0, self._shape[0] - 1)
        rows = ((up - self._corner[1]) / self._pixel + 2.5).clip(0, self._shape[1] - 1)
        return columns.astype(int) * self._shape[1] + rows.astype(int)


def unhidden(
    places: Array, ranges: Array, normals: Array, spacing: float, thickness: float
) -> BoolArray:
    """Tell which samples (n, 3) of an object no other hides from a sensor at the origin.

    Their `normals` point towards the sensor. Samples within `thickness` are one surface.
    """
    if not len(places):
        return np.zeros(0, dtype=bool)
    # Cubes on a sphere through the object serve as pixels, wherever the object is.
    radius = max(float(ranges.mean()), spacing) / (1.3 * spacing)
    mask = (1 << (16 * len(places)).bit_length()) - 1
    pixels = _hashed(places * (radius / ranges)[:, None]) & mask
    nearest_last = np.argsort(-ranges)
    foremost = np.empty(mask + 1, dtype=np.int32)
    foremost[pixels[nearest_last]] = nearest_last
    front = foremost.take(pixels)
    depths = dot(places.take(front, axis=0) - places, normals.take(front, axis=0))
    return (depths < thickness) | (ranges < ranges.take(front) + spacing)


def _hashed(places: Array) -> IntArray:
    """Number the unit cubes so that near ones differ in their low bits."""
    return (np.floor(places) @ _STRIDES.astype(float)).astype(np.int64)
