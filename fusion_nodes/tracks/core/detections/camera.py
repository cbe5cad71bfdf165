"""Image boxes: an object's box in space, projected through the camera's lens.

Without a measured range, the height that is typical of the class sets it. That height is only
considered, never estimated (Schmidt, 1966), so the range stays as uncertain as the height is.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.assignment import near_pairs
from fusion_nodes.tracking.masks import rows_where
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.coverage import outlines
from fusion_nodes.tracks.core.detections.models import Pairs
from fusion_nodes.tracks.core.objects import HEIGHT, NEVER, Objects, Z
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.readings import image_boxes
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.tracks import Tracks

_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_PLACE = np.array([0, 1, Z])
_AXIS_OF_EDGE = np.array([0, 1, 0, 1])
_WIDENING = np.outer([-1.0, 0, 1, 0], [-1.0, 0, 1, 0])
_NEAREST = 0.1
"""Metres in front of the lens to which a corner behind it is moved."""
BORDER, _PIXEL_SD, _SMALLEST = 2.0, 1.0, 20.0
"""Pixels: an edge this near the border is cut; any edge's noise; a box that detectors find."""
_Z_SD = 3.0
"""Metres by which an object of unknown z may lie above or below the camera."""
_WIDTH_SD, _GUESSED_WIDTH_SD = 0.1, 0.25
"""Of a box's half width, as a share of its width: for a measured outline, and for a guessed one."""
_CENTRE_SD = 0.3
"""Metres by which a box may lie beside its object's centre for many frames on end."""
_BOX_WEIGHT, _OFFSET_KEPT = 0.8, 0.4
"""In the published box: the camera's weight against a measured outline's, and that of its past."""
_LABEL_COST = 8.0


class Projection(NamedTuple):
    boxes: Array
    """(n, 4): left, top, right and bottom in pixels, not cut to the image."""
    jacobians: Array
    """(n, 4, 10)."""
    ahead: BoolArray
    guessed: BoolArray
    """Whether the width rests on no measured outline."""


def _with_heights(objects: Objects, camera: Camera) -> kalman.Gaussians:
    """Return the states, with z and height from the class where nothing has measured them."""
    mean, covariance, kinds = objects.mean.copy(), objects.covariance.copy(), objects.kinds
    for value, typical, sd in (
        (Z, camera.position[2], _Z_SD),
        (HEIGHT, classes.HEIGHT[kinds], classes.HEIGHT_SD[kinds]),
    ):
        unknown = covariance[:, value, value] > 1e6
        mean[:, value] = np.where(unknown, typical, mean[:, value])
        covariance[:, value, value] = np.where(unknown, np.square(sd), covariance[:, value, value])
    return kalman.Gaussians(mean, covariance)


def project(objects: Objects, mean: Array, camera: Camera) -> Projection:
    """Project the objects' outlines, at the states `mean`."""
    half, guessed = outlines(objects), objects.flags & (t.AXIS_UNKNOWN | t.SIZE_UNKNOWN) > 0
    # What has no yaw, or is round, turns its mean width to the camera.
    facing = guessed | classes.IS_UPRIGHT[objects.kinds]
    sight = np.arctan2(*(mean[:, 1::-1] - camera.position[1::-1]).T)
    half = np.where(facing[:, None], half.mean(axis=1, keepdims=True) * (0.5, 1.0), half)
    level = half[:, :1] * _CORNERS[:, 0] + 1j * half[:, 1:] * _CORNERS[:, 1]
    level *= np.exp(1j * np.where(facing, sight, mean[:, 2]))[:, None]
    offsets = np.stack([level.real, level.imag, mean[:, HEIGHT, None] * _CORNERS[:, 2] / 2], axis=2)
    optical = camera.to_optical(mean[:, None, _PLACE] + offsets)
    depths = np.maximum(optical[..., 2:], _NEAREST)
    points = optical[..., :2] / depths
    radii = np.hypot(points[..., :1], points[..., 1:])
    points /= np.maximum(radii / camera.lens.max_radius, 1.0)
    pixels, slopes = camera.lens.project(points)

    corner = np.concatenate([pixels.argmin(axis=1), pixels.argmax(axis=1)], axis=1)
    at = np.arange(len(mean))[:, None], corner
    axes = camera.rig_from_camera.rotation.T
    by_place = slopes[at] @ ((axes[:2] - points[at][..., None] * axes[2]) / depths[at][..., None])
    jacobians = np.zeros((len(mean), 4, 10))
    jacobians[:, :, _PLACE] = by_place[:, np.arange(4), _AXIS_OF_EDGE]
    jacobians[:, :, HEIGHT] = jacobians[:, :, Z] * _CORNERS[corner, 2] / 2
    ahead = optical[..., 2].mean(axis=1) > _NEAREST
    return Projection(pixels[(*at, _AXIS_OF_EDGE)], jacobians, ahead, guessed)


