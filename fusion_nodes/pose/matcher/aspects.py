"""Render a model: which of its surface a camera sees, and where its outline runs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.pose.matcher.surfaces.fitting import basis_across
from fusion_nodes.pose.matcher.surfaces.surface import Surface, dot, lengths, unit

GRAZING = 0.26
"""A surface whose normal has a smaller cosine with the ray (75°) shows as an edge, if at all."""
EDGE_REACH = 0.035
"""An outline has surface inside it and a drop outside it for this share of the model's size."""

NO_OUTLINE = np.zeros((1, 1, 4, 3), dtype=np.float32)

_PIXEL = 1.6
"""In spacings of the samples, so that hardly a pixel stays empty."""
_JUMP = 3.0
"""Pixels' widths in depth between neighbours, beyond which one hides the other."""
_WIDEST = 2.0
_MAX_ACROSS = 400
_WINDOW = np.array([(u, v) for u in range(-2, 3) for v in range(-2, 3) if abs(u * v) < 4])
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Aspects:
    """A model from h viewpoints: n samples of its surface and m of its outline, well shuffled."""

    rows: IntArray
    """(h, n): the samples, spread evenly over the image."""
    margins: Array
    """(h, n): how far each is from the outline, across the ray."""
    areas: Array
    """(h,): the visible surface, across the rays, in m²."""
    outline: Array
    """(h, m, 4, 3): a point of the outline; the unit outward direction across the ray, or zero
    where there is no outline; a point of the surface just inside; and the normal there."""
    in_view: float = 1.0
    """The share that was rendered of the surface that faces the camera."""

    @classmethod
    def stack(cls, parts: "list[Aspects]", samples: int, edges: int) -> "Aspects":
        """Join aspects, each cut or repeated to so many samples of surface and of outline."""
        return cls(
            np.array([np.resize(part.rows[0], samples) for part in parts]),
            np.array([np.resize(part.margins[0], samples) for part in parts]),
            np.concatenate([part.areas for part in parts]),
            np.array([np.resize(part.outline[0], (edges, 4, 3)) for part in parts]),
        )

    def __getitem__(self, chosen: IntArray | list[int]) -> "Aspects":
        columns = self.rows, self.margins, self.areas, self.outline
        rows, margins, areas, outline = (column[chosen] for column in columns)
        return Aspects(rows, margins, areas, outline, self.in_view)

    def of_samples(self, chosen: IntArray | slice) -> "Aspects":
        return replace(self, rows=self.rows[:, chosen], margins=self.margins[:, chosen])

    def first(self, samples: int, edges: int) -> "Aspects":
        return replace(self.of_samples(slice(samples)), outline=self.outline[:, :edges])


def directions(count: int) -> Array:
    """Return unit vectors (count, 3) spread evenly over the sphere, on Fibonacci's spiral."""
    index = np.arange(count)
    z, angles = 1 - (2 * index + 1) / count, math.tau * _GOLDEN * index
    across = np.sqrt(1 - z**2)
    return np.column_stack([across * np.cos(angles), across * np.sin(angles), z])


def shuffled(count: int) -> IntArray:
    """Return the indices below `count` so that any first few are spread over all."""
    return np.argsort(np.arange(count) * _GOLDEN % 1)


