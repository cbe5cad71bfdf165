"""Where the cameras and microphones are, and what each would measure of a point."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.lens import OUTLINE_RAYS, Lens

Pair = tuple[str, str]
"""Two microphones' names: a delay is arrival at the first minus arrival at the second."""

MAX_CAMERAS = 64
MAX_MICROPHONES = 256


@dataclass(frozen=True, eq=False)
class Camera:
    """A lens, and its optical frame (x right, y down, z forward) in the rig.

    `detector_size` is the (width, height) to which a detector stretches the whole image, where
    it reports pixels of that copy. `time_offset` is added to the camera's stamps, in seconds,
    and `noise_scale` multiplies the standard deviations that it states. Unless `surely_optical`,
    a pose that looks like a body frame's is refused.
    """

    lens: Lens
    rig_from_camera: Transform
    detector_size: tuple[int, int] | None = None
    time_offset: float = 0.0
    noise_scale: float = 1.0
    surely_optical: bool = False

    @classmethod
    def looking_at(cls, lens: Lens, position: ArrayLike, target: ArrayLike) -> "Camera":
        """Build an upright camera, with the rig's z as up."""
        place = np.array(position, dtype=float)
        forward = np.subtract(target, place)
        forward /= np.linalg.norm(forward)
        right = np.cross(forward, [0.0, 0.0, 1.0])
        right = right / np.linalg.norm(right) if right.any() else np.array([1.0, 0.0, 0.0])
        axes = np.column_stack([right, np.cross(forward, right), forward])
        return cls(lens, Transform(axes, place), surely_optical=True)

    @classmethod
    def from_projection(
        cls, size: tuple[int, int], projection: ArrayLike, distortion: tuple[float, ...] = ()
    ) -> "Camera":
        """Split a 3x4 matrix, of any scale and sign, into a lens and a pose."""
        matrix = np.reshape(np.asarray(projection, dtype=float), (3, 4))
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:, :3]) < 3:
            raise InputError("projection is singular; give its 12 values row by row")
        matrix = matrix / np.abs(matrix).max()
        matrix *= np.sign(np.linalg.det(matrix[:, :3]))
        rotation, upper = np.linalg.qr(np.linalg.inv(matrix[:, :3]))
        signs = np.sign(np.diag(upper))
        intrinsics = np.linalg.inv(upper * signs[:, None])
        position = -np.linalg.solve(matrix[:, :3], matrix[:, 3])
        lens = Lens(size, np.triu(intrinsics) / intrinsics[2, 2], distortion)
        return cls(lens, Transform(rotation * signs, position), surely_optical=True)

    @property
    def position(self) -> Array:
        return self.rig_from_camera.translation

    @cached_property
    def frame(self) -> Array:
        """The optical frame's three axes and its origin, as rows (4, 3)."""
        return np.vstack([self.rig_from_camera.rotation.T, self.position])

    @property
    def projection(self) -> Array:
        """The 3x4 matrix of Kelly et al., eq. 6, from rig points to undistorted pixels."""
        inverse = self.rig_from_camera.inverse()
        return self.lens.matrix @ np.column_stack([inverse.rotation, inverse.translation])

    def to_optical(self, points: ArrayLike) -> Array:
        """Return rig points (..., 3) in the optical frame."""
        return (np.asarray(points, dtype=float) - self.position) @ self.rig_from_camera.rotation

    def project(self, points: ArrayLike) -> Array:
        """Return raw pixels (..., 2) of rig points (..., 3). Only `sees` says if they are real."""
        return self.lens.project(self._normalised(points)[0])[0]

    def jacobian(self, points: ArrayLike) -> Array:
        """Return ∂pixel/∂point, shape (..., 2, 3), in pixels per metre."""
        normalised, depths = self._normalised(points)
        axes = self.rig_from_camera.rotation.T
        slopes = (axes[:2] - normalised[..., None] * axes[2]) / depths[..., None]
        return self.lens.project(normalised)[1] @ slopes

    def sees(self, points: ArrayLike) -> BoolArray:
        """Say which rig points (..., 3) are in front of the camera and inside its image."""
        normalised, depths = self._normalised(points)
        return (depths[..., 0] > 0) & self.lens.contains(normalised)

    def rays(self, pixels: ArrayLike, rectified: bool = False) -> Array:
        """Return unit directions (n, 3) in the rig for pixels (n, 2); NaN where there is none."""
        points, _, possible = self.lens.normalise(np.asarray(pixels, dtype=float), rectified)
        rays = np.column_stack([points, np.where(possible, 1.0, np.nan)])
        return rays @ self.rig_from_camera.rotation.T / np.linalg.norm(rays, axis=1)[:, None]

    def _normalised(self, points: ArrayLike) -> tuple[Array, Array]:
        optical = self.to_optical(points)
        depths = np.where(np.abs(optical[..., 2:]) < 1e-9, -1e-9, optical[..., 2:])
        return optical[..., :2] / depths, depths


def in_view(cameras: tuple[Camera, ...], points: Array) -> BoolArray:
    """Return `sees` (k, cameras) for all cameras at once, to within a few pixels."""
    axes, origins, reaches, firsts = _outlines(cameras)
    x, y, z = (points @ axes - origins).reshape(len(points), 3, len(cameras)).swapaxes(0, 1)
    rays = (np.arctan2(y, x) * (OUTLINE_RAYS / math.tau) + firsts).astype(int)
    return np.hypot(x, y) < reaches.take(rays, mode="clip") * z


