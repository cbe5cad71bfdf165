"""A crossing with traffic, seen by track sensors on a vehicle that drives in a circle.

The world frame stands still, with the crossing at its origin. The scene never ends: a road user
that leaves at one end of its road comes back at the other, under a new id.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracks.core.ellipse import turned, turned_covariances
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, Tracks

_ROAD, _SPEED, _PER_LANE, _LANE = 120.0, 10.0, 3, 2.0
_KINDS = {"car": (2.2, 0.9), "truck": (4.0, 1.25), "pedestrian": (0.3, 0.35)}
_GHOST_LIFE = 1.0
_GHOST_RANGE = (8.0, 45.0)


@dataclass(frozen=True, eq=False)
class TrackSensor:
    """A simulated tracker, whose errors are independent and have the covariance that it states."""

    name: str
    rate: float = 10.0
    delay: float = 0.0
    """Seconds from a list's stamp to its arrival."""
    phase: float = 0.0
    """The time of its first list."""
    vehicle_from_sensor: Transform = field(default_factory=Transform.identity)
    sd: tuple[float, ...] = (0.3, 0.3, 0.1, 0.2, 0.1, 0.5, 0.5)
    """Of x, y, yaw, the semi-axes, vx and vy."""
    relative: bool = False
    """Whether it gives velocities relative to its own frame."""
    bearings: tuple[float, float] = (-math.pi, math.pi)
    reach: float = math.inf
    miss_probability: float = 0.0
    ghosts: int = 0
    """How many false tracks it has at a time. A sensor with ghosts gives scores."""
    turn_probability: float = 0.1
    """How often it describes a track with another of its four yaws."""
    knock: tuple[float, float] = (math.inf, 0.0)
    """The time from which it is turned out of line, and by what angle."""


@dataclass(frozen=True, eq=False)
class SimulatedReport:
    """One list of one sensor, in the sensor's frame. Times are in nanoseconds."""

    sensor: str
    stamp: int
    arrival: int
    tracks: Tracks


