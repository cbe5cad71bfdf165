"""One moving source as the cameras see it: its pixels at common times, and its smooth path."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.calibration.bundle import Views, triangulate
from fusion_nodes.audiovisual.core.measurements import Blobs
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.sensors.rig import Camera, Rig
from fusion_nodes.streams.stamps import seconds

FEWEST_FRAMES = 40
MAX_FRAMES = 100_000
_SMOOTHING = 0.2
"""Seconds: the width of the kernel under which a path is taken to be a parabola."""
_NEIGHBOURS = 3
_GATE = 16.0
"""A frame is wrong if its χ² per degree of freedom is this many times the usual."""


@dataclass(frozen=True, eq=False)
class PixelTracks:
    """`views` of the source in the rig's cameras, at `times` (n,) in seconds after `origin`."""

    origin: int
    times: Array
    views: Views

    @classmethod
    def gather(cls, rig: Rig, images: Iterable[tuple[int, Blobs]]) -> "PixelTracks":
        """Take the images with just one blob, and interpolate them to common times."""
        lone = [(s, b) for s, b in images if len(b) == 1 and b.camera in rig.cameras]
        if len(rig.cameras) < 2:
            raise InputError("the rig needs at least two cameras to follow the source")
        origin = min((stamp for stamp, _ in lone), default=0)
        tracks = [
            _track(camera, [(s - origin, b) for s, b in lone if b.camera == name])
            for name, camera in rig.cameras.items()
        ]
        long_enough = [track for track in tracks if len(track) >= FEWEST_FRAMES]
        if len(long_enough) < 2:
            raise InputError(
                f"fewer than two cameras have {FEWEST_FRAMES} images with exactly one blob; record "
                "one person alone, for a minute or so"
            )
        times = _common_times(long_enough)
        if len(times) > MAX_FRAMES:
            raise InputError(f"the recording has more than {MAX_FRAMES:,} frames; use a part of it")
        sampled = np.stack([_sample(track, times) for track in tracks])
        return cls(origin, times, Views(sampled[..., :2], sampled[..., 2]))


