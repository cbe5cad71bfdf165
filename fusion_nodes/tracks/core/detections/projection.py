"""The image box of each object: its box in space, projected through a camera's lens."""

import functools
import itertools

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.coverage import outlines
from fusion_nodes.tracks.core.objects import HEIGHT, Objects, Z
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, SIZE_UNKNOWN

PLACE = np.array([0, 1, Z])
UNMEASURED = 1e6
"""A variance of z or of the height from which a typical value stands in."""

_CORNERS = np.array([(*signs, 1.0) for signs in itertools.product((-1.0, 1.0), repeat=3)])
"""As multiples of a box's three half axes and of its centre."""
_AXIS_OF_EDGE = np.array([0, 1, 0, 1])
_SIZE_OF_EDGE = np.tile(np.vstack([-np.eye(2), np.eye(2)]), 2)
_NEAREST = 0.1
"""Metres in front of the lens to which a corner behind it is moved."""
_SMALLEST = 20.0
"""Pixels: a box that detectors find."""


def sizes_of(boxes: Array) -> Array:
    """Return the width or height (n, 4) that goes with each edge."""
    return boxes @ _SIZE_OF_EDGE


def last_pixels(camera: Camera) -> Array:
    """Return the greatest value (4,) of each edge."""
    return np.array([*camera.lens.size] * 2) - 1.0


def cut(boxes: Array, camera: Camera) -> Array:
    return np.minimum(np.maximum(boxes, 0.0), last_pixels(camera))


class Projection:
    """The objects at `rows` in an image. Edges are left, top, right and bottom, in pixels."""

    def __init__(self, objects: Objects, camera: Camera, rows: IntArray) -> None:
        self._camera, self.kinds = camera, classes.kinds_of(objects.labels[:, 0][rows])
        mean = self.mean = objects.mean.take(rows, 0)
        """The states, with z and height from the class where nothing has measured them."""
        for value, typical in ((Z, camera.position[2]), (HEIGHT, classes.HEIGHT[self.kinds])):
            unknown = objects.covariance[:, value, value][rows] > UNMEASURED
            np.copyto(mean[:, value], typical, where=unknown)
        self.guessed = objects.flags[rows] & (AXIS_UNKNOWN | SIZE_UNKNOWN) > 0
        """Whether the width rests on no measured outline."""

        centre = mean.T.take(PLACE, 0) - camera.position[:, None]
        # What has no yaw, or is round, turns its mean width to the camera.
        facing = self.guessed | classes.IS_UPRIGHT[self.kinds]
        length, width = outlines(objects).take(rows, 0).T
        width = np.where(facing, (length + width) / 2, width)
        length = np.where(facing, width / 2, length)
        yaw = np.where(facing, np.arctan2(centre[1], centre[0]), mean[:, 2])
        cosine, sine, box = np.cos(yaw), np.sin(yaw), np.zeros((3, 4, len(rows)))
        box[0, 0], box[0, 1] = length * cosine, -width * sine
        box[1, 0], box[1, 1] = length * sine, width * cosine
        box[2, 2], box[:, 3] = mean[:, HEIGHT] / 2, centre
        box = (camera.rig_from_camera.rotation.T @ box.reshape(3, -1)).reshape(box.shape)
        optical = _CORNERS @ box
        self.ahead = box[2, 3] > _NEAREST

        self._depths = np.maximum(optical[2], _NEAREST)
        off_axis = np.hypot(optical[0], optical[1]) / camera.lens.max_radius
        self._points = (optical[:2] / np.maximum(self._depths, off_axis)).T
        self._pixels, self._slopes = camera.lens.project(self._points)
        self._corners = np.concatenate([self._pixels.argmin(1), self._pixels.argmax(1)], axis=1)
        self._at = np.arange(len(rows))[:, None], self._corners
        self.boxes = self._pixels[(*self._at, _AXIS_OF_EDGE)]
        """(n, 4), not cut to the image."""
        self.inside = cut(self.boxes, camera)

    @functools.cached_property
    def jacobians(self) -> Array:
        """(n, 4, 10): how the edges move with the state."""
        axes, slopes = (
            self._camera.rig_from_camera.rotation.T,
            self._slopes[(*self._at, _AXIS_OF_EDGE)],
        )
        along = (slopes * self._points[self._at]) @ np.ones((2, 1))
        by_place = (slopes @ axes[:2] - along * axes[2]) / self._depths.T[self._at][:, :, None]
        jacobians = np.zeros((len(self.mean), 4, 10))
        jacobians[:, :, :2], jacobians[:, :, Z] = by_place[:, :, :2], by_place[:, :, 2]
        jacobians[:, :, HEIGHT] = by_place[:, :, 2] * _CORNERS[:, 2][self._corners] / 2
        return jacobians

    def in_image(self) -> Array:
        """Return the share of each that lies in the image, less for one too small to find."""
        whole, inside = sizes_of(self.boxes).T + 1e-9, sizes_of(self.inside).T
        large = np.minimum(2 * np.maximum(whole[0], whole[1]) / _SMALLEST - 1, 1.0)
        return np.fmax(inside[0] * inside[1] / (whole[0] * whole[1]) * self.ahead * large, 0.0)


def boxes_in(objects: Objects, camera: Camera, column: int) -> Array:
    """Return the objects' boxes (n, 4) as the sensor at `column` gives them; NaN if out of view."""
    seen = Projection(objects, camera, np.arange(len(objects)))
    boxes = cut(seen.inside + objects.box_offsets[:, column] * sizes_of(seen.inside), camera)
    width, height = sizes_of(boxes).T[:2]
    boxes[~(seen.ahead & (np.minimum(width, height) > 1))] = np.nan
    return boxes
