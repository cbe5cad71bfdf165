"""Image boxes as detections.

Without a measured range, the height that is typical of the class sets it. That height is only
considered, never estimated (Schmidt, 1966), so the range stays as uncertain as the height is.
"""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import NEVER
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.assignment import near_pairs
from fusion_nodes.tracking.masks import rows_where, some
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.detections.models import Pairs
from fusion_nodes.tracks.core.detections.projection import (
    PLACE,
    UNMEASURED,
    Projection,
    cut,
    last_pixels,
    sizes_of,
)
from fusion_nodes.tracks.core.objects import HEIGHT, Objects, Z
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.readings import image_boxes
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.tracks import Tracks

_EDGES, _WIDENING = np.eye(4), np.outer([-1.0, 0, 1, 0], [-1.0, 0, 1, 0])
_CENTRE = np.array([0.5, 0.5j, 0.5, 0.5j])
BORDER, _PIXEL_SD = 2.0, 1.0
"""Pixels: an edge this near the border is cut; any edge's noise."""
_Z_SD = 3.0
"""Metres by which an object of unknown z may lie above or below the camera."""
_WIDTH_SD, _GUESSED_WIDTH_SD = 0.1, 0.25
"""Of a box's half width, as a share of its width: for a measured outline, and for a guessed one."""
_CENTRE_SD = 0.3
"""Metres by which a box may lie beside its object's centre for many frames on end."""
_BOX_WEIGHT, _OFFSET_KEPT = 0.8, 0.4
"""In the published box: the camera's weight against a measured outline's, and that of its past."""
_LABEL_COST = 8.0


