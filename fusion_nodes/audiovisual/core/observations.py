"""Screened blobs and delays as geometry in the rig's frame, with the odds that each is real.

Both kinds lie in *slots*, cameras or pairs of microphones, in each of which a source has one
measurement at most. `members` (k, slots) names one for each of k sources, or -1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Pair, Rig, in_view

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
_ECHO_VARIANCES = np.square(_ECHO_SHIFTS).sum(axis=0)
_SLOT_SHIFTS = np.kron(np.eye(_ERROR_SLOTS), _ECHO_SHIFTS.ravel())
_AXES = np.array([0, 1, 2, 0, *[0, 1, 2] * 2 * _ERROR_SLOTS])
"""Along which each of the values acts that an array senses. A face's size does not."""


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
    most_steps = 3
    """Of Gauss-Newton. In inverse range a pixel is nearly linear."""

    def __init__(
        self, rig: Rig, images: Sequence[Blobs], inflation: Mapping[str, float] | None = None
    ) -> None:
        self.sensors = sorted({image.camera for image in images})
        self.refused: dict[str, int] = dict.fromkeys(self.sensors, 0)
        """How many pixels no ray of each camera's lens can give."""
        rows = []
        for image in sorted(filter(len, images), key=lambda image: image.camera):
            slot, factor = (
                self.sensors.index(image.camera),
                (inflation or {}).get(image.camera, 1.0),
            )
            rows += (own := _rows(rig.cameras[image.camera].lens, image, slot, factor))
            self.refused[image.camera] += len(image) - len(own)
        table, cameras = np.array(rows).reshape(-1, 17), [rig.cameras[n] for n in self.sensors]
        self.slots, self.odds, self.angles = table[:, 0].astype(int), table[:, 1], table[:, 2]
        self.stated_angles, self.face_ranges = [row[3] for row in rows], table[:, 4]
        """The latter are in metres, to a face of the usual size; 0 where the blob is none."""
        self._has_faces, self._cameras = any(row[4] for row in rows), tuple(cameras)
        poses = np.array([camera.frame for camera in cameras]).reshape(-1, 4, 3)[self.slots]
        vectors = table[:, 5:].reshape(-1, 4, 3) @ poses[:, :3]
        self.origins, self.rays, self._planes = poses[:, 3], vectors[:, 3], vectors[:, :3]
        """Errors are the first two planes' products with an offset, over the third's."""

    def __len__(self) -> int:
        return len(self.slots)

    def nuisance_count(self, held: int) -> int:
        """Return how many of the nuisance values `held` in a state matter, from the first on."""
        return int(self._has_faces and held > 0)

    def in_view(self, points: Array) -> BoolArray:
        """Say which of the cameras (k, cameras) have each of `points` in their image."""
        return in_view(self._cameras, points)

    def linearise(self, states: Array, members: IntArray) -> tuple[Array, Array]:
        """Return the errors (k, slots, d) of `members`, predicted less measured, in deviations.

        `states` are positions, then the nuisance values that matter. Also return the gradients.
        """
        errors, gradients = self.pixel_errors(states[:, :3], members)
        if states.shape[1] == 3:
            return errors, gradients
        offsets, usual = states[:, None, :3] - self.origins[members], self.face_ranges[members]
        # Two rays give the range far better, and whatever the box holds.
        alone = (members >= 0).sum(axis=1, keepdims=True) == 1
        squares = (offsets * offsets).sum(axis=2) + 1e-12
        weights = (alone & (usual > 0)) / _FACE_JITTER
        sizes = np.log(squares / (usual * usual + 1e-12)) / 2 - FACE_SPREAD * states[:, 3:]
        slopes = np.zeros((*members.shape, 3, 4))
        slopes[..., :2, :3], slopes[..., 2, 3] = gradients, -FACE_SPREAD * weights
        slopes[..., 2, :3] = (weights / squares)[..., None] * offsets
        return np.concatenate([errors, (weights * sizes)[..., None]], axis=2), slopes

    def pixel_errors(self, points: Array, members: IntArray) -> tuple[Array, Array]:
        """Return the errors (k, s, 2) and their gradients. From behind, errors are huge."""
        planes = self._planes.take(members, axis=0)
        offsets = points[:, None] - self.origins.take(members, axis=0)
        seen = np.einsum("ksij,ksj->ksi", planes, offsets)[..., None]
        ahead = seen[..., 2:, :] > 1e-3
        scales = ahead / np.maximum(seen[..., 2:, :], 1e-3)
        errors = np.where(ahead, seen[..., :2, :] * scales, 1e3)
        return errors[..., 0], (planes[..., :2, :] - errors * planes[..., 2:, :]) * scales


def _rows(lens: Lens, blobs: Blobs, slot: int, inflation: float) -> list[tuple[float, ...]]:
    """Return, for each blob that a ray can give, a row of the values of `Sightings`.

    It ends with three planes and the ray, in the optical frame.
    """
    (width, height), rows = lens.size, list[tuple[float, ...]]()
    density = width * height / (_FALSE_BLOBS + _FALSE_SHARE * len(blobs))
    faces = np.zeros(len(blobs)) if blobs.face_heights is None else blobs.face_heights
    columns = *lens.normalise(blobs.pixels, blobs.rectified), blobs.pixels, blobs.covariances, faces
    for (x, y), ((ux, uy), (vx, vy)), is_possible, (_, v), ((uu, uv), (_, vv)), face in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        if not is_possible:
            continue
        length = math.hypot(x, y, 1.0)
        # The image's border may cut a face, which then seems farther than it is.
        is_whole = face > 1 and 0.8 * face < v < height - 0.55 * face
        face_range = FACE_HEIGHT * abs(vy) / face * length if is_whole else 0.0
        # Dividing by the covariance's Cholesky factor maps it through the lens, and whitens.
        first, second = inflation * math.sqrt(uu), inflation * math.sqrt(vv - uv * uv / uu)
        vx, vy = (vx - uv / uu * ux) / second, (vy - uv / uu * uy) / second
        ux, uy = ux / first, uy / first
        angle = 1 / (max(math.hypot(ux, uy), math.hypot(vx, vy)) * length)
        odds = max(density / (math.tau * first * second), 30.0)
        planes = ux, uy, -ux * x - uy * y, vx, vy, -vx * x - vy * y, 0.0, 0.0, 1.0
        ray = x / length, y / length, 1 / length
        rows.append((slot, odds, angle, angle / inflation, face_range, *planes, *ray))
    return rows