def _track(camera: Camera, images: Sequence[tuple[int, Blobs]]) -> Array:
    """Return rows of time, raw u, raw v and 1 / sd, without blobs that leap off the track."""
    rows = np.array(
        [
            [seconds(stamp) + camera.time_offset, *b.pixels[0], np.trace(b.covariances[0]) / 2]
            for stamp, b in images
        ]
    ).reshape(-1, 4)
    rectified = np.array([blobs.rectified for _, blobs in images], dtype=bool)
    if camera.detector_size:
        stretch = np.divide(camera.lens.size, camera.detector_size)
        rows[:, 1:] *= [*stretch, stretch.prod()]
    rows[:, 3] *= camera.noise_scale**2
    valid = (np.abs(rows[:, 1:3]) < 4 * max(camera.lens.size)).all(axis=1)
    valid &= (rows[:, 3] > 0) & (rows[:, 3] < 1e12)
    rows, rectified = rows[valid], rectified[valid]
    if rectified.any():
        rows[rectified, 1:3] = camera.lens.project(
            camera.lens.normalise(rows[rectified, 1:3], rectified=True)[0]
        )[0]
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    if len(rows) <= 2 * _NEIGHBOURS:
        return rows[:0]
    rows[:, 3] = 1 / np.sqrt(np.maximum(rows[:, 3], 1e-4))
    around = np.arange(len(rows))[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    middles = np.median(rows[np.clip(around, 0, len(rows) - 1), 1:3], axis=1)
    usual_step = np.median(np.linalg.norm(np.diff(rows[:, 1:3], axis=0), axis=1))
    return rows[np.linalg.norm(rows[:, 1:3] - middles, axis=1) <= 4 * usual_step + 2]


def _common_times(tracks: Sequence[Array]) -> Array:
    """Return all cameras' times, thinned so that no image is counted twice."""
    interval = 0.8 * min(float(np.median(np.diff(track[:, 0]))) for track in tracks)
    times = [-np.inf]
    for time in np.unique(np.concatenate([track[:, 0] for track in tracks])).tolist():
        if time - times[-1] >= interval:
            times.append(time)
    return np.array(times[1:])


def _sample(track: Array, times: Array) -> Array:
    """Return u, v and weight (n, 3) at `times`; the weight is 0 where no images are close."""
    if len(track) < 2:
        return np.zeros((len(times), 3))
    own = track[:, 0]
    after = np.clip(own.searchsorted(times), 1, len(own) - 1)
    start, end = own[after - 1], own[after]
    between = (start <= times) & (times <= end) & (end - start < 1.6 * np.median(np.diff(own)))
    exact = np.minimum(np.abs(times - start), np.abs(times - end)) < 1e-4
    values = np.column_stack([np.interp(times, own, column) for column in track[:, 1:].T])
    values[:, 2] *= between | exact
    return values


def consistent_frames(views: Views, squares: Array) -> tuple[BoolArray, float]:
    """Return the frames whose χ² passes the gate, and the usual χ² per degree of freedom."""
    fixed = np.isfinite(squares)
    if not fixed.any():
        return fixed, np.inf
    spare = np.maximum(2 * views.seen.sum(axis=0) - 3, 1)
    # The median of χ² lies below its mean, by Wilson and Hilferty's factor.
    usual = float(np.median((squares / spare / (1 - 2 / (9 * spare)) ** 3)[fixed])) + 1e-6
    return squares <= usual * (_GATE + 2 * spare), usual


@dataclass(frozen=True, eq=False)
class Path:
    """Smoothed positions and velocities (n, 3) at `times`, with their variance (n,) per axis."""

    times: Array
    positions: Array
    velocities: Array
    variances: Array

    @classmethod
    def follow(cls, rig: Rig, sightings: PixelTracks) -> "Path":
        """Triangulate the source, and fit a parabola around each time."""
        points, covariances, squares = triangulate(list(rig.cameras.values()), sightings.views)
        good, usual = consistent_frames(sightings.views, squares)
        if good.sum() < FEWEST_FRAMES:
            raise InputError(
                f"two cameras see the source together in only {good.sum()} frames; walk where "
                "their views overlap, and check the cameras' poses and clocks"
            )
        times, points = sightings.times[good], points[good]
        variances = usual * np.einsum("nii->n", covariances[good]) / 3
        reach = int(np.clip(2.5 * _SMOOTHING / np.median(np.diff(times)), 2, 30))
        around = np.arange(len(times))[:, None] + np.arange(-reach, reach + 1)
        inside, around = (around >= 0) & (around < len(times)), np.clip(around, 0, len(times) - 1)
        lags = np.clip((times[around] - times[:, None]) / _SMOOTHING, -30, 30)
        weights = inside * np.exp(-(lags**2) / 2) * variances[:, None] / variances[around]
        basis = np.stack([np.ones_like(lags), lags, lags**2], axis=1)
        weighted = basis * weights[:, None]
        gains = np.linalg.solve(weighted @ basis.transpose(0, 2, 1) + 1e-3 * np.eye(3), weighted)
        fitted = gains @ (points[around] - points[:, None])
        smoothed = (gains[:, 0] ** 2 * variances[around]).sum(axis=1)
        return cls(times, points + fitted[:, 0], fitted[:, 1] / _SMOOTHING, smoothed)

    def covers(self, times: Array) -> BoolArray:
        """Say at which times the cameras saw the source shortly before and after."""
        after = np.clip(self.times.searchsorted(times), 1, len(self.times) - 1)
        start, end = self.times[after - 1], self.times[after]
        longest = max(1.5 * _SMOOTHING, 2.5 * float(np.median(np.diff(self.times))))
        return (start <= times) & (times <= end) & (end - start < longest)

    def at(self, times: Array) -> Array:
        """Return positions (..., 3) at any times."""
        return np.stack([np.interp(times, self.times, axis) for axis in self.positions.T], axis=-1)

    def velocity_at(self, times: Array) -> Array:
        return np.stack([np.interp(times, self.times, axis) for axis in self.velocities.T], axis=-1)