class ImageBoxes:
    seen: Projection
    """All objects, as they were at `pairs`."""

    def __init__(self, sensor: Sensor, tracks: Tracks, parameters: FuserParameters) -> None:
        assert sensor.scan.camera is not None
        self._sensor, self._camera, self._gate = sensor, sensor.scan.camera, parameters.gate
        self._boxes = cut(image_boxes(tracks), self._camera)
        self._sizes, self._kinds = sizes_of(self._boxes), classes.kinds_of(tracks.labels)
        self._whole = (self._boxes > BORDER) & (self._boxes < last_pixels(self._camera) - BORDER)
        """(m, 4): which edges are the object's, and not the image's."""
        given = sensor.parameters
        scale = given.box_sd**2 * given.position_variance_scale * sensor.scan.noise_scale
        self._edge_noises = (scale * self._sizes**2 + _PIXEL_SD**2)[:, :, None] * _EDGES

    def _noises(self, columns: IntArray, guessed: BoolArray) -> Array:
        width = np.where(guessed, _GUESSED_WIDTH_SD, _WIDTH_SD) * self._sizes[:, 0][columns]
        return self._edge_noises.take(columns, 0) + (width**2)[:, None, None] * _WIDENING

    def pairs(self, objects: Objects) -> Pairs:
        seen = self.seen = Projection(objects, self._camera, np.arange(len(objects)))
        sizes = sizes_of(seen.inside)
        shown = rows_where(seen.ahead & (np.minimum(sizes[:, 0], sizes[:, 1]) > 0))
        expected = seen.inside.take(shown, 0)
        jacobians = (seen.jacobians * (seen.inside == seen.boxes)[:, :, None]).take(shown, 0)
        spread = (
            jacobians
            @ _covariances(objects, shown, seen.kinds[shown])
            @ kalman.transposed(jacobians)
        )

        reach = [each[:, 0] ** 2 + each[:, 1] ** 2 for each in (sizes.take(shown, 0), self._sizes)]
        reach[0] += self._gate / 2 * spread.trace(0, 1, 2)
        near, columns = near_pairs(expected @ _CENTRE, self._boxes @ _CENTRE, *reach)
        rows = shown[near]
        together = objects.heard[:, self._sensor.index][rows] > NEVER
        spread = spread.take(near, 0) + self._noises(columns, seen.guessed[rows] & ~together)
        costs = kalman.squared_mahalanobis(
            self._boxes.take(columns, 0) - expected.take(near, 0), spread
        )
        unlike = classes.unlike(seen.kinds[rows], self._kinds[columns])
        costs += np.where(together, _LABEL_COST, self._gate) * unlike
        inside = rows_where(costs < self._gate)
        # Other boxes lie anywhere in the image, with sizes of the same order.
        volumes = (
            math.prod(self._camera.lens.size) * (self._sizes[:, 0] + 1) * (self._sizes[:, 1] + 1)
        )
        areas = np.linalg.slogdet(math.tau * spread.take(inside, 0))[1]
        columns = columns[inside]
        return Pairs(rows[inside], columns, np.log(volumes)[columns] - (costs[inside] + areas) / 2)

    def surplus(self, wholes: IntArray, columns: IntArray) -> IntArray:
        return columns[:0]

    def start(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        left, top, right, bottom = self._boxes[columns].T
        pixels = np.column_stack(
            [np.tile(left + right, 3) / 2, np.concatenate([(top + bottom) / 2, top, bottom])]
        )
        middle, above, below = self._camera.rays(pixels).reshape(3, -1, 3)
        kinds = self._kinds[columns]
        height, height_sd = classes.HEIGHT[kinds], classes.HEIGHT_SD[kinds]
        distance = height / (np.linalg.norm(above - below, axis=1) + 1e-4)
        objects.mean[rows[:, None], PLACE] = self._camera.position + distance[:, None] * middle
        objects.covariance[rows[:, None], PLACE, PLACE] = distance[:, None] ** 2
        objects.mean[rows, HEIGHT], objects.covariance[rows, HEIGHT, HEIGHT] = height, height_sd**2
        objects.ranged[rows] = False
        self._update(
            objects, rows, columns, Projection(objects, self._camera, rows), np.arange(len(rows))
        )

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        self._update(objects, rows, columns, self.seen, rows)

    def _update(
        self, objects: Objects, rows: IntArray, columns: IntArray, seen: Projection, at: IntArray
    ) -> None:
        """Update `rows`, which are the entries `at` of `seen`."""
        mean, covariance = seen.mean.take(at, 0), _covariances(objects, rows, seen.kinds[at])
        boxes, jacobians = self._boxes.take(columns, 0), seen.jacobians.take(at, 0)
        errors = boxes - seen.boxes.take(at, 0)
        used = self._whole.take(columns, 0) & (np.abs(errors) < 2 * self._sizes.take(columns, 0))
        by_place = _CENTRE_SD * jacobians.take(PLACE, 2)
        noises = self._noises(columns, seen.guessed[at]) + by_place @ kalman.transposed(by_place)
        after = kalman.update(mean, covariance, errors * used, jacobians * used[:, :, None], noises)
        ranged, column = objects.ranged[rows], self._sensor.index
        if some(guess := ~ranged):
            after.means[guess, HEIGHT] = mean[guess, HEIGHT]
            after.covariances[guess, HEIGHT, HEIGHT] = covariance[guess, HEIGHT, HEIGHT]
        objects.mean[rows], objects.covariance[rows] = after
        objects.flags[rows] |= t.Z_KNOWN | t.HEIGHT_KNOWN

        fitted = Projection(objects, self._camera, rows).inside
        offsets = (boxes - fitted) / np.maximum(sizes_of(fitted), 1.0)
        kept = _OFFSET_KEPT * (ranged & (objects.heard[:, column][rows] > NEVER))[:, None]
        offsets *= np.where(ranged, _BOX_WEIGHT, 1.0)[:, None]
        own = objects.box_offsets[:, column]
        own[rows] = offsets + kept * (own.take(rows, 0) - offsets)


def _covariances(objects: Objects, rows: IntArray, kinds: IntArray) -> Array:
    """Return the covariances that go with `Projection.mean`."""
    covariance = objects.covariance.take(rows, 0)
    for value, sd in ((Z, _Z_SD), (HEIGHT, classes.HEIGHT_SD[kinds])):
        variance = covariance[:, value, value]
        np.copyto(variance, sd**2, where=variance > UNMEASURED)
    return covariance
