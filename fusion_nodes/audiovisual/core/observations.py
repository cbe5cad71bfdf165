"""Screened blobs and delays as geometry in the rig's frame, with the odds that each is real.

Both kinds lie in *slots*, cameras or pairs of microphones, in each of which a source has one
measurement at most. `members` (k, slots) names one for each of k sources, or -1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.sensors.rig import Pair, Rig

FACE_HEIGHT, FACE_SPREAD = 0.2, 0.15
"""Metres, of a face's box; and the share by which people and detectors differ from that."""

_FALSE_BLOBS, _FALSE_SHARE = 0.3, 0.05
"""Expected in each image, and for each of its blobs."""
_FACE_JITTER = 0.08
"""The share by which a face's box changes from image to image, as the head turns."""
_USUAL_TRUST = 0.7
_MAX_PAIRS = 20
"""Of each array, the clearest. More share their microphones, and so their echoes."""
_MAX_RIVALS = 8
_ERROR_SLOTS = 3
"""Pairs across arrays have the last. With more arrays, some share their place in a state."""
_ACROSS = 0.25
"""An echo lengthens any pair's path alike, so it turns wide pairs, across arrays, this much."""
_ECHO_SHIFTS = np.array([[0.7, 0.7, 1.0], [1.5, 1.5, 1.5]])
"""How far echoes shift a source along x, y and z, in `array_error`s: for long, and in one window.

What lasts is mostly a tilt, by a table, floor or ceiling. The rest changes with each speech sound.
"""


class Linear(NamedTuple):
    """Errors (k, slots, d), predicted less measured, in deviations; and their gradients."""

    errors: Array
    by_position: Array
    by_nuisance: Array


def nuisance_memories(rig: Rig, error_memory: float) -> Array:
    """Return how many seconds each value lasts that follows position and velocity in a state.

    All have unit variance. The first is the size of the source's face. Then each array has the
    shift (3,) of the place where it hears the source that persists, and the shift (3,) that is
    new in each window. These keep a hundred like windows from counting as a hundred measurements.
    """
    arrays = (
        min(len(rig.arrays) + (len(rig.arrays) > 1), _ERROR_SLOTS) if rig.calibration_error else 0
    )
    return np.array([math.inf] + arrays * (3 * [error_memory] + 3 * [1e-9]))


class Sightings:
    """One step's blobs, as unit `rays` (m, 3) from `origins` (m, 3), in the cameras `sensors`.

    `odds` (m,) compares the density of a real blob with no error to that of false blobs, and
    `angles` (m,) are the standard deviations in radians. `inflation` multiplies a camera's.
    """

    shared_rows = 2
    """The rows of a measurement that are real or false together. A face's size is a third."""

    def __init__(
        self, rig: Rig, images: Sequence[Blobs], inflation: Mapping[str, float] | None = None
    ) -> None:
        self.sensors = sorted({image.camera for image in images})
        self.refused: dict[str, int] = dict.fromkeys(self.sensors, 0)
        """How many pixels no ray of each camera's lens can give."""
        tables = [np.empty((0, 17))]
        for image in sorted(filter(len, images), key=lambda image: image.camera):
            table = _table(rig, image, (inflation or {}).get(image.camera, 1.0))
            table[:, 0] = self.sensors.index(image.camera)
            self.refused[image.camera] += len(image) - len(table)
            tables.append(table)
        table = np.concatenate(tables)
        self.slots, self.origins = table[:, 0].astype(int), table[:, 1:4]
        frames = np.array([rig.cameras[n].rig_from_camera.rotation for n in self.sensors])
        axes = frames.reshape(-1, 3, 3)[self.slots].swapaxes(1, 2)
        points, slopes, covariances = (
            table[:, 4:6],
            table[:, 6:10].reshape(-1, 2, 2),
            table[:, 10:14],
        )
        # Dividing by the covariance's Cholesky factor maps it through the lens, and whitens.
        uu, uv, _, vv = covariances.T
        first, second = np.sqrt(uu), np.sqrt(vv - uv * uv / uu)
        slopes[:, 1] = (slopes[:, 1] - (uv / uu)[:, None] * slopes[:, 0]) / second[:, None]
        slopes[:, 0] /= first[:, None]
        across = slopes @ (axes[:, :2] - points[:, :, None] * axes[:, 2:])
        self._planes = np.concatenate([across, axes[:, 2:]], axis=1)
        """Errors are the first two rows' products with an offset, over the third's."""
        rays = (points[:, None] @ axes[:, :2])[:, 0] + axes[:, 2]
        lengths = np.sqrt((rays * rays).sum(axis=1))
        self.rays = rays / lengths[:, None]
        self.angles = 1 / np.sqrt((slopes * slopes).sum(axis=2).max(axis=1, initial=0)) / lengths
        self.odds = np.maximum(table[:, 14] / (math.tau * first * second), 30.0)
        self.face_ranges = table[:, 15] * lengths
        """Metres, to a face of the usual size; 0 where the blob is none."""
        self.stated_angles = self.angles / table[:, 16]

    def __len__(self) -> int:
        return len(self.slots)

    def nuisance_count(self, held: int) -> int:
        """Return how many of the nuisance values `held` in a state matter, from the first on."""
        return int(self.face_ranges.any())

    def linearise(self, points: Array, members: IntArray, nuisance: Array) -> Linear:
        """Compare `members` with sources at `points` (k, 3), whose `nuisance` is (k, values)."""
        errors, gradients = self.pixel_errors(points, members)
        if not self.face_ranges.any():
            return Linear(errors, gradients, np.zeros((*errors.shape, nuisance.shape[1])))
        offsets, usual = points[:, None] - self.origins[members], self.face_ranges[members]
        # Two rays give the range far better, and whatever the box holds.
        alone = (members >= 0).sum(axis=1, keepdims=True) == 1
        squares, weights = (
            (offsets * offsets).sum(axis=2) + 1e-12,
            (alone & (usual > 0)) / _FACE_JITTER,
        )
        sizes = np.log(squares / (usual * usual + 1e-12)) / 2 - FACE_SPREAD * nuisance[:, :1]
        errors = np.concatenate([errors, (weights * sizes)[..., None]], axis=2)
        slopes = (weights / squares)[..., None] * offsets
        by_nuisance = np.zeros((*errors.shape, nuisance.shape[1]))
        by_nuisance[:, :, 2, 0] = -FACE_SPREAD * weights
        return Linear(errors, np.concatenate([gradients, slopes[:, :, None]], axis=2), by_nuisance)

    def pixel_errors(self, points: Array, members: IntArray) -> tuple[Array, Array]:
        """Return the errors (k, s, 2) and their gradients. From behind, errors are huge."""
        planes = self._planes.take(members, axis=0)
        offsets = points[:, None] - self.origins.take(members, axis=0)
        seen = np.einsum("ksij,ksj->ksi", planes, offsets)
        ahead = seen[..., 2:] > 1e-3
        scales = ahead / np.maximum(seen[..., 2:], 1e-3)
        errors = seen[..., :2] * scales
        gradients = planes[..., :2, :] - np.einsum("ksi,ksj->ksij", errors, planes[..., 2, :])
        return np.where(ahead, errors, 1e3), gradients * scales[..., None]