def _sizes(boxes: Array) -> Array:
    """Return the width or height (n, 4) that goes with each edge."""
    return (boxes[:, 2:] - boxes[:, :2])[:, _AXIS_OF_EDGE]


def _cut(boxes: Array, camera: Camera) -> Array:
    return np.clip(boxes, 0, np.subtract(camera.lens.size, 1)[_AXIS_OF_EDGE])


def in_image(objects: Objects, camera: Camera) -> Array:
    """Return the share of each object that lies in the image, less for one too small to find."""
    boxes, _, ahead, _ = project(objects, _with_heights(objects, camera).means, camera)
    whole, inside = _sizes(boxes)[:, :2] + 1e-9, _sizes(_cut(boxes, camera))[:, :2]
    large = np.clip(2 * whole.max(axis=1) / _SMALLEST - 1, 0.0, 1.0)
    return np.nan_to_num((inside / whole).prod(axis=1) * ahead * large)


def boxes_in(objects: Objects, camera: Camera, column: int) -> Array:
    """Return the objects' boxes (n, 4) as the sensor at `column` gives them; NaN if out of view."""
    boxes, _, ahead, _ = project(objects, _with_heights(objects, camera).means, camera)
    boxes = _cut(boxes, camera)
    boxes = _cut(boxes + objects.box_offsets[:, column] * _sizes(boxes), camera)
    return np.where((ahead & (_sizes(boxes) > 1).all(axis=1))[:, None], boxes, np.nan)


