"""The vehicle's own motion on the plane: from twists to poses, and back."""

import cmath
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, seconds

_LONGEST_GAP = 2 * SECOND
_MAX_TIMELINES = 3
_FASTEST, _FASTEST_TURN = 1e4, 1e3


def _arc(turn: float) -> complex:
    """Return the chord of an arc of unit length that starts along x and turns by `turn`."""
    return cmath.exp(0.5j * turn) * float(np.sinc(turn / 2 / np.pi))


def twist_between(before: Transform, after: Transform, duration: float) -> Array:
    """Return the constant body twist that joins two poses, as vx, vy and yaw rate at `after`.

    The velocity is along the axes of the frame that the poses are in. A negative `duration`
    gives the twist at the earlier pose.
    """
    turn = Transform(after.rotation @ before.rotation.T, after.translation).yaw
    chord = complex(*(after.translation - before.translation)[:2])
    velocity = chord / _arc(-turn) / duration
    return np.array([velocity.real, velocity.imag, turn / duration])


def moved(pose: Transform, twist: Array, duration: float) -> Transform:
    """Return `pose` after `duration` seconds at a constant twist, as `twist_between` gives it."""
    turn = duration * twist[2]
    chord = duration * complex(*twist[:2]) * _arc(turn)
    step = Transform.planar(chord.real, chord.imag, turn)
    return Transform(step.rotation @ pose.rotation, pose.translation + step.translation)


@dataclass(frozen=True)
class _State:
    stamp: int
    velocity: complex
    yaw_rate: float
    place: complex
    yaw: float


class DeadReckoning:
    """Integrates a vehicle's twists into poses in a frame of its own making."""

    def __init__(self) -> None:
        # More than one timeline, so that a stray stamp does not break the real one.
        self._timelines: list[_State] = []

    def add(self, stamp: int, vx: float, vy: float, yaw_rate: float) -> Transform:
        """Take the twist along the vehicle's axes at `stamp`, and return its pose then."""
        if not (abs(vx) < _FASTEST and abs(vy) < _FASTEST and abs(yaw_rate) < _FASTEST_TURN):
            raise InputError("the vehicle's twist is not finite, or beyond all reason")
        velocity, place, yaw = complex(vx, vy), 0j, 0.0
        last = next((s for s in self._timelines if -SECOND < stamp - s.stamp <= _LONGEST_GAP), None)
        if last is not None:
            if stamp <= last.stamp:
                raise InputError("the vehicle's twist is not newer than the last one")
            duration = seconds(stamp - last.stamp)
            turn = duration * (yaw_rate + last.yaw_rate) / 2
            path = duration * (velocity + last.velocity) / 2
            place, yaw = last.place + path * _arc(turn) * cmath.exp(1j * last.yaw), last.yaw + turn
        elif self._timelines:
            place, yaw = self._timelines[0].place, self._timelines[0].yaw
        others = [state for state in self._timelines if state is not last]
        self._timelines = [_State(stamp, velocity, yaw_rate, place, yaw), *others][:_MAX_TIMELINES]
        return Transform.planar(place.real, place.imag, yaw)
