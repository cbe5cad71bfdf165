"""A simulated room: people who walk and take turns to talk, seen by cameras and heard by arrays."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Box, Camera, MicrophoneArray, Rig
from fusion_nodes.streams.stamps import nanoseconds

SAMPLE = 1 / 48_000
"""Seconds: the paper's audio sample."""

_ROOM_SIZE = (5.33, 6.98, 2.45)


def paper_rig() -> Rig:
    """Return a rig for the room of Kelly et al.: three cameras and two upright triangles.

    The paper gives the room, the images and the triangles' size, but no sensor's place.
    """
    lens, middle = Lens.pinhole((720, 576), 600.0), (2.66, 3.49, 1.2)
    places = {"left": (0.2, 0.2, 2.2), "right": (5.13, 0.2, 2.2), "back": (2.66, 6.78, 2.2)}
    along, up = np.array([-0.17, 0.17, 0.0]), 1.3 + np.array([0.0, 0.0, 0.17 * math.sqrt(3)])
    wall = np.full(3, 0.05)
    front, side = (
        np.column_stack([2.67 + along, wall, up]),
        np.column_stack([wall, 3.49 + along, up]),
    )
    return Rig(
        "room",
        {name: Camera.looking_at(lens, place, middle) for name, place in places.items()},
        {
            "front": MicrophoneArray(("f1", "f2", "f3"), front, (0, 1, 2)),
            "side": MicrophoneArray(("s1", "s2", "s3"), side, (3, 4, 5)),
        },
        calibration_error=0.0,
        bounds=Box(np.zeros(3), np.array(_ROOM_SIZE)),
    )


def turning_robot() -> tuple[Rig, Callable[[float], Transform]]:
    """Return a robot with one level array, 10 cm across, and its `odom_from_base` at any time.

    It turns on the spot at 1 rad/s.
    """
    ring = np.array([[0.05, 0, 0.4], [0, 0.05, 0.4], [-0.05, 0, 0.4], [0, -0.05, 0.4]])
    array = MicrophoneArray(("m1", "m2", "m3", "m4"), ring, (0, 1, 2, 3))
    rig = Rig("base_link", arrays={"head": array}, calibration_error=0.0)
    return rig, lambda time: Transform.planar(0.0, 0.0, time)


def walk(times: Array | float, person: int = 0, bounds: Box | None = None) -> Array:
    """Return a person's mouth (..., 3) at `times` in seconds, on a smooth path at about 0.5 m/s.

    The path fills the middle of `bounds`, by default the paper's room.
    """
    low, high = (np.zeros(3), np.array(_ROOM_SIZE)) if bounds is None else (bounds.low, bounds.high)
    rates = np.array([0.37, 0.23, 0.53]) * (1 + 0.11 * person)
    phases = person * np.array([2.1, 4.0, 1.3]) + np.array([0.0, 0.6, 1.0])
    swing = np.sin(np.asarray(times, dtype=float)[..., None] * rates + phases)
    return low + (high - low) * (np.array([0.5, 0.52, 0.62]) + np.array([0.22, 0.2, 0.08]) * swing)


@dataclass(frozen=True)
class RoomNoise:
    """How the sensors err. The defaults are the paper's: 5 px², and one sample at 48 kHz.

    `missed` and `false_blobs` are chances per person and image, and per image. `echoes` is the
    share of delays that are random.
    """

    pixel_sd: float = math.sqrt(5.0)
    delay_sd: float = SAMPLE
    missed: float = 0.0
    false_blobs: float = 0.0
    echoes: float = 0.0


@dataclass(frozen=True, eq=False)
class RoomFrame:
    """One instant: the true `positions` (people, 3), who talks, and what each sensor reports."""

    stamp: int
    positions: Array
    speaker: int | None
    blobs: list[Blobs]
    delays: dict[str, Delays]


def see(rig: Rig, positions: Array, noise: RoomNoise, random: np.random.Generator) -> list[Blobs]:
    """Return each camera's blobs of the rig points `positions` (n, 3), in random order."""
    images = []
    for name, camera in rig.cameras.items():
        seen = camera.sees(positions) & (random.random(len(positions)) >= noise.missed)
        pixels = camera.project(positions[seen])
        pixels += random.normal(0, noise.pixel_sd, pixels.shape)
        if random.random() < noise.false_blobs:
            pixels = np.vstack([pixels, random.random(2) * camera.lens.size])
        covariances = np.tile(noise.pixel_sd**2 * np.eye(2), (len(pixels), 1, 1))
        images.append(Blobs(name, random.permutation(pixels), covariances))
    return images


def hear(
    rig: Rig, position: Array | None, noise: RoomNoise, random: np.random.Generator
) -> dict[str, Delays]:
    """Return each array's delays of a sound at the rig point `position`, or of silence."""
    if position is None:
        return {name: Delays.empty(0.04) for name in rig.arrays}
    heard = {}
    for name, array in rig.arrays.items():
        pairs, ends = array.pairs, rig.pair_positions(array.pairs)
        count = len(pairs)
        delays = rig.delays(position, pairs) + random.normal(0, noise.delay_sd, count)
        longest = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / rig.speed_of_sound
        echoes = longest * random.uniform(-1, 1, count)
        delays = np.where(random.random(count) < noise.echoes, echoes, delays)
        variances = np.full(count, noise.delay_sd**2)
        heard[name] = Delays(tuple(pairs), delays, variances, np.zeros(count), 0.04)
    return heard


def simulate_room(
    rig: Rig,
    duration: float,
    *,
    people: int = 1,
    noise: RoomNoise | None = None,
    rate: float = 25.0,
    turn: float = 3.0,
    pause: float = 0.0,
    start: float = 1.0,
    seed: int = 0,
) -> Iterator[RoomFrame]:
    """Yield frames from the time `start`, for `duration` seconds, which may be infinite.

    Each person in order has a `turn` of so many seconds, whose last `pause` seconds are silent.
    """
    random, errors, index = np.random.default_rng(seed), noise or RoomNoise(), 0
    while (time := index / rate) < duration:
        positions = np.array([walk(time, person, rig.bounds) for person in range(people)])
        speaker = int(time // turn) % people if time % turn < turn - pause else None
        blobs = see(rig, positions, errors, random)
        delays = hear(rig, None if speaker is None else positions[speaker], errors, random)
        yield RoomFrame(nanoseconds(start) + nanoseconds(time), positions, speaker, blobs, delays)
        index += 1