class ImageBoxes:
    def __init__(self, sensor: Sensor, tracks: Tracks, parameters: FuserParameters) -> None:
        assert sensor.scan.camera is not None
        self._sensor, self._camera, self._gate = sensor, sensor.scan.camera, parameters.gate
        self._boxes, self._kinds = (
            _cut(image_boxes(tracks), self._camera),
            classes.kinds_of(tracks.labels),
        )
        limits = np.subtract(self._camera.lens.size, 1)[_AXIS_OF_EDGE]
        self._whole = (self._boxes > BORDER) & (self._boxes < limits - BORDER)
        """(m, 4): which edges are the object's, and not the image's."""

    def _noises(self, columns: IntArray, guessed: BoolArray) -> Array:
        sizes = _sizes(self._boxes[columns])
        given, scale = self._sensor.parameters, self._sensor.scan.noise_scale
        variances = (
            given.box_sd * sizes
        ) ** 2 * given.position_variance_scale * scale + _PIXEL_SD**2
        width = np.where(guessed, _GUESSED_WIDTH_SD, _WIDTH_SD) * sizes[:, 0]
        return variances[:, :, None] * np.eye(4) + width[:, None, None] ** 2 * _WIDENING

    def pairs(self, objects: Objects) -> Pairs:
        mean, covariance = _with_heights(objects, self._camera)
        seen, column = project(objects, mean, self._camera), self._sensor.index
        expected = _cut(seen.boxes, self._camera)
        sizes = _sizes(expected)
        free = expected == seen.boxes
        jacobians = seen.jacobians * free[:, :, None]
        spread = kalman.innovation_covariances(covariance, jacobians, np.zeros((4, 4)))

        shown = rows_where(seen.ahead & (sizes > 0).all(axis=1))
        centres = [(b[:, :2] + b[:, 2:]) @ (0.5, 0.5j) for b in (expected[shown], self._boxes)]
        reach = [(each**2).sum(axis=1) / 2 for each in (sizes[shown], _sizes(self._boxes))]
        reach[0] += self._gate * np.einsum("nii->n", spread[shown]) / 2
        rows, columns = near_pairs(centres[0], centres[1], reach[0], reach[1])
        rows = shown[rows]
        together = objects.heard[rows, column] > NEVER
        spread = spread[rows] + self._noises(columns, seen.guessed[rows] & ~together)
        errors = self._boxes[columns] - expected[rows]
        costs = kalman.squared_mahalanobis(errors, spread)
        unlike = classes.unlike(objects.kinds[rows], self._kinds[columns])
        costs += np.where(together, _LABEL_COST, self._gate) * unlike
        # Other boxes lie anywhere in the image, with sizes of the same order.
        volumes = np.prod(self._camera.lens.size) * (_sizes(self._boxes[columns])[:, :2] + 1).prod(
            axis=1
        )
        ratios = np.log(volumes) - (costs + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        inside = costs < self._gate
        return Pairs(rows[inside], columns[inside], ratios[inside])

    def surplus(self, wholes: IntArray, columns: IntArray) -> IntArray:
        return columns[:0]

    def start(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        boxes, kinds = self._boxes[columns], self._kinds[columns]
        middle = (boxes[:, :2] + boxes[:, 2:]) / 2
        rays = [
            self._camera.rays(pixels)
            for pixels in (middle, *(np.column_stack([middle[:, 0], boxes[:, i]]) for i in (1, 3)))
        ]
        height, height_sd = classes.HEIGHT[kinds], classes.HEIGHT_SD[kinds]
        distance = height / (np.linalg.norm(rays[1] - rays[2], axis=1) + 1e-4)
        place = self._camera.position + distance[:, None] * rays[0]
        at = np.ix_(rows, _PLACE)
        objects.mean[at], objects.mean[rows, HEIGHT] = place, height
        objects.covariance[np.ix_(rows, _PLACE, _PLACE)] = distance[:, None, None] ** 2 * np.eye(3)
        objects.covariance[rows, HEIGHT, HEIGHT] = height_sd**2
        objects.ranged[rows] = False
        self.correct(objects, rows, columns)

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        own = objects.select(rows)
        mean, covariance = _with_heights(own, self._camera)
        seen, boxes = project(own, mean, self._camera), self._boxes[columns]
        used = self._whole[columns] & (np.abs(boxes - seen.boxes) < 2 * _sizes(boxes))
        noises = self._noises(columns, seen.guessed)
        by_place = seen.jacobians[:, :, _PLACE]
        noises += _CENTRE_SD**2 * by_place @ kalman.transposed(by_place)
        after = kalman.update(
            mean, covariance, (boxes - seen.boxes) * used, seen.jacobians * used[:, :, None], noises
        )
        guess = ~own.ranged
        after.means[guess, HEIGHT] = mean[guess, HEIGHT]
        after.covariances[guess, HEIGHT, HEIGHT] = covariance[guess, HEIGHT, HEIGHT]
        objects.mean[rows], objects.covariance[rows] = after
        objects.flags[rows] |= t.Z_KNOWN | t.HEIGHT_KNOWN
        fitted = _cut(project(own, after.means, self._camera).boxes, self._camera)
        column, offsets = self._sensor.index, (boxes - fitted) / np.maximum(_sizes(fitted), 1)
        offsets[own.ranged] *= _BOX_WEIGHT
        kept = _OFFSET_KEPT * (own.ranged & (own.heard[:, column] > NEVER))[:, None]
        objects.box_offsets[rows, column] = offsets + kept * (own.box_offsets[:, column] - offsets)