class Traffic:
    """The scene. Its methods take the time in seconds from its start."""

    def __init__(self, seed: int = 0, speed: float = 6.0, yaw_rate: float = 0.3) -> None:
        self.seed, self.speed, self.yaw_rate = seed, speed, yaw_rate
        random = np.random.default_rng(seed)
        lanes = np.repeat(np.arange(4), _PER_LANE)
        # The two roads take turns at the crossing, so that nobody collides.
        places = np.tile(np.arange(_PER_LANE), 4) + lanes % 2 / 2
        self._start = places * _ROAD / _PER_LANE + random.uniform(-2, 2, len(lanes))
        self._headings = np.exp(0.5j * math.pi * lanes)
        self._surge = random.uniform(0, math.tau, len(lanes))
        kinds = ["truck" if index % 5 == 2 else "car" for index in range(len(lanes))]
        self._labels = [*kinds, *["car"] * 4, *["pedestrian"] * 2]
        self._axes = np.array([_KINDS[kind] for kind in self._labels])
        self._axes *= random.uniform(0.9, 1.1, self._axes.shape)
        self._parked = np.array([30 + 6j, 36 + 6j, -6 + 31j, -33 - 6j])

    def truth(self, time: float) -> Tracks:
        """Return all road users in the world frame, with their velocities."""
        travelled = self._start + _SPEED * time + 2 * np.sin(0.7 * time + self._surge)
        laps, along = np.divmod(travelled, _ROAD)
        speeds = _SPEED + 1.4 * np.cos(0.7 * time + self._surge)
        strolls = np.exp(1j * (0.4 * time + np.array([0.0, 2.0])))
        place = [
            (along - _ROAD / 2 - 1j * _LANE) * self._headings,
            self._parked,
            np.array([9 + 9j, -9 - 9j]) + 3 * strolls,
        ]
        heading = np.concatenate([self._headings, [1, 1, 1j, -1], 1j * strolls])
        velocity = heading * np.concatenate([speeds, np.zeros(4), [1.2, 1.2]])
        mean = _states(np.concatenate(place), np.angle(heading), self._axes, velocity)
        numbers = np.arange(len(mean))
        numbers[: len(laps)] += len(mean) * laps.astype(int)
        return Tracks.of(mean, ids=[str(number) for number in numbers], labels=self._labels)

    def world_from_vehicle(self, time: float) -> Transform:
        """The vehicle circles the crossing, or drives straight through if it does not turn."""
        if not self.yaw_rate:
            return Transform.planar(self.speed * time, 0.0, 0.0)
        yaw, radius = self.yaw_rate * time, self.speed / self.yaw_rate
        return Transform.planar(radius * math.sin(yaw), -radius * math.cos(yaw), yaw)

    def truth_from(
        self, time: float, vehicle_from_frame: Transform | None = None, relative: bool = False
    ) -> Tracks:
        """Return the truth in a frame on the vehicle, by default the vehicle's own."""
        truth, vehicle = self.truth(time), self.world_from_vehicle(time)
        frame = vehicle @ (vehicle_from_frame or Transform.identity())
        place, velocity = (truth.mean[:, i] + 1j * truth.mean[:, i + 1] for i in (0, 5))
        if relative:
            velocity -= self.speed * np.exp(1j * vehicle.yaw)
            velocity -= 1j * self.yaw_rate * (place - complex(*vehicle.translation[:2]))
        inverse_rotation = np.exp(-1j * frame.yaw)
        place = (place - complex(*frame.translation[:2])) * inverse_rotation
        yaw = wrap_angle(truth.mean[:, 2] - frame.yaw)
        truth.mean[:, :7] = _states(place, yaw, self._axes, velocity * inverse_rotation)
        return truth

    def sightings(
        self, sensors: Sequence[TrackSensor], duration: float = math.inf, start: int = 0
    ) -> Iterator[SimulatedReport]:
        """Yield the sensors' lists in order of arrival; `start` is the stamp of time 0."""
        streams = (self._stream(*entry, duration, start) for entry in enumerate(sensors))
        return iter(heapq.merge(*streams, key=lambda sighting: sighting.arrival))

    def _stream(
        self, index: int, sensor: TrackSensor, duration: float, start: int
    ) -> Iterator[SimulatedReport]:
        random = np.random.default_rng([self.seed, index])
        for count in itertools.count():
            offset = nanoseconds(sensor.phase + count / sensor.rate)
            if offset / SECOND >= duration:
                return
            tracks = self._observe(index, sensor, offset / SECOND, random)
            stamp = start + offset
            yield SimulatedReport(sensor.name, stamp, stamp + nanoseconds(sensor.delay), tracks)

    def _observe(
        self, index: int, sensor: TrackSensor, time: float, random: np.random.Generator
    ) -> Tracks:
        mounting = sensor.vehicle_from_sensor
        if time >= sensor.knock[0]:
            mounting = mounting @ Transform.planar(0.0, 0.0, sensor.knock[1])
        truth = self.truth_from(time, mounting, sensor.relative)
        seen = visible(truth, sensor) & (random.random(len(truth)) >= sensor.miss_probability)
        truth, life = truth.select(seen), int(time / _GHOST_LIFE)
        haunt = np.random.default_rng([self.seed, index, life])
        where = haunt.uniform(*_GHOST_RANGE, sensor.ghosts)
        where = where * np.exp(1j * haunt.uniform(*sensor.bearings, sensor.ghosts))
        axes = np.tile(_KINDS["car"], (sensor.ghosts, 1))
        mean = np.vstack([truth.mean[:, :7], _states(where, np.angle(where), axes, 0 * where)])

        # Small things have small errors of size, or their axes would come out negative.
        deviations = np.tile(sensor.sd, (len(mean), 1))
        deviations[:, 3:5] = np.minimum(deviations[:, 3:5], mean[:, 3:5] / 5)
        mean += deviations * random.standard_normal(mean.shape)
        turns = random.integers(1, 4, len(mean)) * (
            random.random(len(mean)) < sensor.turn_probability
        )
        mean = turned(mean, turns)
        mean[:, 2] = wrap_angle(mean[:, 2])
        tracks = Tracks.of(
            mean,
            turned_covariances(deviations[:, :, None] ** 2 * np.eye(7), turns),
            ids=[*truth.ids, *(f"{life}.{number}" for number in range(sensor.ghosts))],
            labels=[*truth.labels, *["car"] * sensor.ghosts],
        )
        if not sensor.ghosts:
            return tracks
        score = np.append(
            random.uniform(0.6, 1.0, len(truth)), haunt.uniform(0.2, 0.8, sensor.ghosts)
        )
        return replace(tracks, score=score, flags=tracks.flags | SCORE_KNOWN)


def visible(tracks: Tracks, sensor: TrackSensor) -> Array:
    """Say which of some tracks, in the sensor's frame, lie in its field of view."""
    x, y = tracks.mean[:, 0], tracks.mean[:, 1]
    bearing = np.arctan2(y, x)
    inside = (sensor.bearings[0] <= bearing) & (bearing <= sensor.bearings[1])
    return inside & (np.hypot(x, y) <= sensor.reach)


def _states(place: Array, yaw: Array, axes: Array, velocity: Array) -> Array:
    return np.column_stack([place.real, place.imag, yaw, axes, velocity.real, velocity.imag])


DEMO_SENSORS = (
    TrackSensor("sensor_a", rate=10.0, sd=(0.5, 0.2, 0.1, 0.35, 0.1, 0.5, 0.5)),
    TrackSensor(
        "sensor_b",
        rate=10.0,
        delay=0.03,
        sd=(0.2, 0.5, 0.1, 0.15, 0.2, 0.5, 0.5),
        knock=(5.0, math.radians(2)),
    ),
)
"""Two sensors in the vehicle's frame, each good where the other is not. One gets knocked."""
