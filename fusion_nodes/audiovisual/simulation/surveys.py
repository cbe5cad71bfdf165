"""Simulated input for calibration: surveyed points, walks, and misplaced arrays."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fusion_nodes.audiovisual.calibration.bundle import Views
from fusion_nodes.audiovisual.calibration.placement import room_of
from fusion_nodes.audiovisual.calibration.survey import Survey
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.simulation.room import RoomNoise, hear, see, walk
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, nearest_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.stamps import nanoseconds

Recording = tuple[list[tuple[int, Blobs]], list[tuple[int, Delays]]]


def survey_points(rig: Rig, count: int, pixel_sd: float, random: np.random.Generator) -> Survey:
    """Return points from all of the room that every camera sees, with noisy pixels."""
    room, cameras = room_of(rig), rig.cameras.values()
    points = random.uniform(room.low, room.high, (50 * count, 3))
    points = points[np.all([camera.sees(points) for camera in cameras], axis=0)][:count]
    pixels = np.stack([camera.project(points) for camera in cameras])
    pixels += random.normal(0, pixel_sd, pixels.shape)
    limits = np.array([camera.lens.size for camera in cameras])[:, None]
    views = Views(np.clip(pixels, 0, limits), np.ones(pixels.shape[:2]))
    return Survey(list(rig.cameras), points, views)


def record_walk(
    rig: Rig,
    duration: float,
    random: np.random.Generator,
    noise: RoomNoise | None = None,
    audio_offset: float = 0.0,
    path: Callable[[float], Array] = walk,
) -> Recording:
    """Return one talker's blobs and delays at 25 Hz; `audio_offset` would correct the latter."""
    errors, images, windows = noise or RoomNoise(), [], []
    for time in np.arange(0, duration, 0.04).tolist():
        stamp = nanoseconds(10 + time)
        images += [(stamp, blobs) for blobs in see(rig, path(time)[None], errors, random)]
        heard = hear(rig, path(time + audio_offset), errors, random)
        windows += [(stamp, delays) for delays in heard.values()]
    return images, windows


def misplace_arrays(rig: Rig, shift: float, angle: float, random: np.random.Generator) -> Rig:
    """Return the rig with each array moved by `shift` metres and turned by `angle`, at random."""
    arrays = {}
    for name, array in rig.arrays.items():
        along, about = (v / np.linalg.norm(v) for v in random.normal(size=(2, 3)))
        shape = (array.positions - array.centre) @ exp_rotation(angle * about).T
        arrays[name] = dataclasses.replace(array, positions=shape + array.centre + shift * along)
    return dataclasses.replace(rig, arrays=arrays)


def rigid_alignment(points: Array, goals: Array) -> Transform:
    """Return the rigid motion that brings `points` (n, 3) closest to `goals`."""
    rotation = nearest_rotation((goals - goals.mean(axis=0)).T @ (points - points.mean(axis=0)))
    return Transform(rotation, goals.mean(axis=0) - rotation @ points.mean(axis=0))
