"""A depth sensor's noise and blur, measured in one of its own images."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.special import erfinv

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.matcher.surfaces.surface import dot, evenly, lengths, unit

if TYPE_CHECKING:
    from fusion_nodes.pose.matcher.depth_image import DepthImage

_SD_PER_MEDIAN = 1.4826
_RING = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
_STEP_REACH = 8
"""Pixels to each side of a depth step, within which its blur must end."""


class Quality(NamedTuple):
    """A sensor's errors, as measured in one of its images."""

    ranges: Array
    noise: Array
    """The sd along the ray, in metres, at each of those ranges."""
    shared: float
    """The share of that variance which neighbouring pixels have in common, as in stereo."""
    blur: float
    """The sd of the Gaussian that softens depth edges, in pixels."""


def measure_quality(image: "DepthImage") -> Quality:
    """Compare pixels with others a fortieth of the image away, and with their neighbours."""
    lag = max(round(math.sqrt(np.count_nonzero(np.isfinite(image.ranges))) / 40), 4)
    (ranges, noise), own = _noise(image, lag), _noise(image, 1)[1]
    # The two estimates differ by a tenth by chance alone.
    shared = 1 - min(1.1 * float(own.mean() / noise.mean()), 1) ** 2 if noise.any() else 0.0
    blur = _blur(image, ranges, noise, shared)
    return Quality(ranges, noise, shared, blur)


def _noise(image: "DepthImage", lag: int) -> tuple[Array, Array]:
    """Return ranges, and the noise there, from how far pixels lie off a ring `lag` pixels away.

    Only the flatter rings count, which selects smooth surfaces but not small errors.
    """
    known = np.flatnonzero(np.isfinite(image.ranges))
    pixels = known[evenly(len(known), 12_000)]
    middles, ring = image.at(pixels), image.beside(pixels, lag * _RING[:, 0], lag * _RING[:, 1])
    wide = ring if lag > 3 else image.beside(pixels, 4 * _RING[:, 0], 4 * _RING[:, 1])
    normals = unit(np.cross(wide[:, 0] - wide[:, 3], wide[:, 1] - wide[:, 4]).astype(float))
    slants = np.maximum(np.abs(dot(normals, unit(middles))), 0.3)
    heights = dot(ring - middles[:, None], normals[:, None]) / slants[:, None]
    opposite = heights[:, :3] + heights[:, 3:]
    errors, bends = heights.mean(axis=1) / math.sqrt(7 / 6), opposite.std(axis=1)
    rows = np.flatnonzero(np.isfinite(errors))
    if not len(rows):
        return np.ones(1), np.zeros(1)
    ranges = lengths(middles)
    bins = np.array_split(rows[np.argsort(ranges[rows])], min(len(rows) // 1000 + 1, 6))
    flat = [part[bends[part] <= np.percentile(bends[part], 25)] for part in bins]
    noise = _SD_PER_MEDIAN * np.array([np.median(np.abs(errors[part])) for part in flat])
    # Noise does not fall with range, so where it seems to, the nearer surfaces are curved.
    noise = np.minimum.accumulate(noise[::-1])[::-1]
    return np.array([np.median(ranges[part]) for part in bins]), noise


def _blur(image: "DepthImage", ranges: Array, noise: Array, shared: float) -> float:
    """Return the blur that the sharper depth steps show, along rows and columns.

    A Gaussian of sd s leaves the share erf(1 / (√8 s)) of a step's height between two pixels. A
    sensor that smooths its noise often spares tall steps, so then the lower ones count.
    """
    lines = image.ranges[::3].copy(), image.ranges.T[::3].copy()
    found = [_steps(each, np.interp(each, ranges, noise), image.pixel_angle) for each in lines]
    heights, shares = np.concatenate(found, axis=1)
    if len(shares) < 8:
        return 0.0
    share = np.percentile(
        shares[heights <= np.percentile(heights, 100 - 70 * shared)], 90 - 30 * shared
    )
    return 1 / (math.sqrt(8) * float(erfinv(np.clip(share, 0.08, 1))))


def _steps(ranges: Array, noise: Array, pixel_angle: float) -> Array:
    """Return (2, n): each step's height along a row, and its steepest pixel's share of it."""
    width, middle = 2 * _STEP_REACH + 8, _STEP_REACH + 3
    if ranges.shape[1] <= width:
        return np.zeros((2, 0))
    for _ in range(2):
        ranges[:, 1:] = np.where(np.isnan(ranges[:, 1:]), ranges[:, :-1], ranges[:, 1:])
    rises = np.nan_to_num(np.abs(np.diff(ranges)))
    peaks = (rises == ndimage.maximum_filter1d(rises, 2 * _STEP_REACH + 1)) & (rises > noise[:, 1:])
    rows, columns = np.nonzero(peaks[:, middle : middle + ranges.shape[1] - width])
    lines = sliding_window_view(ranges, width, axis=1)[rows, columns]
    before, after = (lines[:, 3] - lines[:, 0]) / 3, (lines[:, -1] - lines[:, -4]) / 3
    slopes = (before + after) / 2
    heights = lines[:, -4] - lines[:, 3] - (2 * _STEP_REACH + 1) * slopes
    # A step stands clear of the noise, and of the bend between the slopes on its two sides.
    doubt = 10 * noise[rows, columns + middle] + 4 * _STEP_REACH * np.abs(after - before)
    clear = np.abs(heights) > np.maximum(doubt, 5 * pixel_angle * lines[:, middle])
    steepest = lines[:, middle + 1] - lines[:, middle] - slopes
    return np.array([np.abs(heights[clear]), steepest[clear] / heights[clear]])
