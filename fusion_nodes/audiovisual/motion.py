"""One source's motion filter.

The state is position, velocity, and three values for each sensor: its persistent error, as a
shift of the place where it perceives the source, in that error's standard deviations. Those
errors are what keeps a hundred similar frames from counting as a hundred independent ones.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.belief import Belief
from fusion_nodes.audiovisual.observations import Vector
from fusion_nodes.audiovisual.settings import LocaliserParameters
from fusion_nodes.audiovisual.solver import symmetric_inverse
from fusion_nodes.audiovisual.space import NEAREST, Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform

WIDE_OPEN = 0.4
"""A range with this relative standard deviation is hardly more than a guess."""

_CENTRING_TIME = 0.15
_PERSISTENCE = (8.0, 8.0, 1.5)
"""Seconds for which velocity lasts, along x, y and z."""
_FIRST_SPEEDS = (1.0, 1.0, 0.1)
"""m/s: the standard deviation of a new source's velocity."""
_INDOORS = 10.0
"""Metres. Beyond this range a source is taken to be faster in proportion, and free to climb."""
_ADAPTATION = 3.0
"""How fast agility follows the evidence, per second."""
_USUAL_SURPRISE = 0.85
"""Under 1, because too little noise does more harm than too much."""
_AGILITY_RANGE = (0.1, 1e4)
_TREND_TIME = 0.4
_JOLT, _JOLT_AGE = 0.4, 0.12
"""A sudden change of velocity in m/s, and the seconds that pass before it shows."""
_IDENTITY = np.eye(3)
_identity = functools.cache(np.eye)
"""Shared, so never to be changed. Below, `dot` stands for `@`, which is slower at these sizes."""


