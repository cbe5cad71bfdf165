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
_MAX_PIXELS = 500_000


class NearGrid:
    """Finds a sample that is within a cell or two of a place, through a hashed grid.

    The answer may be a far sample, where there is none or cells collide: check the distance.
    """

    def __init__(self, points: Array, cell: float) -> None:
        self._scale = 1 / cell
        self._mask = (1 << min(max((64 * len(points)).bit_length(), 16), 22)) - 1
        self._table = np.zeros(self._mask + 1, dtype=np.int32)
        # Within a cell, the sample nearest to the middle is written last.
        off_centre = lengths(points * self._scale % 1 - 0.5)
        order = np.argsort(-off_centre, kind="stable").astype(np.int32)
        keys = self._keys(points[order])
        for shift in (_AROUND @ _STRIDES).tolist():
            self._table[(keys + shift) & self._mask] = order

    def near(self, places: Array) -> IntArray:
        """Return a sample's index for each of the places (..., 3)."""
        return self._table.take(self._keys(places) & self._mask)

    def _keys(self, places: Array) -> IntArray:
        return (np.floor(places * self._scale) @ _STRIDES.astype(float)).astype(np.int64)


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

        across, up, ranges = self._angles(points)
        self._corner = float(across.min()), float(up.min())
        width, height = float(across.max()) - self._corner[0], float(up.max()) - self._corner[1]
        finest = max(
            math.sqrt(width * height / min(len(points), _MAX_PIXELS)), (width + height) / 4000
        )
        self._pixel = max(
            0.7 * spacing / max(float(np.median(lengths(some))), spacing), finest, 1e-6
        )
        self._shape = int(width / self._pixel) + 6, int(height / self._pixel) + 6
        least = np.full(self._shape[0] * self._shape[1], np.inf)
        np.minimum.at(least, self._pixels(across, up), ranges)
        # Widening near things by a pixel keeps a small misalignment from looking like a clash.
        self._least = minimum_filter(least.reshape(self._shape), 3).ravel()

    def saw_past(self, places: Array, margin: float) -> BoolArray:
        """Tell for which places (..., 3) the sensor got a return from over `margin` farther on."""
        across, up, ranges = self._angles(places)
        least = self._least.take(self._pixels(across, up))
        return (least > ranges + margin) & (least < np.inf)

    def _angles(self, places: Array) -> tuple[Array, Array, Array]:
        x, y, z = (self._axes.T @ (places.reshape(-1, 3) - self.sensor).T).reshape(
            3, *places.shape[:-1]
        )
        ranges = np.sqrt(x * x + y * y + z * z) + 1e-12
        return np.arctan2(y.astype(np.float32), x.astype(np.float32)), z / ranges, ranges

    def _pixels(self, across: Array, up: Array) -> IntArray:
        columns = ((across - self._corner[0]) / self._pixel + 2.5).clip(0, self._shape[0] - 1)
        rows = ((up - self._corner[1]) / self._pixel + 2.5).clip(0, self._shape[1] - 1)
        return columns.astype(int) * self._shape[1] + rows.astype(int)


def unhidden(places: Array, ranges: Array, facing: BoolArray, spacing: float) -> BoolArray:
    """Tell which samples (h, n, 3) of an object no other hides from a sensor at the origin.

    Each of the h rows is a separate pose. Only the samples that are `facing` can hide others.
    """
    # Cubes on a sphere through the object serve as pixels, wherever the object is.
    radii = np.maximum(ranges.mean(axis=1, keepdims=True), spacing) / (1.3 * spacing)
    cells = np.floor(places * (radii / ranges)[..., None])
    size = 1 << (16 * places.shape[1]).bit_length()
    pixels = dot(cells, _STRIDES.astype(float)).astype(np.int64) & (size - 1)
    pixels += size * np.arange(len(places))[:, None]
    least = np.full(size * len(places), np.inf, dtype=np.float32)
    np.minimum.at(least, pixels[facing], ranges[facing].astype(np.float32))
    return ranges < least.take(pixels) + 4 * spacing
