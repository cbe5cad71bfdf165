"""What several sensors measured of one source at one moment, as they gave it.

A faulty sensor's measurements never reach the track that they belong to. So they are matched to
the tracks anew here, with no gate, and the adjustment sorts out the wrong matches.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.sensors.rig import Camera, Rig, in_view
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.assignment import best_matching
from fusion_nodes.tracking.registration import joined_records

READING = np.dtype(
    [
        ("point", int),  # The readings of one source at one moment have the same number.
        ("stamp", int),
        ("track", int),
        ("cell", int),  # Errors last while a source stays within one cell of space.
        ("place", float, 3),
        ("velocity", float, 3),
        ("acceleration", float, 3),
        ("speed_variance", float),
        ("sensor", int),
        ("age", float),  # Seconds from the moment to the reading's own stamp.
        ("origin", float, 3),
        ("axes", float, (3, 3)),
        ("ends", float, (2, 3)),  # A pair's microphones, from their array's centre; or zeros.
        ("microphones", int, 2),
        ("is_blob", bool),
        ("value", float, (2, 2)),  # As given, then by the other convention.
        ("whitening", float, (2, 2, 2)),
        ("angle", float),  # The stated error, in radians.
        ("slack", float),  # The variance that echoes add, over the stated one.
        ("share", float),  # Of an independent reading.
        ("width", float),  # Radians, over which wrong matches are spread.
    ]
)
"""A blob as a normalised point, or one pair's delay as a path. The other convention is the other
kind of pixel, raw or rectified; or the other sign."""

_PAIRS = 6
"""Of each array, the clearest."""
_WINDOW_ECHO = 1.8
"""An array's error in one window, in `array_error`s."""
_SMOOTHING, _SWAY = 1.0, 0.03
"""Seconds either way over which a path is a parabola, and m/s by which it is not."""
_KNOCK = 0.15
"""Radians within which a crowd's blobs are searched for a common offset."""


class Sources(NamedTuple):
    """Tracks' places and velocities (t, 3) in the rig, and the covariances (t, 3, 3) of both."""

    places: Array
    velocities: Array
    spreads: Array
    speed_spreads: Array
    ids: IntArray

    def after(self, time: float) -> Array:
        return self.places + time * self.velocities


def blobs_of(camera: Camera, blobs: Blobs, places: Array) -> IntArray:
    """Return the blob (t,) that each of `places` seems to be, or -1."""
    offsets, rays = places - camera.position, camera.rays(blobs.pixels, blobs.rectified)
    gaps = rays - (offsets / np.linalg.norm(offsets, axis=1, keepdims=True))[:, None]
    gaps[np.isnan(rays[:, 0]) | ~in_view((camera,), places)] = np.inf
    variances = blobs.covariances[:, 0, 0] / camera.lens.matrix[0, 0] ** 2
    squares = (gaps * gaps).sum(axis=2)
    if len(places) > 2 and 2 * (fits := int((squares < 9 * variances).sum())) < len(places):
        # All of a turned camera's blobs are off alike, so the commonest offset is taken out.
        order = np.argsort(squares, axis=None)[: min(int((squares < _KNOCK**2).sum()), 300)]
        near = gaps.reshape(-1, 3)[order]
        apart = np.square(near[:, None] - near).sum(axis=2)
        votes = (apart < 9 * variances[order % len(rays)]).sum(axis=1)
        if votes.max(initial=0) > max(2, 2 * fits):
            squares = np.square(gaps - near[votes.argmax()]).sum(axis=2)
    gains = np.log1p(4 / (squares + 4 * variances))
    is_nearest = (gains == gains.max(axis=0)) | (gains == gains.max(axis=1, keepdims=True))
    rows, columns = np.nonzero(is_nearest & (gains > 0))
    best, found = best_matching(rows, columns, gains[rows, columns]), np.full(len(places), -1)
    found[rows[best]] = columns[best]
    return found


def talker_of(rig: Rig, delays: Delays, sources: Sources, either_sign: bool) -> int:
    """Return the source that a window's delays fit best, allowing for a turned array."""
    if len(sources.places) == 1:
        return 0
    expected = rig.delays(sources.places, delays.pairs)
    slopes = rig.delay_jacobian(sources.places, delays.pairs)
    longest = np.array([rig.longest_delay(pair) for pair in delays.pairs])
    variances = ((slopes @ sources.spreads) * slopes).sum(axis=2) + delays.variances
    variances += (0.05 * longest) ** 2
    costs = [
        (np.log1p((expected - sign * delays.delays) ** 2 / variances) + np.log(variances) / 2).sum(
            1
        )
        for sign in (1, -1)[: 1 + either_sign]
    ]
    return int(np.minimum(costs[0], costs[-1] + 1).argmin())


def clearest(rig: Rig, delays: Delays) -> Delays:
    """Return the highest peak of each of the clearest pairs that lie within one array."""
    rows: dict[tuple[str, str], int] = {}
    for row in np.argsort(-delays.peaks, kind="stable").tolist():
        first, second = pair = delays.pairs[row]
        if rig.array_of[first] == rig.array_of[second]:
            rows.setdefault(pair, row)
    return delays.select(np.array(list(rows.values())[:_PAIRS], int))