class Peaks:
    """One step's delays, as the `paths` (m,) by which the first of `ends` (m, 2, 3) is farther.

    Slots are `pairs`, each in one of the arrays `sensors`. `detection` (slots,) is the chance
    that a pair gives the delay of a source that is heard. `odds` (m,) compares a real delay with
    no error to false ones, which lie anywhere within the pair's spacing.
    """

    shared_rows, most_steps = 1, 7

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
        self.detection = [max(rivals[pair])[0] for pair in self.pairs]
        self.steady, table, arrays = list[bool](), [], list(rig.arrays)
        for slot, (pair, best) in enumerate(zip(self.pairs, self.detection, strict=True)):
            first, second = (rig.microphone_places[name] for name in pair)
            spacing, own = math.dist(first, second), arrays.index(self.sensors[slot]) % _ERROR_SLOTS
            is_within = self.sensors[slot] == rig.array_of[pair[1]]
            echo = (own, array_error) if is_within else (_ERROR_SLOTS - 1, _ACROSS * array_error)
            for trust, delay, variance, steady in rivals[pair][:_MAX_RIVALS]:
                path, deviation = delay * rig.speed_of_sound, variance**0.5 * rig.speed_of_sound
                width = max(2 * spacing / (math.sqrt(math.tau) * deviation), 1.0)
                odds = width * trust / best, width * trust / (1 - best)
                table.append((slot, *echo, trust, path, deviation, spacing, *odds, *first, *second))
                self.steady.append(steady)
        columns = np.array(table).reshape(-1, 15)
        self.slots, places = columns[:, :2].T.astype(int)
        self._angles, self.trusts, self.paths, self.deviations, self.spacings = columns[:, 2:7].T
        self.odds, self.heard_odds = columns[:, 7], columns[:, 8]
        """The latter is over the chance that the pair gives no delay of a source."""
        self.ends, self._shifts = columns[:, 9:].reshape(-1, 2, 3), _SLOT_SHIFTS[places]
        self._calibration = rig.calibration_error
        self._in_slot = (self.slots[:, None] == np.arange(len(self.pairs))).astype(np.float32)
        self._unheard = sum(math.log(1 - chance) for chance in self.detection)

    def __len__(self) -> int:
        return len(self.slots)

    def nuisance_count(self, held: int) -> int:
        return held

    def arrays_of(self, members: list[int]) -> list[str]:
        return sorted({name for name, peak in zip(self.sensors, members, strict=True) if peak >= 0})

    def scores(self, odds: Array, peaks: IntArray | slice = slice(None)) -> Array:
        """Return the log odds (k,) of sounds, given the `heard_odds` (k, peaks) that each has."""
        return np.log1p(odds @ self._in_slot[peaks]).sum(axis=1) + self._unheard

    def linearise(self, states: Array, members: IntArray) -> tuple[Array, Array]:
        """As for `Sightings`, with one row in each slot."""
        errors, gradients, distances = self.path_errors(states[:, :3], members)
        size, slopes = states.shape[1], gradients.take(_AXES[: states.shape[1]], axis=2)
        slopes[..., 3] = 0.0
        if size > 4:
            scales = np.hypot(self._calibration, self._angles[members] * distances)
            slopes[..., 4:] *= scales[..., None] * self._shifts[members, : size - 4]
            errors += (slopes[..., 4:] @ states[:, 4:, None])[..., 0]
        return errors, slopes

    def about(self, points: Array) -> tuple[Array, Array, Array]:
        """Return all peaks' errors (k, m) at `points`, their gradients, and their variances."""
        errors, gradients, distances = self.path_errors(points, slice(None))
        if not self._calibration:
            return errors, gradients, np.ones(errors.shape)
        shifts = self._calibration**2 + np.square(self._angles * distances)
        return errors, gradients, 1 + shifts * ((gradients * gradients) @ _ECHO_VARIANCES)

    def path_errors(self, points: Array, members: IntArray | slice) -> tuple[Array, Array, Array]:
        """Return the errors (k, s) by the paper's eq. 4, their gradients, and the distances."""
        offsets, deviations = points[:, None, None] - self.ends[members], self.deviations[members]
        distances = np.sqrt((offsets * offsets).sum(axis=3) + 1e-24)
        errors = (distances[..., 0] - distances[..., 1] - self.paths[members]) / deviations
        units = offsets / (distances * deviations[..., None])[..., None]
        return errors, units[:, :, 0] - units[:, :, 1], distances[..., 0]


Scan = Sightings | Peaks


class Groups(NamedTuple):
    """A scan's measurements, parted into those that seem to come from one source each.

    They lie near `points` (g, 3), to within `blurs` (g, 3, 3). The `fresh` ones may be of new
    sources. Each of `pairs` is the row of a track, a group that it may have made, and whether to
    fit it from the group's point rather than from its own prediction.
    """

    members: IntArray
    points: Array
    blurs: Array
    fresh: list[int]
    pairs: list[tuple[int, int, bool]]