def _table(rig: Rig, blobs: Blobs, inflation: float) -> Array:
    """Return a row for each blob that a ray can give, with all that depends on its camera."""
    camera = rig.cameras[blobs.camera]
    points, slopes, possible = camera.lens.normalise(blobs.pixels, blobs.rectified)
    (width, height), table = camera.lens.size, np.zeros((len(blobs), 17))
    table[:, 1:4], table[:, 4:6], table[:, 6:10] = camera.position, points, slopes.reshape(-1, 4)
    table[:, 10:14] = blobs.covariances.reshape(-1, 4) * inflation**2
    table[:, 14], table[:, 16] = (
        width * height / (_FALSE_BLOBS + _FALSE_SHARE * len(blobs)),
        inflation,
    )
    if blobs.face_heights is not None:
        # The image's border may cut a face, which then seems farther than it is.
        rows, sizes = blobs.pixels[:, 1], np.where(blobs.face_heights > 1, blobs.face_heights, 1e9)
        whole = (rows > 0.8 * sizes) & (rows < height - 0.55 * sizes)
        table[:, 15] = whole * FACE_HEIGHT * np.abs(slopes[:, 1, 1]) / sizes
    return table[possible]


class Peaks:
    """One step's delays, as the `paths` (m,) by which the first of `ends` (m, 2, 3) is farther.

    Slots are `pairs`, each in one of the arrays `sensors`. `detection` (slots,) is the chance
    that a pair gives the delay of a source that is heard. `odds` (m,) compares a real delay with
    no error to false ones, which lie anywhere within the pair's spacing.
    """

    shared_rows = 1

    def __init__(self, rig: Rig, windows: Sequence[Delays], array_error: float = 0.0) -> None:
        rivals: dict[Pair, list[tuple[float, float, float, bool]]] = {}
        for window in windows:
            rows = window.peaks.tolist(), window.delays.tolist(), window.variances.tolist()
            for pair, height, delay, variance in zip(window.pairs, *rows, strict=True):
                # In real rooms, a third of peaks under 0.15 are right, and most of those above 0.3.
                trust = min(max(2.5 * height, 0.05), 0.9) if height else _USUAL_TRUST
                rivals.setdefault(pair, []).append((trust, delay, variance, window.steady))
        by_array: dict[tuple[str, str], list[Pair]] = {}
        for pair in sorted(rivals, key=lambda pair: -max(rivals[pair])[0]):
            by_array.setdefault((rig.array_of[pair[0]], rig.array_of[pair[1]]), []).append(pair)
        self.pairs = [pair for _, own in sorted(by_array.items()) for pair in own[:_MAX_PAIRS]]
        self.sensors = [rig.array_of[first] for first, _ in self.pairs]
        self.within = np.array([rig.array_of[a] == rig.array_of[b] for a, b in self.pairs], bool)
        """Whether both of a pair's microphones are in one array."""
        table = np.array(
            [(i, *row) for i, pair in enumerate(self.pairs) for row in rivals[pair][:_MAX_RIVALS]]
        ).reshape(-1, 5)
        self.slots, self.trusts, self.steady = table[:, 0].astype(int), table[:, 1], table[:, 4] > 0
        self.paths = table[:, 2] * rig.speed_of_sound
        self.deviations = np.sqrt(table[:, 3]) * rig.speed_of_sound
        self.ends = rig.pair_positions(self.pairs)[self.slots]
        self.spacings = np.sqrt(np.square(self.ends[:, 0] - self.ends[:, 1]).sum(axis=1))
        self.detection = np.array([max(rivals[pair])[0] for pair in self.pairs])
        widths = np.maximum(2 * self.spacings / (math.sqrt(math.tau) * self.deviations), 1.0)
        self.odds = widths * self.trusts / self.detection[self.slots]
        self.heard_odds = self.odds * (self.detection / (1 - self.detection))[self.slots]
        """The same, over the chance that the pair gives no delay of a source."""
        self._calibration = rig.calibration_error
        self._angles = array_error * np.where(self.within, 1.0, _ACROSS)[self.slots]
        places = [list(rig.arrays).index(name) % _ERROR_SLOTS for name in self.sensors]
        own = np.where(self.within, places, _ERROR_SLOTS - 1)[:, None] == np.arange(_ERROR_SLOTS)
        self._shifts = (own[:, :, None, None] * _ECHO_SHIFTS).reshape(-1, 2 * _ERROR_SLOTS, 3)

    def __len__(self) -> int:
        return len(self.slots)

    def nuisance_count(self, held: int) -> int:
        return held

    def linearise(self, points: Array, members: IntArray, nuisance: Array) -> Linear:
        """As for `Sightings`."""
        errors, gradients, distances = self.path_errors(points, members)
        by_nuisance = np.zeros((*errors.shape, nuisance.shape[1]))
        if shifts := nuisance.shape[1] // 3:
            slopes = self._shifted(gradients, distances, members)
            spread = self._shifts[:, :shifts] * slopes[:, :, None]
            by_nuisance[..., 1:] = spread.reshape(*errors.shape, -1)
            errors = errors + (by_nuisance @ nuisance[..., None])[..., 0]
        return Linear(errors[..., None], gradients[:, :, None], by_nuisance[:, :, None])

    def about(self, points: Array) -> tuple[Array, Array, Array]:
        """Return all peaks' errors (k, m) at `points`, their gradients, and their variances."""
        errors, gradients, distances = self.path_errors(points, np.arange(len(self))[None])
        if not self._calibration:
            return errors, gradients, np.ones(errors.shape)
        slopes = self._shifted(gradients, distances, slice(None))
        return errors, gradients, 1 + (slopes * slopes) @ np.square(_ECHO_SHIFTS).sum(axis=0)

    def _shifted(self, gradients: Array, distances: Array, peaks: IntArray | slice) -> Array:
        """Return the errors' gradients by an array's shift, in its standard deviations."""
        return np.hypot(self._calibration, self._angles[peaks] * distances)[..., None] * gradients

    def path_errors(self, points: Array, members: IntArray) -> tuple[Array, Array, Array]:
        """Return the errors (k, s) by the paper's eq. 4, their gradients, and the distances."""
        offsets = points[:, None, None] - self.ends[members]
        distances = np.sqrt((offsets * offsets).sum(axis=3)) + 1e-12
        units, weights = offsets / distances[..., None], 1 / self.deviations[members]
        errors = (distances[..., 0] - distances[..., 1] - self.paths[members]) * weights
        return errors, (units[:, :, 0] - units[:, :, 1]) * weights[..., None], distances[..., 0]


Scan = Sightings | Peaks


class Groups(NamedTuple):
    """A scan's measurements, parted into those that seem to come from one source each.

    A new source there would have the prior `seeds`, and lie near `points` (g, 3), to within
    `blurs` (g, 3, 3). The tracks `rows` may be the sources of the groups `columns`; each such pair
    is fitted from `starts`, which may be off by `start_blurs`.
    """

    members: IntArray
    points: Array
    blurs: Array
    rows: IntArray
    columns: IntArray
    starts: Array
    start_blurs: Array
