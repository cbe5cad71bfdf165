"""Floors, tables and walls: flats that are too large to belong to a model."""

import math

import numpy as np
from scipy import ndimage

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.surfaces.fitting import best_plane, fit_plane
from fusion_nodes.pose.matcher.surfaces.surface import evenly

_GRID_PIXELS, _TRIALS, _VOTERS, _PLANES = 20_000, 200, 1500, 4


def flat_widths(image: DepthImage) -> Array:
    """Return for each pixel how wide the unbroken flat is that it lies on, in metres.

    RANSAC finds the planes that fill most of the image. Any other pixel gets zero.
    """
    step = math.ceil(math.sqrt(image.ranges.size / _GRID_PIXELS))
    grid = image.points[::step, ::step]
    tolerance = 3 * image.noise_at(image.ranges) + image.ranges * image.pixel_angle / 2
    slack, free = tolerance[::step, ::step], np.isfinite(grid[..., 2])
    widths = np.zeros(image.shape, dtype=np.float32)
    for _ in range(_PLANES):
        if np.count_nonzero(free) < _TRIALS:
            break
        on = _on_best_plane(grid, free, slack)
        if np.count_nonzero(on) < 3:
            break
        plane = fit_plane(grid[on].astype(float), slack[on] ** -2.0, grid[on][0])
        normal = plane.direction.astype(np.float32)
        inliers = np.abs(image.points @ normal - plane.point @ normal) < tolerance
        free &= ~(on | inliers[::step, ::step])
        spread = _widths(grid, inliers[::step, ::step]).repeat(step, axis=0).repeat(step, axis=1)
        widths = np.maximum(widths, inliers * spread[: image.shape[0], : image.shape[1]])
    return widths


def _on_best_plane(grid: Array, free: BoolArray, slack: Array) -> BoolArray:
    """Return the `free` points on the best of some planes through three nearby points."""
    rng, places = np.random.default_rng(0), np.argwhere(free)
    reach = max(free.shape) // 10 + 1
    corners = rng.choice(places, (_TRIALS, 1)) + rng.integers(-reach, reach + 1, (_TRIALS, 3, 2))
    rows, columns = corners.clip(0, np.subtract(free.shape, 1)).T
    voters = tuple(places[evenly(len(places), _VOTERS)].T)
    normal, offset = best_plane(grid[rows, columns], grid[voters], slack[voters])
    return free & (np.abs(grid @ normal - offset) < slack)


def _widths(grid: Array, inliers: BoolArray) -> Array:
    """Return the lesser extent of each connected piece of a plane, on it and right beside it."""
    # Opening parts a face from the thin line in which its plane cuts other things.
    solid = ndimage.binary_opening(inliers | np.isnan(grid[..., 2]), np.ones((3, 3))) & inliers
    labels, count = ndimage.label(solid, np.ones((3, 3)))
    sizes, widths = np.bincount(labels[solid], minlength=1), np.zeros(count + 1, dtype=np.float32)
    for label in np.flatnonzero(sizes > grid[..., 0].size / _TRIALS + 3):
        points = grid[labels == label]
        widths[label] = np.ptp(points @ np.linalg.eigh(np.cov(points.T))[1][:, 1])
    return ndimage.maximum_filter(widths[labels], 3)