def blob_readings(camera: Camera, blobs: Blobs, chosen: IntArray) -> Array:
    readings = np.zeros(len(chosen), READING)
    pixels, roots = blobs.pixels[chosen], np.linalg.cholesky(blobs.covariances[chosen])
    for variant, rectified in enumerate((blobs.rectified, not blobs.rectified)):
        points, slopes, _ = camera.lens.normalise(pixels, rectified)
        readings["value"][:, variant] = points
        readings["whitening"][:, variant] = np.linalg.solve(roots, slopes)
    readings["angle"] = np.abs(np.linalg.det(readings["whitening"][:, 0])) ** -0.5
    readings["origin"], readings["axes"] = camera.position, camera.rig_from_camera.rotation
    readings["is_blob"], readings["share"], readings["width"] = True, 1.0, len(blobs) ** -0.5
    return readings


def delay_readings(rig: Rig, name: str, delays: Delays, array_error: float) -> Array:
    readings, array = np.zeros(len(delays), READING), rig.arrays[name]
    numbers = [[array.names.index(each) for each in pair] for pair in delays.pairs]
    ends = array.positions[np.array(numbers, dtype=int)] - array.centre
    deviations = np.sqrt(delays.variances) * rig.speed_of_sound
    readings["origin"], readings["axes"] = array.centre, np.eye(3)
    readings["ends"], readings["microphones"] = ends, numbers
    readings["value"][:, :, 0] = np.outer(delays.delays * rig.speed_of_sound, (1, -1))
    readings["whitening"][:, :, 0, 0] = 1 / deviations[:, None]
    readings["angle"] = deviations / np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    readings["share"], readings["width"] = 1.0, 2.0
    if rig.calibration_error:
        # An echo turns the whole window's bearing, which has two values however many pairs.
        readings["slack"] = (_WINDOW_ECHO * array_error / readings["angle"]) ** 2
        readings["share"] = min(2 / len(delays), 1.0)
    return readings


def of_sources(parts: Mapping[int, tuple[IntArray, Array]], sources: Sources, cell: float) -> Array:
    """Join each sensor's readings, given with their sources' rows; keep what two sensors share."""
    rows = np.concatenate([own for own, _ in parts.values()])
    readings = joined_records((own for _, own in parts.values()), READING)
    readings["sensor"] = np.repeat(list(parts), [len(own) for own, _ in parts.values()])
    readings["point"], readings["place"] = rows, sources.places[rows]
    readings["track"], readings["velocity"] = sources.ids[rows], sources.velocities[rows]
    readings["speed_variance"] = np.einsum("tii->t", sources.speed_spreads)[rows] / 3
    readings["cell"] = np.floor(readings["place"] / cell).astype(int) @ (1, 1 << 20, 1 << 40)
    return shared(readings[np.argsort(rows, kind="stable")])


def runs(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Return where each run of equal keys begins, and the run that each key lies in."""
    begins = np.ones(len(keys), bool)
    begins[1:] = keys[1:] != keys[:-1]
    return begins.nonzero()[0], begins.cumsum() - 1


def shared(readings: Array) -> Array:
    """Return the readings, in order of point and sensor, of points that several sensors have."""
    (first, points), sensors = runs(readings["point"]), readings["sensor"]
    kept = (np.bincount(points, sensors != sensors[first[points]]) > 0)[points]
    return readings if kept.all() else readings[kept]


def smooth_motion(readings: Array) -> None:
    """Fit each point's motion to its track's places before and after it, where that is surer.

    The filter's velocity lags, and is misled by the very sensors that are late.
    """
    first, points = runs(readings["point"])
    stamps, tracks, places = (readings[key][first] for key in ("stamp", "track", "place"))
    times = (stamps - stamps[:, None]) / SECOND
    near = (tracks == tracks[:, None]) & (np.abs(times) <= _SMOOTHING)
    design = np.stack([near, near * times, near * times**2 / 2], axis=1)
    spreads = np.linalg.inv(design @ design.swapaxes(1, 2) + np.diag([0, 1e-6, 1e-3]))
    fits = spreads @ design @ places
    squares = np.square(design.swapaxes(1, 2) @ fits - near[..., None] * places).sum(axis=(1, 2))
    spare = near.sum(axis=1) - 3
    variances = spreads[:, 1, 1] * squares / np.maximum(spare, 1) + _SWAY**2
    surer = ((spare > 1) & (variances <= 2 * readings["speed_variance"][first]))[points]
    readings["velocity"][surer] = fits[points[surer], 1]
    readings["acceleration"][surer] = fits[points[surer], 2]
    readings["speed_variance"][surer] = variances[points[surer]]


def thinned(readings: Array, most: int) -> Array:
    """Keep `most` points. The oldest of the fullest cells go, so a long rest forgets no walk."""
    first, points = runs(readings["point"])
    if len(first) <= most:
        return readings
    stamps, cells = readings["stamp"][first], readings["cell"][first]
    order = np.lexsort((-stamps, cells))
    newer = np.empty(len(first))
    newer[order] = np.arange(len(first)) - np.searchsorted(cells[order], cells[order])
    newer[len(first) - most // 2 :] = -math.inf
    return readings[(np.lexsort((-stamps, newer)).argsort() < most)[points]]
