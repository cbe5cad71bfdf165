"""Tell what a driver means by its velocities, from how its own positions change.

Each reading predicts a displacement. The misfits, under Student's t so that no single one decides,
feed a sequential test with bounded memory (Page's CUSUM), which can therefore change its mind.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, seconds
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.tracks import Tracks
from fusion_nodes.tracks.io.odometry import Motion

_WINDOW, _LONGEST_WINDOW = SECOND // 2, 2 * SECOND
_DECISIVE, _MEMORY = 4.0, 12.0
"""Log odds at which a reading is taken, and beyond which older evidence is forgotten."""
_WORST_MISFIT = 100.0
"""Squared standard deviations. A jump misfits every reading alike."""
_MOST_TRACKS = 50
_POSITION_SD, _VELOCITY_SD = 0.3, 1.0
"""m and m/s: the least error assumed of a track, since drivers understate theirs."""
_CREEPING = 0.5
"""m/s: below this speed of the sensor, its two readings agree within their noise."""
_SLIP, _POSE_SD, _YAW_SD = 0.1, 0.03, 0.03
"""How far a twist and its poses may differ: a share of the way, plus metres and radians."""
_FEWEST_STEPS = 3
"""Fewer poses would not show their own noise."""
_UNEXPLAINED = 25.0
"""The misfit beyond which a twist is more likely to be of no use than to be noisy."""


def _log_likelihood(misfits: Array) -> Array:
    """Return that of squared standardised errors in a plane, with 4 degrees of freedom."""
    return -3 * np.log1p(np.fmin(misfits, _WORST_MISFIT) / 4)


class _Choice:
    """One of several readings. It `is_settled` once the data has told any two apart."""

    def __init__(self, readings: Sequence[str], stated: str) -> None:
        self._readings, self._odds = readings, np.zeros(len(readings))
        self.reading, self.is_settled = stated, False

    def weigh(self, log_likelihoods: Array, final: bool) -> None:
        """Take the evidence of the open window, which is kept only when that is `final`."""
        odds = self._odds + log_likelihoods
        odds = np.maximum(odds - odds.max(), -_MEMORY)
        self.is_settled |= bool(odds.min() <= -_DECISIVE)
        if odds[self._readings.index(self.reading)] <= -_DECISIVE:
            self.reading = self._readings[int(odds.argmax())]
        if final:
            self._odds = odds


@dataclass(frozen=True)
class _Places:
    stamp: int
    ids: Array
    points: Array
    """(n, 2) in the fixed frame."""


class VelocityConvention(_Choice):
    """Whether one sensor's velocities are over `ground`, or `relative` to the sensor."""

    def __init__(self, stated: str) -> None:
        super().__init__(("ground", "relative"), stated)
        self.stated = stated
        self._earlier: _Places | None = None

    def as_stated(
        self, stamp: int, tracks: Tracks, pose: Transform, twist: Array, trusted: bool
    ) -> Tracks:
        """Return tracks, in the frame at `pose`, whose velocities follow the stated convention.

        `twist` is the frame's vx, vy and yaw rate in the fixed frame. While it moves and nothing is
        settled, velocities that are not `trusted` are left out.
        """
        turn, moving = pose.rotation[:2, :2], tracks.has(t.VELOCITY_KNOWN)
        if not moving.any():
            return tracks
        with np.errstate(all="ignore"):
            offsets = tracks.mean[:, :2] @ turn.T
            carried = twist[:2] + twist[2] * offsets[:, ::-1] * [-1, 1]
            now = _Places(stamp, tracks.ids, offsets + pose.translation[:2])
            self._compare(now, tracks, tracks.mean[:, 5:7] @ turn.T, carried)
            if not (self.is_settled or trusted) and np.hypot(*carried.T).max() > _CREEPING:
                return replace(tracks, flags=tracks.flags & ~(t.VELOCITY_KNOWN | t.YAW_RATE_KNOWN))
            if self.reading == self.stated:
                return tracks
            mean, sign = tracks.mean.copy(), 1 if self.reading == "relative" else -1
            mean[moving, 5:7] += sign * carried[moving] @ turn
            mean[tracks.has(t.YAW_RATE_KNOWN), t.YAW_RATE] += sign * twist[2]
        return replace(tracks, mean=mean)

    def _compare(self, now: _Places, tracks: Tracks, velocities: Array, carried: Array) -> None:
        """Trace each track back by either reading, to its id or else to its nearest neighbour."""
        earlier = self._earlier
        if earlier is None or not 0 < now.stamp - earlier.stamp <= _LONGEST_WINDOW:
            self._earlier = now
            return
        rows = np.flatnonzero(tracks.has(t.VELOCITY_KNOWN))[:_MOST_TRACKS]
        span = seconds(now.stamp - earlier.stamp)
        readings = np.stack([velocities[rows], (velocities + carried)[rows]])
        errors = (now.points[rows] - span * readings)[:, :, None] - earlier.points
        same = now.ids[rows, None] == earlier.ids
        squares = np.where(same, (errors**2).sum(axis=3), np.inf)
        variances = np.einsum("nii->ni", tracks.covariance[rows])
        spread = 2 * np.fmax(variances[:, :2].mean(axis=1), _POSITION_SD**2)
        spread += span**2 * np.fmax(variances[:, 5:7].mean(axis=1), _VELOCITY_SD**2)
        final = now.stamp - earlier.stamp >= _WINDOW
        self.weigh(_log_likelihood(np.fmin.reduce(squares, axis=2) / spread).sum(axis=1), final)
        if final:
            self._earlier = now