@dataclass(slots=True, eq=False)
class Gaussian:
    """A filter's `mean` (n,) and `covariance` (n, n). Neither is ever changed in place."""

    mean: Array
    covariance: Array

    @property
    def spread(self) -> float:
        """The position's total variance."""
        return self.covariance.item(0, 0) + self.covariance.item(1, 1) + self.covariance.item(2, 2)

    def view(self, slot: int, error: float, jitter: float = 0.0) -> "View":
        """Return the position as a sensor perceives it.

        `error` persists; `jitter` is new at each step, but shared by its measurements. In metres.
        """
        if not error:
            return View(self, self.mean[:3], self.covariance[:, :3], self.covariance[:3, :3])
        first, state = 6 + 3 * slot, self
        if (size := len(self.mean)) < first + 3:
            state = Gaussian(np.append(self.mean, np.zeros(first + 3 - size)), np.eye(first + 3))
            state.covariance[:size, :size] = self.covariance
        identity = _identity(len(state.mean))
        perceive = identity[:3] + error * identity[first : first + 3]
        links, mean = state.covariance.dot(perceive.T), perceive.dot(state.mean)
        covariance = perceive.dot(links)
        return View(
            state, mean, links, covariance + jitter**2 * _IDENTITY if jitter else covariance
        )

    def blended(self, other: "Gaussian", share: float) -> "Gaussian":
        """Return the moments of a mixture in which `other` has the weight `share`."""
        if share > 0.999:
            return other
        size = len(other.mean)
        own = self if len(self.mean) == size else self.view(size // 3 - 3, 1.0).state
        step = other.mean - own.mean
        change = other.covariance - own.covariance + (1 - share) * step[:, None] * step
        return Gaussian(own.mean + share * step, own.covariance + share * change)

    def moved(self, target_from_source: Transform) -> "Gaussian":
        """Return the same state in another frame; velocity stays that over the ground."""
        turn = np.kron(np.eye(len(self.mean) // 3), target_from_source.rotation)
        mean = turn @ self.mean
        mean[:3] += target_from_source.translation
        return Gaussian(mean, turn @ self.covariance @ turn.T)

    def kicked(self, speed: float, age: float, axes: Array) -> "Gaussian":
        """Allow for a change of velocity, `age` seconds ago, with covariance `speed`² `axes`."""
        effect, covariance = speed * np.array([age, 1.0]), self.covariance.copy()
        covariance[:6, :6] += np.kron(np.outer(effect, effect), axes)
        return Gaussian(self.mean, covariance)

    def centred(self, space: Space, origin: Array, elapsed: float) -> "Gaussian":
        """Draw an open range towards its middle, keeping the bearing and its rate.

        Left alone it would wander, even through the sensor, on what linearisation makes of noise.
        """
        squared = math.dist(self.mean[:3].tolist(), origin.tolist()) ** 2 + 1e-12
        if self.spread < WIDE_OPEN**2 * squared:
            return self
        offset = self.mean[:3] - origin
        links = self.covariance[:, :3] @ offset / squared
        openness = math.sqrt(max(float(links[:3] @ offset) / squared, 0.0))
        if openness < WIDE_OPEN:
            return self
        middle = space.middle(origin, offset / math.sqrt(squared))
        wanted = space.usual_range if middle is None else float(np.linalg.norm(middle - origin))
        pull = min(elapsed / _CENTRING_TIME, 1.0) * min(2 * (openness / WIDE_OPEN - 1), 1.0)
        scales = np.ones(len(self.mean))
        scales[:6] = (wanted / math.sqrt(squared)) ** pull
        surplus = max(1 - (2 * WIDE_OPEN / openness) ** 2, 0.0) / openness**2
        covariance = self.covariance - surplus * links[:, None] * links
        mean = scales * self.mean
        mean[:3] = origin + scales[0] * offset
        return Gaussian(mean, scales[:, None] * covariance * scales)

    def turned_from(self, before: "Gaussian", origin: Array) -> "Gaussian":
        """Turn the covariance to follow an update, as seen from a sensor at `origin`.

        One sensor cannot tell a state from a multiple of it, twice as far and twice as fast. That
        direction changes with the mean; were the covariance to lag, the next update would seem to
        measure it, which is how bearings-only filters become confidently wrong.
        """
        squared = math.dist(before.mean[:3].tolist(), origin.tolist()) ** 2
        if squared < 1e-6 or self.spread < 1e-3 * squared:
            return self
        old, new = before.mean[:6].tolist(), self.mean[:6].tolist()
        for axis, place in enumerate(origin.tolist()):
            old[axis] -= place
            new[axis] -= place
        x, y, z = old[0] / squared, old[1] / squared, old[2] / squared
        growth = new[0] * x + new[1] * y + new[2] * z
        if growth < 0.2:
            return self
        lags = [now / growth - then for now, then in zip(new, old, strict=True)]
        turn = _identity(len(self.mean)).copy()
        turn[:6, :3] += [(lag * x, lag * y, lag * z) for lag in lags]
        return Gaussian(self.mean, turn.dot(self.covariance).dot(turn.T))

    def confined(self, space: Space, origin: Array) -> "Gaussian":
        """Keep the state within the bounds, no wider than they are, and off its sensor."""
        mean, covariance = self.mean, self.covariance
        for axis, (low, high) in enumerate(space.limits):
            place, variance = mean.item(axis), covariance.item(axis, axis)
            if variance > space.variances[axis]:
                gain, share = covariance[axis] / variance, 1 - space.variances[axis] / variance
                mean = mean + gain * (share * ((low + high) / 2 - place))
                covariance = covariance - share * variance * gain[:, None] * gain
                place, variance = mean.item(axis), space.variances[axis]
            if not low <= place <= high:
                mean = mean + covariance[axis] * ((min(max(place, low), high) - place) / variance)
        distance = math.dist(mean[:3].tolist(), origin.tolist())
        if 0 < distance < NEAREST:
            mean = np.concatenate([origin + (mean[:3] - origin) * (NEAREST / distance), mean[3:]])
        return self if mean is self.mean else Gaussian(mean, covariance)


@dataclass(slots=True, eq=False)
class View:
    """A position (3,) that is linear in a `state`: its `covariance`, and its `links` (n, 3)."""

    state: Gaussian
    position: Array
    links: Array
    covariance: Array

    def belief(self, about: Vector | None = None) -> Belief:
        about = self.state.mean[:3].tolist() if about is None else about
        return Belief(self.position.tolist(), self.covariance.tolist(), about)

    def updated(self, belief: Belief) -> Gaussian:
        """Return the whole state, given what has been learnt about this position."""
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = self.covariance.tolist()
        gain = self.links.dot(symmetric_inverse((xx, xy, xz, yy, yz, zz), (0.0, 0.0, 0.0)))
        change = gain.dot(belief.covariance - self.covariance).dot(gain.T)
        mean = self.state.mean + gain.dot(belief.mean - self.position)
        return Gaussian(mean, self.state.covariance + change)


class Motion:
    """Velocity that fades, driven by an acceleration noise that adapts to the source.

    Corrections of velocity that keep one sign mean that the noise is too small, and corrections
    that are smaller than the filter expects mean that it is too large.
    """

    def __init__(
        self, parameters: LocaliserParameters, distance: float, boost: float = 1.0
    ) -> None:
        self._memory = parameters.error_memory
        self._scale = max(1.0, distance / _INDOORS)
        horizontal, vertical = parameters.horizontal_agility, parameters.vertical_agility
        free = 1 - self._scale**-2
        vertical = max(vertical, free * horizontal)
        self._usual = [agility * self._scale**2 for agility in (horizontal, horizontal, vertical)]
        self._speeds = [max(speed, free) * self._scale * boost for speed in _FIRST_SPEEDS]
        self._factors = [boost**2] * 3
        self._trends, self._expected = [0.0] * 3, [0.0] * 3

    def start(self, position: Array, covariance: Array) -> Gaussian:
        lasting = (q * time / 2 for q, time in zip(self._usual, _PERSISTENCE, strict=True))
        variances = [max(speed**2, v) for speed, v in zip(self._speeds, lasting, strict=True)]
        spread = np.diag([0.0, 0.0, 0.0, *variances])
        spread[:3, :3] = covariance
        return Gaussian(np.concatenate([position, np.zeros(3)]), spread)

    def predict(self, state: Gaussian, elapsed: float, lost: bool = False) -> Gaussian:
        """Return the state `elapsed` seconds later. A `lost` source is taken to slow down."""
        size, kept = len(state.mean), math.exp(-elapsed / self._memory)
        identity = _identity(size)
        transition, noise = kept * identity, (1 - kept * kept) * identity
        for axis, time in enumerate(_PERSISTENCE):
            time = min(time, 0.7) * self._scale if lost else time * self._scale
            agility, faded = self._usual[axis] * self._factors[axis], -math.expm1(-elapsed / time)
            if elapsed < 0.01 * time:
                drift = elapsed**3 / 3
            else:
                drift = time * time * (elapsed - time * faded * (1 + faded / 2))
            speed = axis + 3
            transition[axis, axis], transition[speed, speed] = 1.0, 1 - faded
            transition[axis, speed] = time * faded
            noise[axis, axis] = agility * drift + 1e-12
            noise[axis, speed] = noise[speed, axis] = agility * (time * faded) ** 2 / 2
            noise[speed, speed] = agility * time * faded * (1 - faded / 2)
        covariance = transition.dot(state.covariance).dot(transition.T) + noise
        return Gaussian(transition.dot(state.mean), 0.5 * (covariance + covariance.T))

    def jolted(self, state: Gaussian) -> Gaussian:
        """Allow for a sudden change of velocity a moment ago, as when someone sits down."""
        floors = (_JOLT * self._scale) ** 2 / 10
        self._factors = [
            max(f, floors / q) for f, q in zip(self._factors, self._usual, strict=True)
        ]
        return state.kicked(_JOLT * self._scale, _JOLT_AGE, _IDENTITY)

    def unwatched(self, state: Gaussian) -> Gaussian:
        """Allow for a turn or a stop during a gap in the measurements."""
        return state.kicked(_JOLT * self._scale, 2 * _JOLT_AGE, np.diag([1.0, 1.0, 0.0]))

    def adapt(self, before: Gaussian, after: Gaussian, elapsed: float) -> None:
        """Learn from one step's update, made `elapsed` seconds after the last."""
        steps = (after.mean[3:6] - before.mean[3:6]).tolist()
        gains = (before.covariance.diagonal()[3:6] - after.covariance.diagonal()[3:6]).tolist()
        kept, changes = math.exp(-elapsed / _TREND_TIME), []
        for axis, (step, gain) in enumerate(zip(steps, gains, strict=True)):
            self._trends[axis] = kept * self._trends[axis] + step
            self._expected[axis] = kept * kept * self._expected[axis] + max(gain, 0.0)
            surprise = self._trends[axis] ** 2 / (self._expected[axis] + 1e-12)
            # Only the time for which this axis was really observed counts.
            observed = min(elapsed, 0.1, max(gain, 0.0) / (self._usual[axis] * self._factors[axis]))
            changes.append(_ADAPTATION * observed * min(surprise - _USUAL_SURPRISE, 10.0))
        level = (changes[0] + changes[1]) / 2
        low, high = _AGILITY_RANGE
        self._factors = [
            min(max(factor * math.exp(change), low), high)
            for factor, change in zip(self._factors, (level, level, changes[2]), strict=True)
        ]
