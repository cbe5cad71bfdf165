"""The vehicle's own motion on the plane: from twists to poses, back, and from tracks alone."""

import cmath
import functools
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, seconds
from fusion_nodes.tracking import kalman
from fusion_nodes.tracks.core.tracks import Tracks

_LONGEST_GAP = 2 * SECOND
_MAX_TIMELINES = 3
_FASTEST, _FASTEST_TURN = 1e4, 1e3
_TWIST_PRIOR = np.diag([15.0, 15.0, 0.3]) ** 2
"""Of a vehicle's vx and vy in m/s, and its yaw rate in rad/s."""
_TWIST_DENSITY = np.diag([1.5, 1.5, 0.05]) ** 2
"""By how much that covariance grows in a second."""
_SIGNIFICANT = 16.3
"""The chi-square of three values that is exceeded once in a thousand times."""
_TAILS = 4.0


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


@dataclass(frozen=True, eq=False)
class InferredMotion:
    """A frame's own twist, from tracks whose places change otherwise than their velocities say.

    A Kalman filter of vx and vy at `pivot`, and of the yaw rate. The pivot follows the tracks, so
    that the frame's origin plays no part.
    """

    stamp: int
    pivot: Array
    mean: Array
    covariance: Array

    @classmethod
    def unknown(cls, stamp: int, tracks: Tracks) -> "InferredMotion":
        return cls(stamp, tracks.mean[:, :2].mean(axis=0), np.zeros(3), _TWIST_PRIOR)

    @functools.cached_property
    def twist(self) -> Array:
        """The mean; or zero, while that fits the tracks as well."""
        evident = self.mean @ np.linalg.solve(self.covariance, self.mean) > _SIGNIFICANT
        return self.mean * evident

    def at(self, places: Array) -> kalman.Gaussians:
        """Return the velocity of the frame's own points at `places` (n, 2)."""
        slopes = self._slopes(places)
        return kalman.Gaussians(
            slopes @ self.twist, slopes @ self.covariance @ kalman.transposed(slopes)
        )

    def carry(self, mean: Array, covariance: Array, duration: Array, since: Array | float) -> None:
        """Move states (n, k ≥ 7) in place as the frame moves under them for `duration` (n,) s.

        The twist's error has acted on them for `since` seconds already.
        """
        velocity, spread = self.at(mean[:, :2])
        covariance[:, :2, :2] += (duration * (duration + 2 * since))[:, None, None] * spread
        if self.twist.any():
            mean[:, :2] -= duration[:, None] * velocity
            turn = -duration * self.twist[2]
            turned = (mean[:, 5] + 1j * mean[:, 6]) * np.exp(1j * turn)
            mean[:, 2], mean[:, 5], mean[:, 6] = mean[:, 2] + turn, turned.real, turned.imag

    def updated(self, stamp: int, before: Tracks, after: Tracks, span: float) -> "InferredMotion":
        """Learn from one sensor's tracks, with velocities over ground, `span` seconds apart."""
        places = (before.mean[:, :2] + after.mean[:, :2]) / 2
        pivot = places.mean(axis=0)
        shift = np.vstack([self._slopes(pivot[None])[0], [0, 0, 1]])
        drift = _TWIST_DENSITY * min(abs(seconds(stamp - self.stamp)), 100.0)
        mean, covariance = kalman.predict(self.mean, self.covariance, shift, drift)

        slopes = InferredMotion(stamp, pivot, mean, covariance)._slopes(places)
        errors = (before.mean[:, 5:7] + after.mean[:, 5:7]) / 2 - slopes @ mean
        errors -= (after.mean[:, :2] - before.mean[:, :2]) / span
        both = before.covariance + after.covariance
        noises = both[:, :2, :2] / span**2 + both[:, 5:7, 5:7] / 4
        surprise = squared_mahalanobis(
            errors, kalman.innovation_covariances(covariance, slopes, noises)
        )
        # Student's weights, so that a track which jumps does not drag the frame along.
        weights = np.minimum((_TAILS + 2) / (_TAILS + surprise), 1.0)[:, None, None]
        weighted = weights * kalman.transposed(np.linalg.solve(noises, slopes))
        covariance = np.linalg.inv(np.linalg.inv(covariance) + (weighted @ slopes).sum(axis=0))
        mean = mean + covariance @ kalman.applied(weighted, errors).sum(axis=0)
        return InferredMotion(stamp, pivot, mean, (covariance + covariance.T) / 2)

    def _slopes(self, places: Array) -> Array:
        slopes = np.zeros((len(places), 2, 3))
        slopes[:, 0, 0] = slopes[:, 1, 1] = 1.0
        slopes[:, :, 2] = (places - self.pivot)[:, ::-1] * (-1, 1)
        return slopes