@lru_cache(maxsize=32)
def _outlines(cameras: tuple[Camera, ...]) -> tuple[Array, Array, Array, Array]:
    """Stack the optical frames, sheared to the images' middles, and the lenses' outlines."""
    frames = np.array([camera.frame for camera in cameras]).swapaxes(0, 1)
    middles, reaches = map(np.array, zip(*(own.lens.outline for own in cameras), strict=True))
    frames[:2] -= middles.T[..., None] * frames[2]
    firsts = reaches.shape[1] * np.arange(len(cameras)) + OUTLINE_RAYS / 2
    return frames[:3].reshape(-1, 3).T, (frames[:3] * frames[3]).sum(2).ravel(), reaches, firsts


@dataclass(frozen=True, eq=False)
class MicrophoneArray:
    """Microphones on one clock: names, rig positions (n, 3) in metres, and audio channels.

    `time_offset` is added to the array's stamps, in seconds, and `noise_scale` multiplies the
    standard deviations that it states. `playback_channel` carries what the robot itself plays.
    """

    names: tuple[str, ...]
    positions: Array
    channels: tuple[int, ...]
    time_offset: float = 0.0
    noise_scale: float = 1.0
    playback_channel: int | None = None

    @cached_property
    def centre(self) -> Array:
        return self.positions.mean(axis=0)

    @property
    def pairs(self) -> list[Pair]:
        return [(a, b) for index, a in enumerate(self.names) for b in self.names[index + 1 :]]


@dataclass(frozen=True, eq=False)
class Box:
    """A region along the rig's axes, between two corners (3,), in metres."""

    low: Array
    high: Array

    def contains(self, points: ArrayLike, margin: float = 0.0) -> BoolArray:
        place = np.asarray(points)
        inside = (place >= self.low - margin) & (place <= self.high + margin)
        return np.asarray(inside.all(axis=-1))

    def chord(self, origin: Array, direction: Array) -> tuple[float, float] | None:
        """Return the distances at which a ray enters and leaves, or None if it misses."""
        rates = np.where(np.abs(direction) < 1e-12, 1e-12, direction)
        lows, highs = (self.low - origin) / rates, (self.high - origin) / rates
        near = max(0.0, *np.minimum(lows, highs).tolist())
        far = min(np.maximum(lows, highs).tolist())
        return (near, far) if near < far else None


@dataclass(frozen=True, eq=False)
class Rig:
    """All sensors, in one frame. Change one with `dataclasses.replace`.

    `calibration_error` is the standard deviation, in metres, that no averaging removes. Sources
    lie within `bounds`, and those within a region of `ignore` are not reported. Unless
    `surely_metres`, a rig that is large enough to be in millimetres is refused.
    """

    frame_id: str
    cameras: Mapping[str, Camera] = field(default_factory=dict)
    arrays: Mapping[str, MicrophoneArray] = field(default_factory=dict)
    speed_of_sound: float = 343.0
    calibration_error: float = 0.015
    bounds: Box | None = None
    ignore: Mapping[str, Box] = field(default_factory=dict)
    surely_metres: bool = False

    @cached_property
    def microphones(self) -> dict[str, Array]:
        """Each microphone's position, by name."""
        arrays = self.arrays.values()
        return {n: p for array in arrays for n, p in zip(array.names, array.positions, strict=True)}

    @cached_property
    def microphone_places(self) -> dict[str, list[float]]:
        """The same as plain floats, which are faster to use one at a time."""
        return {name: position.tolist() for name, position in self.microphones.items()}

    @cached_property
    def array_of(self) -> dict[str, str]:
        """The array that each microphone belongs to."""
        return {mic: name for name, array in self.arrays.items() for mic in array.names}

    @property
    def pairs(self) -> list[Pair]:
        """Every pair of microphones within one array."""
        return [pair for array in self.arrays.values() for pair in array.pairs]

    def pair_positions(self, pairs: Sequence[Pair]) -> Array:
        """Return the two microphones of each pair, shape (m, 2, 3)."""
        return np.array([[self.microphones[a], self.microphones[b]] for a, b in pairs]).reshape(
            -1, 2, 3
        )

    def longest_delay(self, pair: Pair) -> float | None:
        """Return the seconds that sound takes between two microphones; None if one is unknown."""
        a, b = self.microphone_places.get(pair[0]), self.microphone_places.get(pair[1])
        return None if a is None or b is None else math.dist(a, b) / self.speed_of_sound

    def delays(self, points: ArrayLike, pairs: Sequence[Pair]) -> Array:
        """Return the delays (..., m), in seconds, of sounds at points (..., 3): eq. 4."""
        distances = np.linalg.norm(self._from_microphones(points, pairs), axis=-1)
        return (distances[..., 0] - distances[..., 1]) / self.speed_of_sound

    def delay_jacobian(self, points: ArrayLike, pairs: Sequence[Pair]) -> Array:
        """Return ∂delay/∂point, shape (..., m, 3), in seconds per metre."""
        offsets = self._from_microphones(points, pairs)
        units = offsets / np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), 1e-9)
        return (units[..., 0, :] - units[..., 1, :]) / self.speed_of_sound

    def with_camera(self, name: str, camera: Camera) -> "Rig":
        """Return a copy in which this camera is added or replaced."""
        return dataclasses.replace(self, cameras={**self.cameras, name: camera})

    def _from_microphones(self, points: ArrayLike, pairs: Sequence[Pair]) -> Array:
        return np.asarray(points, dtype=float)[..., None, None, :] - self.pair_positions(pairs)
