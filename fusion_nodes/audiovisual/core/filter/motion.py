"""How sources move: interacting multiple models (Blom and Bar-Shalom, 1988).

In each mode the velocity fades, driven by white acceleration.
"""

import math

import numpy as np

from fusion_nodes.audiovisual.core.filter.modes import Modes
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.audiovisual.core.space import NEAREST, Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.kalman import Gaussians

_MODES = np.array(
    [
        # Share; seconds that velocity lasts, level and vertical; acceleration noise, level and
        # vertical, in the parameters' agilities; a new source's speed in m/s, level and vertical.
        [0.25, 0.2, 0.2, 0.1, 1.0, 0.03, 0.02],  # Sits or stands.
        [0.10, 60.0, 20.0, 0.04, 0.2, 0.7, 0.1],  # Glides.
        [0.15, 30.0, 4.0, 0.15, 1.2, 0.7, 0.1],  # Moves steadily.
        [0.45, 8.0, 0.1, 1.0, 8.0, 1.0, 0.1],  # Walks, with a head that bobs.
        [0.048, 1.0, 0.7, 4.0, 100.0, 0.5, 0.4],  # Sits down, stands up, bends or swerves.
        [0.002, 4.0, 4.0, 300.0, 5000.0, 4.0, 3.0],  # Runs, is swung, or flies.
    ]
)
SHARES = _MODES[:, 0]
_STAYING = np.eye(len(SHARES))
_MODE_TIME = 8.0
"""Seconds after which the mode is drawn anew."""
_INDOORS, _FLYING = 10.0, [2, 4, 5]
"""With no bounds and ranges over so many metres, these modes are faster, and free to climb."""
_SEAT_DRIFT = 0.002
"""m²/s, by which somebody who keeps their seat shifts in it."""
WIDE_OPEN = 0.4
"""A range with this relative standard deviation is hardly more than a guess."""
_GUESS_TIME = 0.3
"""Seconds in which such a range returns to the prior's."""
_AXES = np.arange(3)


def switched(steps: Modes, elapsed: float) -> Modes:
    """Mix the modes, which are steps in a chart, as they switch within `elapsed` seconds."""
    stays, (count, modes, size) = math.exp(-(elapsed + 1e-6) / _MODE_TIME), steps.means.shape
    joint = (stays * _STAYING + (1 - stays) * SHARES[:, None]) * steps.shares[:, None]
    shares = joint.sum(axis=2)
    weights = joint / shares[..., None]
    squares = steps.covariances + steps.means[..., None] * steps.means[..., None, :]
    means, squares = weights @ steps.means, weights @ squares.reshape(count, modes, size * size)
    spreads = squares.reshape(steps.covariances.shape) - means[..., None] * means[..., None, :]
    return Modes(shares, means, 0.5 * (spreads + kalman.transposed(spreads)))


class Motion:
    def __init__(self, parameters: LocaliserParameters, memories: Array, space: Space) -> None:
        self._memories, self.size = memories, 6 + len(memories)
        agilities = [parameters.horizontal_agility] * 2 + [parameters.vertical_agility]
        self._times, self._noises = _MODES[:, [1, 1, 2]], _MODES[:, [3, 3, 4]] * agilities
        self._speeds = _MODES[:, [5, 5, 6]]
        if space.bounds is None and (scale := space.usual_range / _INDOORS) > 1:
            self._times[_FLYING, 2] = self._times[_FLYING, 0]
            self._noises[_FLYING] = self._noises[_FLYING, :1] * scale**2
            self._speeds[_FLYING] = self._speeds[_FLYING, :1] * scale
        self._models: dict[float, tuple[Array, Array]] = {}

    def start(self, means: Array, covariances: Array) -> Modes:
        """Return the modes of new sources, whose velocity is not known yet."""
        spreads = np.repeat(covariances[:, None], len(SHARES), axis=1)
        spreads[:, :, 3 + _AXES, 3 + _AXES] = self._speeds**2
        shares = np.repeat(SHARES[None], len(means), axis=0)
        return Modes(shares, np.repeat(means[:, None], len(SHARES), axis=1), spreads)

    def predict(self, states: Modes, elapsed: float, seated: list[bool]) -> Modes:
        """Return each mode's state `elapsed` seconds later.

        Those who are `seated` stay. One who left unnoticed could not be told from a newcomer.
        """
        transitions, noises = self._model(elapsed)
        if any(seated):
            modes = np.where(np.array(seated)[:, None], len(SHARES), np.arange(len(SHARES)))
            return Modes(
                states.shares, *kalman.predict(*states[1:], transitions[modes], noises[modes])
            )
        return Modes(states.shares, *kalman.predict(*states[1:], transitions[:-1], noises[:-1]))

    def _model(self, elapsed: float) -> tuple[Array, Array]:
        """Return the transition and the noise of each mode, and then of keeping one's seat."""
        if elapsed in self._models:
            return self._models[elapsed]
        times, faded = self._times, -np.expm1(-elapsed / self._times)
        exact = times**2 * (elapsed - times * faded * (1 + faded / 2))
        drift = np.where(elapsed < 0.01 * times, elapsed**3 / 3, exact)
        kept, rest = np.exp(-elapsed / self._memories), np.arange(6, self.size)
        transitions, noises = np.zeros((2, len(SHARES), self.size, self.size))
        place, speed = _AXES, 3 + _AXES
        transitions[:, place, place], transitions[:, place, speed] = 1.0, times * faded
        transitions[:, speed, speed], transitions[:, rest, rest] = 1 - faded, kept
        noises[:, place, place] = self._noises * drift + 1e-12
        noises[:, place, speed] = noises[:, speed, place] = self._noises * (times * faded) ** 2 / 2
        noises[:, speed, speed] = self._noises * times * faded * (1 - faded / 2)
        noises[:, rest, rest] = 1 - kept * kept
        transitions, noises = (np.concatenate([own, own[:1]]) for own in (transitions, noises))
        noises[-1, place, place] += _SEAT_DRIFT * elapsed
        if len(self._models) > 16:
            self._models.clear()
        return self._models.setdefault(elapsed, (transitions, noises))