@dataclass
class _Way:
    """What the twists since `start` add up to, as x + iy in the poses' frame."""

    start: int
    pose: Transform
    by_body: complex = 0j
    by_world: complex = 0j
    turn: float = 0.0
    length: float = 0.0
    """Of the poses' own path."""
    steps: int = 0


class TwistConvention(_Choice):
    """Whether odometry's twist is along the vehicle's (`body`) or the `world`'s axes.

    One that fits neither, as in other units or with a wrong sign, gives way to the `poses`.
    """

    def __init__(self) -> None:
        super().__init__(("body", "world", "poses"), "body")
        self._way: _Way | None = None
        self._last: tuple[int, Transform] | None = None

    def along_body(self, stamp: int, motion: Motion) -> Motion:
        """Return the motion with its twist along the vehicle's axes, or with none."""
        if motion.pose is None:
            return motion
        velocity, heading = complex(*motion.twist[:2]), cmath.rect(1, motion.pose.yaw)
        if any(motion.twist) and np.isfinite(motion.twist).all():
            with np.errstate(all="ignore"):
                self._compare(stamp, motion.pose, velocity, heading, motion.twist[2])
        if self.reading == "world":
            velocity /= heading
            return motion._replace(twist=(velocity.real, velocity.imag, motion.twist[2]))
        return motion._replace(twist=(0.0, 0.0, 0.0)) if self.reading == "poses" else motion

    def _compare(
        self, stamp: int, pose: Transform, velocity: complex, heading: complex, yaw_rate: float
    ) -> None:
        last, self._last, way = self._last, (stamp, pose), self._way
        if (
            last is None
            or way is None
            or not way.start <= last[0] < stamp <= way.start + _LONGEST_WINDOW
        ):
            self._way = _Way(stamp, pose)
            return
        span, step = (
            seconds(stamp - last[0]),
            np.hypot(*(pose.translation - last[1].translation)[:2]),
        )
        way.by_body += span * velocity * heading
        way.by_world += span * velocity
        way.turn += span * yaw_rate
        way.length += step
        if not step and pose.yaw == last[1].yaw:
            return  # A pose that is held, or never filled in, says nothing.
        way.steps += 1
        if way.steps < _FEWEST_STEPS:
            return
        moved = complex(*(pose.translation - way.pose.translation)[:2])
        turned = (pose.yaw - way.pose.yaw - way.turn + np.pi) % (2 * np.pi) - np.pi
        # Noisy poses make their path longer than its chord.
        slack = _POSE_SD + _SLIP * abs(moved) + way.length - abs(moved)
        misfits = np.square(np.abs([moved - way.by_body, moved - way.by_world]) / slack)
        misfits += np.square(turned / (_YAW_SD + _SLIP * abs(pose.yaw - way.pose.yaw)))
        final = stamp - way.start >= _WINDOW
        self.weigh(_log_likelihood(np.append(misfits, _UNEXPLAINED)), final)
        if final:
            self._way = _Way(stamp, pose)
