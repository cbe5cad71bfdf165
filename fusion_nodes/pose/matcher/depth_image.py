"""What a range sensor saw in each direction, with its noise and blur as the image shows them."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.quality import Quality, measure_quality
from fusion_nodes.pose.matcher.surfaces.fitting import basis_across
from fusion_nodes.pose.matcher.surfaces.surface import evenly, lengths, unit

_WIDEST_PINHOLE = math.cos(math.radians(65))
_MAX_PIXELS = 1_000_000
_LAYER = 4
"""Pixels' widths in depth that a surface fills in one pixel, when it is seen at 75°."""


@dataclass(frozen=True)
class Projection:
    """From the optical frame to pixels: a pinhole's, or azimuth and elevation if `panoramic`."""

    focal: tuple[float, float]
    centre: tuple[float, float]
    panoramic: bool = False

    def pixels(self, points: Array) -> tuple[Array, Array]:
        """Return the columns and rows of points (..., 3); far outside if behind a pinhole."""
        x, y, z = points[..., 0], points[..., 1], points[..., 2]
        if self.panoramic:
            across, down = np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))
        else:
            z = np.maximum(z, 1e-12)
            across, down = x / z, y / z
        return across * self.focal[0] + self.centre[0], down * self.focal[1] + self.centre[1]


