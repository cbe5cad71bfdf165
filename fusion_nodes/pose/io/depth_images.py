"""A depth camera's pixels, with its lens, as a `DepthImage`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.pose.matcher.depth_image import DepthImage, Projection
from fusion_nodes.pose.matcher.selection import Hint
from fusion_nodes.pose.matcher.surfaces.shapes import check_point_count
from fusion_nodes.sensors.lens import Lens

MAX_HINTS = 100
CHECK_UNIT = "if one step of the depth image is not 1 mm, set depth_unit"

_DEPTH_UNITS = {"uint16": 0.001, "float32": 1.0}
"""Metres, as REP 118 sets them."""
_SATURATED = 65535
_BOX_MARGIN = 0.05
"""What a detector's box may have cut off at each side, as a share of its size."""


def depths_from_pixels(depths: Array, unit: float = 0.0) -> Array:
    """Return a depth image in metres, with NaN for no return; `unit` overrides REP 118's."""
    if depths.ndim != 2 or depths.dtype.name not in _DEPTH_UNITS:
        raise InputError("a depth image's encoding must be 16UC1 (millimetres) or 32FC1 (metres)")
    with np.errstate(all="ignore"):
        metres = depths * np.float32(unit or _DEPTH_UNITS[depths.dtype.name])
        measured = (metres > 1e-6) & (metres < MAX_COORDINATE) & (depths != _SATURATED)
        return np.where(measured, metres, np.float32("nan"))


class DepthCamera:
    """Turns a camera's images into those of an ideal pinhole, in the frame that it names.

    A `rectified` image has the pinhole of ROS's P, as `depth_image_proc` takes it.
    """

    def __init__(self, lens: Lens, rectified: bool) -> None:
        width, height = self.size = lens.size
        check_point_count(width * height)
        matrix = lens.matrix
        if rectified and lens.rectified_matrix is not None:
            matrix = lens.rectified_matrix @ lens.stereo_from_camera.rotation.T
        (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
        self._projection = Projection((fx, fy), (cx, cy))
        v, u = np.indices((height, width), dtype=np.float32)
        self._rays = np.stack([(u - cx) / fx, (v - cy) / fy, np.ones_like(u)], axis=-1)
        self._lens = lens if lens.is_distorted and not rectified else None
        self._sources: IntArray | None = None
        if self._lens:
            self._undistort(lens)

    def _undistort(self, lens: Lens) -> None:
        """Give each ideal pixel the nearest raw one, and the ray that this one truly has."""
        places = self._rays[..., :2].astype(float)
        raw, slopes = lens.project(places)
        nearest = np.rint(raw)
        usable = lens.contains(places) & (np.abs(np.linalg.det(slopes)) > 1e-6)
        slopes[~usable] = np.eye(2)
        places += np.linalg.solve(slopes, (nearest - raw)[..., None])[..., 0]
        self._rays[..., :2], self._rays[~usable] = places, np.nan
        columns, rows = np.moveaxis(np.nan_to_num(nearest).clip(0, np.subtract(self.size, 1)), 2, 0)
        self._sources = (rows * self.size[0] + columns).astype(int)

    def _ideal(self, pixels: Array) -> Array:
        if self._sources is None:
            return pixels
        return pixels.reshape(-1, *pixels.shape[2:]).take(self._sources, axis=0)

    def image(self, depths: Array, colour: Array | None = None) -> DepthImage:
        """Return depths in metres, and the colour image that is registered to them, as one."""
        if depths.shape != self.size[::-1]:
            sizes = "{} × {}, but its calibration is for {} × {}"
            raise InputError("the depth image is " + sizes.format(*depths.shape[::-1], *self.size))
        if colour is not None:
            if colour.shape[:2] != depths.shape:
                raise InputError(
                    "the colour image and the depth image differ in size; register them"
                )
            colour = np.ascontiguousarray(self._ideal(np.atleast_3d(colour)))
        return DepthImage.of(self._rays * self._ideal(depths)[..., None], self._projection, colour)

    def pixels(self, points: Array) -> Array:
        """Return where points (n, 3) are in the camera's own image, (n, 2)."""
        if self._lens:
            return self._lens.project(points[:, :2] / np.maximum(points[:, 2:], 1e-6))[0]
        return np.column_stack(self._projection.pixels(points))

    def mask_hint(self, mask: BoolArray, name: str) -> Hint:
        if mask.shape != self.size[::-1]:
            raise InputError("a mask and the depth image differ in size")
        return Hint(self._ideal(mask), name)

    def box_hint(self, box: ArrayLike, name: str) -> Hint:
        """Take a box's left, top, width and height in pixels."""
        left, top, width, height = np.asarray(box, dtype=float).tolist()
        if not (math.isfinite(left + top + width + height) and min(width, height) > 0):
            raise InputError("a box needs a finite place, and a width and a height above zero")
        rows, columns = np.ogrid[: self.size[1], : self.size[0]]
        across = np.abs(columns - left - width / 2) <= (0.5 + _BOX_MARGIN) * width
        down = np.abs(rows - top - height / 2) <= (0.5 + _BOX_MARGIN) * height
        return self.mask_hint(across & down, name)