class Rendering:
    """A z-buffer of the samples `rows`, from a pinhole at `eye` that looks at their middle."""

    def __init__(self, surface: Surface, eye: Array, rows: IntArray) -> None:
        self._surface, self._eye = surface, eye.astype(np.float32)
        rays = surface.points.take(rows, axis=0) - self._eye
        ahead = unit(unit(rays[:: len(rays) // 200 + 1]).sum(axis=0, dtype=float))
        self._axes = np.vstack([basis_across(ahead), ahead]).astype(np.float32)
        x, y, z = self._axes @ rays.T
        inside = np.flatnonzero(np.maximum(np.abs(x), np.abs(y)) < _WIDEST * z)
        order = inside[np.argsort(-z[inside])]
        if not len(order):
            self.front, self.depths, self.angle = np.full((1, 1), -1), np.full((1, 1), np.inf), 1.0
            return
        z = z[order]
        x, y = x[order] / z, y[order] / z
        nearest = float(z[-1 - len(z) // 10])
        span = float(max(np.ptp(x), np.ptp(y)))
        self.angle = max(_PIXEL * surface.spacing / nearest, span / _MAX_ACROSS)
        """Of one pixel."""
        u, v = (((each - each.min()) / self.angle).astype(int) + 3 for each in (x, y))
        shape = int(v.max()) + 4, int(u.max()) + 4
        front, depths = np.full(shape, -1), np.full(shape, np.inf, dtype=np.float32)
        front[v, u], depths[v, u] = rows[order], z
        # A pixel that the foremost surface's samples happen to miss shows what lies behind it.
        closed = ndimage.grey_opening(depths, 2)
        leaks = depths > closed + _JUMP * self.angle * nearest
        self.front = np.where(leaks, -1, front)
        """The foremost sample of each pixel, or -1."""
        self.depths = np.where(leaks, closed, depths)

    def aspect(self, size: float) -> Aspects:
        """Return the one aspect of a model of that size."""
        surface, pixels = self._surface, np.flatnonzero(self.front >= 0)
        rows = self.front.take(pixels)
        rays = surface.points.take(rows, axis=0) - self._eye
        facing = -dot(rays, surface.normals.take(rows, axis=0)) > GRAZING * lengths(rays)
        depths = self.depths.copy().ravel()
        depths[pixels[~facing]] = np.inf
        pixels, rows = pixels[facing], rows[facing]
        widths = self.angle * depths[pixels]
        limits = depths[pixels, None] + _JUMP * widths[:, None]
        width = self.front.shape[1]
        ends = (depths[pixels[:, None] + np.array([-1, 1, -width, width])] > limits).any(axis=1)
        inland = np.ones(self.front.shape, dtype=bool)
        inland.put(pixels[ends], False)
        margins = (ndimage.distance_transform_cdt(inland).take(pixels) + 0.2) * widths
        outline = self._outline(pixels[ends], limits[ends], depths, EDGE_REACH * size)
        outline = outline[shuffled(len(outline))] if len(outline) else NO_OUTLINE[0]
        order = shuffled(len(rows))
        rows, margins = (
            (rows[order], margins[order]) if len(rows) else (np.zeros(1, int), np.zeros(1))
        )
        return Aspects(
            rows[None],
            margins[None].astype(np.float32),
            np.array([widths @ widths], dtype=float),
            outline[None],
        )

    def _outline(self, pixels: IntArray, limits: Array, depths: Array, reach: float) -> Array:
        """Return the outline (m, 4, 3) at pixels that have a neighbour beyond their `limits`."""
        points, normals, width = self._surface.points, self._surface.normals, self.front.shape[1]
        outward = unit(
            (depths.take(pixels[:, None] + _WINDOW @ [1, width]) > limits) @ (1.0 * _WINDOW)
        )
        steps = np.maximum(reach / (self.angle * depths[pixels, None]), 2) * outward
        place = np.column_stack([pixels % width, pixels // width])
        last = np.array(self.front.shape[::-1]) - 1
        inner, outer = (
            np.rint(place + side * steps).clip(0, last).astype(int) @ [1, width] for side in (-1, 1)
        )
        rows, within, beyond = (self.front.take(each) for each in (pixels, inner, outer))
        level = np.abs(depths[inner] - depths[pixels]) < 4 * reach
        within = np.where((within >= 0) & level, within, rows)
        drops = dot(points[within] - points[beyond], normals[within]) > 1.4 * reach
        kept = (drops | np.isinf(self.depths.take(outer))) & outward.any(axis=1)
        rows, within = rows[kept], within[kept]

        rays, outward = unit(points[rows] - self._eye), outward[kept] @ self._axes[:2]
        outward = unit(
            outward - self._axes[2] * (dot(outward, rays) / (rays @ self._axes[2]))[:, None]
        )
        # The edge itself is marked by the outermost sample nearby, which may face away.
        near = points[self._surface.neighbours[rows]]
        edge = near[np.arange(len(rows)), dot(near, outward[:, None]).argmax(axis=1)]
        return np.stack([edge, outward, points[within], normals[within]], axis=1).astype(np.float32)


def facing(surface: Surface, eye: Array) -> IntArray:
    """Return the samples whose outer side is turned towards `eye`."""
    return np.flatnonzero(surface.normals @ eye.astype(np.float32) > surface.offsets)