@dataclass(frozen=True, eq=False)
class DepthImage:
    """Points (height, width, 3) in the optical frame: NaN for no return, and all round the rim."""

    points: Array
    projection: Projection
    colour: Array | None = None
    """(height, width, channels), pixel for pixel."""
    scene_from_sensor: Transform = field(default_factory=Transform.identity)
    known_quality: Quality | None = None

    @classmethod
    def of(cls, points: Array, projection: Projection, colour: Array | None = None) -> "DepthImage":
        """Take a camera's organised points, whose outermost pixels are overwritten."""
        points = np.ascontiguousarray(points, dtype=np.float32)
        points[[0, -1]] = points[:, [0, -1]] = np.nan
        return cls(points, projection, colour)

    @classmethod
    def from_cloud(cls, points: Array, viewpoint: Array) -> "DepthImage":
        """Average the foremost points (n, 3) in each pixel, which is as wide as their gaps."""
        rays = unit(points[evenly(len(points), 5000)] - viewpoint)
        axes, panoramic = _optical_axes(rays)
        local = ((points - viewpoint) @ axes).astype(np.float32)
        flat = np.column_stack(Projection((1.0, 1.0), (0.0, 0.0), panoramic).pixels(local))
        flat = flat.clip(-4, 4)
        low, span = flat.min(axis=0), np.ptp(flat, axis=0)
        pixel = max(_gap(flat), math.sqrt(span.prod() / _MAX_PIXELS), span.max() / 4000, 1e-6)
        columns, rows = ((flat - low) / pixel + 1.5).astype(int).T
        height, width = int(rows.max()) + 2, int(columns.max()) + 2
        pixels, ranges = rows * width + columns, lengths(local)
        order = np.argsort(-ranges)
        nearest = np.zeros(height * width, dtype=np.float32)
        nearest[pixels[order]] = ranges[order]
        # The nearest point alone would be the one whose noise is most towards the sensor.
        front = ranges <= nearest[pixels] * (1 + _LAYER * pixel)
        counts, *sums = (np.bincount(pixels, front * each, len(nearest)) for each in (1, *local.T))
        image = (np.column_stack(sums) / np.where(counts, counts, np.nan)[:, None]).astype("f4")
        left, top = (1 - low / pixel).tolist()
        projection = Projection((1 / pixel, 1 / pixel), (left, top), panoramic)
        pose = Transform(axes, np.array(viewpoint, dtype=float))
        return cls(image.reshape(height, width, 3), projection, None, pose)

    @property
    def shape(self) -> tuple[int, int]:
        return self.points.shape[0], self.points.shape[1]

    @property
    def pixel_angle(self) -> float:
        return 1 / min(self.projection.focal)

    def pixels_of(self, places: Array) -> Array:
        """Return the columns and rows (n, 2) of places (n, 3) in the scene's frame."""
        return np.column_stack(
            self.projection.pixels(self.scene_from_sensor.inverse().apply(places))
        )

    def index(self, places: Array) -> IntArray:
        """Return the flat pixel index of places (..., 3); one on the rim if they are outside."""
        columns, rows = self.projection.pixels(places)
        return self.index_at(columns + 0.5, rows + 0.5)

    def index_at(self, columns: Array, rows: Array) -> IntArray:
        height, width = self.shape
        pixels = rows.clip(0, height - 1).astype(np.int32) * width
        pixels += columns.clip(0, width - 1).astype(np.int32)
        return pixels.astype(np.intp)

    def at(self, pixels: IntArray) -> Array:
        """Return the points (..., 3) of flat pixel indices."""
        return self._point_table.take(pixels, axis=0)[..., :3]

    def colours_at(self, pixels: IntArray) -> Array:
        """Return the colours (channels, ...) of flat pixel indices."""
        assert self.colour is not None
        colours = self._colour_table.take(pixels, axis=0)[..., : self.colour.shape[2]]
        return np.moveaxis(colours, -1, 0).astype(np.float32, order="C")

    def beside(self, pixels: IntArray, across: Array, down: Array) -> Array:
        """Return the points (n, k, 3) at offsets (k,) or (n, k) from the pixels (n,)."""
        rows, columns = np.divmod(pixels[:, None], self.shape[1])
        return self.at(self.index_at(columns + across + 0.5, rows + down + 0.5))

    def around(self, places: Array, quality: Quality) -> "DepthImage":
        """Return the part of the image that holds the places (n, 3), of a known quality."""
        left, right, top, bottom = (
            int(np.clip(end, 0, size))
            for values, size in zip(self.projection.pixels(places), self.shape[::-1], strict=True)
            for end in (min(values.min(), size - 3), max(values.max() + 3, 3))
        )
        window = slice(top, bottom), slice(left, right)
        centre = self.projection.centre[0] - left, self.projection.centre[1] - top
        points = self.points[window].copy()
        points[[0, -1]] = points[:, [0, -1]] = np.nan
        colour = None if self.colour is None else self.colour[window].copy()
        projection = replace(self.projection, centre=centre)
        return DepthImage(points, projection, colour, self.scene_from_sensor, quality)

    def differs_from(self, earlier: "DepthImage") -> BoolArray:
        """Tell which pixels show something nearer or farther than an earlier image had there."""
        change = earlier.scene_from_sensor.inverse() @ self.scene_from_sensor
        points = change.apply(self.points[::2, ::2])
        pixels, ranges = earlier.index(np.nan_to_num(points)), lengths(points)
        nearest, farthest = (bound.take(pixels) for bound in earlier.bounds)
        slack = 4 * earlier.noise_at(ranges) + ranges * earlier.pixel_angle
        differs = (ranges < nearest - slack) | (ranges > farthest + slack)
        # Noise changes single pixels, and things change many side by side.
        differs = ndimage.uniform_filter(differs.astype(np.float32), 3) > 0.4
        return differs.repeat(2, axis=0).repeat(2, axis=1)[: self.shape[0], : self.shape[1]]

    @functools.cached_property
    def _point_table(self) -> Array:
        return _table(self.points)

    @functools.cached_property
    def _colour_table(self) -> Array:
        assert self.colour is not None
        return _table(self.colour)

    @functools.cached_property
    def ranges(self) -> Array:
        return lengths(self.points)

    @functools.cached_property
    def bridged(self) -> Array:
        """All pixels' points, as a `_table`. One with no return, between two, is their mean."""
        points, width = self._point_table.copy(), self.shape[1]
        lost = np.flatnonzero(np.isnan(self.ranges))
        for step in (1, width, width + 1, width - 1):
            ends = [self.at((lost + side * step) % len(points)) for side in (-1, 1)]
            points[lost, :3] = means = (ends[0] + ends[1]) / 2
            lost = lost[np.isnan(means[:, 2])]
        return points

    @functools.cached_property
    def quality(self) -> Quality:
        return self.known_quality or measure_quality(self)

    def noise_at(self, ranges: Array) -> Array:
        return np.interp(ranges, self.quality.ranges, self.quality.noise).astype(np.float32)

    @property
    def edge_width(self) -> float:
        """How many pixels to each side of an edge may show the other side, or a mixture."""
        return 1.5 + 1.5 * self.quality.blur

    @functools.cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest range within `edge_width` of each pixel, if any."""
        least, greatest = (
            _within(self.ranges, int(self.edge_width), extreme, nothing)
            for extreme, nothing in ((np.fmin, np.inf), (np.fmax, -np.inf))
        )
        least[[0, -1]] = least[:, [0, -1]] = np.inf
        return least, greatest

    @functools.cached_property
    def smear(self) -> Array:
        """How far, in metres, the blur may have moved each pixel: it rounds whatever is bent."""
        blur = self.quality.blur
        if blur < 0.5:
            return np.zeros(self.shape, dtype=np.float32)
        moved = np.nan_to_num(np.abs(_smoothed(self.ranges, blur) - self.ranges))
        return _within(moved, round(blur), np.fmax, 0.0)

    @functools.cached_property
    def grain(self) -> float:
        """The median difference in colour between pixels that lie near each other."""
        assert self.colour is not None
        some = self.colour[::4].astype(np.float32)
        return max(float(np.median(lengths(some[:, 2::4] - some[:, :-2:4]))), 1.0)


def _table(image: Array) -> Array:
    """Return a row for each pixel, padded to four values, which `take` copies far faster than 3."""
    table = np.zeros((image.shape[0] * image.shape[1], max(image.shape[2], 4)), image.dtype)
    for channel in range(image.shape[2]):
        table[:, channel] = image[..., channel].ravel()
    return table


def _optical_axes(rays: Array) -> tuple[Array, bool]:
    """Return axes as columns, with z amid the rays, and whether a pinhole is too narrow."""
    ahead = unit(rays.sum(axis=0))
    if (rays @ ahead).min() > _WIDEST_PINHOLE:
        ahead = np.eye(3)[2] if rays[:, 2].min() > _WIDEST_PINHOLE else ahead
        return np.vstack([basis_across(ahead), ahead]).T, False
    # The poles go where the sensor looks least, and the seam behind it.
    pole, _, main = np.linalg.eigh(rays.T @ rays)[1].T
    main = main * math.copysign(1.0, main @ ahead)
    return np.column_stack([np.cross(pole, main), pole, main]), True


def _gap(places: Array) -> float:
    """Return the side of a square that holds about one of the places (n, 2) where they lie thin."""
    some = places
    if len(places) > 30_000:
        some = places[np.random.default_rng(0).choice(len(places), 10_000, replace=False)]
    tree = cKDTree(some, balanced_tree=False, compact_nodes=False)
    reach = tree.query(some[evenly(len(some), 500)], [min(13, len(some))])[0]
    return float(np.percentile(reach, 75)) / 2 * math.sqrt(len(some) / len(places))


def _within(values: Array, reach: int, extreme: np.ufunc, nothing: float) -> Array:
    """Return the extreme of each square, but for NaN; several times faster than `ndimage`."""
    values = extreme(values, np.float32(nothing))
    for _ in range(reach):
        extreme(values[1:], values[:-1], out=values[1:])
        extreme(values[:-1], values[1:], out=values[:-1])
        extreme(values[:, 1:], values[:, :-1], out=values[:, 1:])
        extreme(values[:, :-1], values[:, 1:], out=values[:, :-1])
    return values


def _smoothed(values: Array, sd: float) -> Array:
    """Return a Gaussian mean of the values that are not NaN."""
    known = np.isfinite(values)
    total = ndimage.gaussian_filter(np.where(known, values, np.float32(0)), sd, truncate=3)
    weight = ndimage.gaussian_filter(known.astype(np.float32), sd, truncate=3)
    return total / np.where(weight > 1e-3, weight, np.float32("nan"))