def confined(states: Modes, origins: Array, space: Space, elapsed: float) -> Modes:
    """Keep states no vaguer than the prior, off their sensors, and within the bounds.

    Bounds yield to a source that is measured to be well beyond them.
    """
    shares, means, covariances = states
    offsets = means[..., :3] - origins[:, None]
    ranges = np.sqrt((offsets * offsets).sum(axis=2)) + 1e-9
    variances = covariances[..., _AXES, _AXES]
    if (variances.sum(axis=2) > (WIDE_OPEN * ranges) ** 2).any():
        rays = offsets / ranges[..., None]
        usual = space.ranges(np.repeat(origins, len(SHARES), axis=0), rays.reshape(-1, 3))[0]
        scales = usual.reshape(ranges.shape) / ranges
        means, covariances = _reopened(means, covariances, offsets, scales, elapsed)
    if space.bounds is not None:
        low, high = space.bounds.low, space.bounds.high
        # Along the floor a Gaussian in inverse range must be wider than the room to cover it.
        limits = space.widths**2 * [1.0, 1.0, 1 / 12]
        beyond = (means[..., :3] < low) | (means[..., :3] > high) | (variances > limits)
        for axis in np.flatnonzero(beyond.any(axis=(0, 1))):
            links, variance = covariances[..., axis], covariances[..., axis, axis]
            share = np.maximum(1 - limits[axis] / variance, 0)
            place = means[..., axis] + share * ((low + high)[axis] / 2 - means[..., axis])
            excess = place - np.clip(place, low[axis], high[axis])
            place = place - excess * (excess**2 < 9 * variance)
            means = means + links * ((place - means[..., axis]) / variance)[..., None]
            lost = (share / variance)[..., None, None] * links[..., None] * links[..., None, :]
            covariances = covariances - lost
    if (ranges < NEAREST).any():
        means = means.copy()
        means[..., :3] += offsets * np.maximum(NEAREST / ranges - 1, 0)[..., None]
    return Modes(shares, means, covariances)


def _reopened(
    means: Array, covariances: Array, offsets: Array, scales: Array, elapsed: float
) -> Gaussians:
    """Draw an open range towards `scales` times itself, keeping the bearing and its rate.

    Left alone it would wander, even up to the sensor, on what linearisation makes of noise.
    """
    outwards = offsets / ((offsets * offsets).sum(axis=2, keepdims=True) + 1e-12)
    links = kalman.applied(covariances[..., :3], outwards)
    openness = np.maximum((links[..., :3] * outwards).sum(axis=2), 1e-12)
    pull = -np.expm1(-elapsed / _GUESS_TIME) * np.clip(openness / WIDE_OPEN**2 - 1, 0, 1)
    surplus = np.maximum(openness - 1, 0) / openness**2
    covariances = covariances - surplus[..., None, None] * links[..., None] * links[..., None, :]
    moving = np.arange(means.shape[2]) < 6
    farther = np.concatenate([offsets, means[..., 3:]], axis=2) * moving
    forgotten = pull * np.maximum(1 - openness, 0) / 2
    covariances += forgotten[..., None, None] * farther[..., None] * farther[..., None, :]
    growth = (scales**pull - 1)[..., None]
    stretch = 1 + growth * moving
    return Gaussians(
        means + growth * farther, stretch[..., None] * covariances * stretch[..., None, :]
    )
