"""The fixed frame's own motion, where nothing gives it but velocities over ground tell it."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.streams.stamps import SECOND, seconds
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.masks import rows_where, some
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.tracks import VELOCITY_KNOWN, Tracks

_TWIST_PRIOR = np.diag([15.0, 15.0, 0.3]) ** 2
"""Of a vehicle's vx and vy in m/s, and its yaw rate in rad/s."""
_TWIST_DENSITY = np.diag([1.5, 1.5, 0.05]) ** 2
"""By how much that covariance grows in a second."""
_SIGNIFICANT = 16.3
"""The chi-square of three values that is exceeded once in a thousand times."""
_TAILS = 4.0
_KNOWN_SPEED_SD = 3.0
"""m/s. The frame's own speed counts as known once its standard deviation is below this."""
_PERIOD, _PERIOD_FOR_VELOCITIES = SECOND // 4, SECOND // 25
"""The least time between updates. Places that lie further apart in time tell a velocity better,
but later, which matters only if the twist is added to relative velocities."""
_LANDMARKS = 32
"""How many tracks one update reads."""


class _List(NamedTuple):
    stamp: int
    tracks: Tracks
    owners: IntArray

    @classmethod
    def of(cls, sensor: Sensor) -> "_List":
        """Keep as owned only tracks that have a velocity, and are not held over from before."""
        usable = sensor.tracks.has(VELOCITY_KNOWN) & (sensor.stamps == sensor.stamp)
        return cls(sensor.stamp or 0, sensor.tracks, np.where(usable, sensor.owners, -1))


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
    earlier: Mapping[str, _List] = field(default_factory=dict)
    """For each sensor, the list that its next is compared with."""

    @classmethod
    def unknown(cls, stamp: int, tracks: Tracks) -> "InferredMotion":
        return cls(stamp, tracks.mean[:, :2].mean(axis=0), np.zeros(3), _TWIST_PRIOR)

    @functools.cached_property
    def twist(self) -> Array:
        """The mean; or zero, while that fits the tracks as well."""
        evident = self.mean @ np.linalg.solve(self.covariance, self.mean) > _SIGNIFICANT
        return self.mean * evident

    @functools.cached_property
    def is_known(self) -> bool:
        return bool(self.covariance[0, 0] + self.covariance[1, 1] < 2 * _KNOWN_SPEED_SD**2)

    def at(self, places: Array) -> kalman.Gaussians:
        """Return the velocity of the frame's own points at `places` (n, 2)."""
        slopes = self._slopes(places)
        rows = slopes.reshape(-1, 3)
        spread = (rows @ self.covariance).reshape(slopes.shape) @ kalman.transposed(slopes)
        return kalman.Gaussians((rows @ self.twist).reshape(-1, 2), spread)

    def carry(self, mean: Array, covariance: Array, duration: Array, since: Array | float) -> None:
        """Move states (n, k ≥ 7) in place as the frame moves under them for `duration` (n,) s.

        The twist's error has acted on them for `since` seconds already.
        """
        velocity, spread = self.at(mean[:, :2])
        covariance[:, :2, :2] += (duration * (duration + 2 * since))[:, None, None] * spread
        if some(self.twist):
            mean[:, :2] -= duration[:, None] * velocity
            turn = -duration * self.twist[2]
            turned = (mean[:, 5] + 1j * mean[:, 6]) * np.exp(1j * turn)
            mean[:, 2], mean[:, 5], mean[:, 6] = mean[:, 2] + turn, turned.real, turned.imag

    def observed(
        self, stamp: int, fresh: Sequence[Sensor], sensors: Iterable[Sensor]
    ) -> "InferredMotion":
        """Learn from the sharpest of the `fresh` sensors that can tell, if an update is due."""
        live = [sensor for sensor in sensors if not sensor.timed_out]
        relative = any(sensor.moves_unknown for sensor in live)
        period = (_PERIOD_FOR_VELOCITIES if relative else _PERIOD) * self.is_known
        if stamp - self.stamp < period:
            return self
        motion = self
        lists = {sensor.name: _List.of(sensor) for sensor in live if not sensor.moves_unknown}
        for sensor in sorted(fresh, key=lambda sensor: -sensor.precision):
            before, after = self.earlier.get(sensor.name), lists.get(sensor.name)
            if before and after and 0 < after.stamp - before.stamp <= sensor.timeout + period:
                motion = self._compared(stamp, before, after)
                if motion is not self:
                    break
        return replace(motion, earlier=lists)

    def _compared(self, stamp: int, before: _List, after: _List) -> "InferredMotion":
        new = rows_where(after.owners >= 0)
        stride = len(new) // _LANDMARKS + 1
        new = new[stamp // _PERIOD % stride :: stride]
        found, old = np.nonzero(after.owners[new, None] == before.owners)
        if len(old):
            pair = before.tracks.select(old), after.tracks.select(new[found])
            with contextlib.suppress(np.linalg.LinAlgError):
                motion = self._updated(stamp, *pair, seconds(after.stamp - before.stamp))
                if np.isfinite(motion.mean).all():
                    return motion
        return self

    def _updated(self, stamp: int, before: Tracks, after: Tracks, span: float) -> "InferredMotion":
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
        slopes[:, 0, 2], slopes[:, 1, 2] = (
            self.pivot[1] - places[:, 1],
            places[:, 0] - self.pivot[0],
        )
        return slopes
