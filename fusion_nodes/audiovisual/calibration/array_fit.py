"""Fit the poses and common clock of arrays, and the speed of sound, to delays, some echoes."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.calibration.bundle import POSE, with_persistent_errors
from fusion_nodes.audiovisual.calibration.multistart import spread_sample
from fusion_nodes.audiovisual.calibration.results import SensorFit
from fusion_nodes.audiovisual.calibration.walker import Path
from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.sensors.rig import MicrophoneArray, Rig
from fusion_nodes.streams.stamps import seconds

_MOST_DELAYS = 100_000
_STEPS = 40
_LEAST_SD = 1e-7
_SPEED_SD = 0.02
"""The share by which the speed of sound may differ from the rig's: that of 12 °C in air."""
_MAX_SCATTER = 0.15
"""The largest standard deviation of the inlier delays, as a share of the longest possible."""


@dataclass(frozen=True, eq=False)
class DelaySamples:
    """Delays and their variances (n,) at `times`, between microphones indexed into `names`."""

    names: tuple[str, ...]
    times: Array
    first: IntArray
    second: IntArray
    delays: Array
    variances: Array

    @classmethod
    def gather(cls, rig: Rig, windows: Iterable[tuple[int, Delays]], origin: int) -> "DelaySamples":
        """Take each pair's first delay in every window, leaving out steady sounds."""
        index = {name: place for place, name in enumerate(rig.microphones)}
        parts = [np.empty((0, 5))]
        for stamp, delays in windows:
            best = {pair: row for row, pair in reversed(list(enumerate(delays.pairs)))}
            rows = [
                (seconds(stamp - origin), index[a], index[b], delays.delays[i], delays.variances[i])
                for (a, b), i in best.items()
                if a in index and b in index and a != b and not delays.steady
            ]
            parts.append(np.reshape(rows, (-1, 5)))
        table = np.concatenate(parts)
        table = table[(np.abs(table[:, 3]) < 10) & (table[:, 4] > 0) & (table[:, 4] < 1)]
        table = table[np.lexsort(table.T[::-1])]
        table = table[spread_sample(len(table), _MOST_DELAYS, np.random.default_rng(len(table)))]
        times, first, second, values, variances = table.T
        return cls(tuple(index), times, first.astype(int), second.astype(int), values, variances)

    def select(self, rows: IntArray) -> "DelaySamples":
        columns = self.times, self.first, self.second, self.delays, self.variances
        return DelaySamples(self.names, *(column[rows] for column in columns))

    def among(self, names: Sequence[str]) -> "DelaySamples":
        """Return the delays between these microphones, indexed into them."""
        places = np.array([names.index(name) if name in names else -1 for name in self.names])
        first, second = places[self.first], places[self.second]
        renamed = DelaySamples(tuple(names), self.times, first, second, self.delays, self.variances)
        return renamed.select(np.flatnonzero((first >= 0) & (second >= 0)))


@dataclass(frozen=True, eq=False)
class ArrayFit:
    """Fitted arrays. `evidence` is the log likelihood over that of random delays."""

    arrays: dict[str, MicrophoneArray]
    fits: dict[str, SensorFit]
    evidence: float
    matches: bool
    speed_of_sound: float
    speed_sd: float


def fit_arrays(rig: Rig, path: Path, heard: DelaySamples) -> ArrayFit:
    """Refine all of the rig's arrays, on one clock, by expectation-maximisation (EM).

    A delay is either Gaussian about its prediction, or anywhere within its pair's limits. The
    share of the first kind, and their real scatter, are estimated along with the poses.
    """
    model = _Model(rig, path, heard.among(list(rig.microphones)))
    for _ in range(_STEPS):
        errors, slopes, weights = model.expect()
        inverse = model.inverse(slopes, weights)
        move = -inverse @ (slopes.T @ (weights * errors) + model.prior_pull())
        model.move(move / max(1.0, np.abs(move).max() / 0.3))
        if (move**2 < 1e-3 * np.diag(inverse)).all() and model.settled:
            break
    errors, slopes, weights = model.expect()
    # Louis's correction: not knowing which delays are echoes costs information.
    missing_information = (1 - model.chances) * (errors / model.deviations) ** 2
    inverse = model.inverse(slopes, weights)
    inverse /= max(1 - float(weights @ missing_information) / (float(weights.sum()) + 1e-300), 0.1)
    covariance = with_persistent_errors(inverse, inverse, slopes * (weights * errors)[:, None])
    # The rig's speed is as likely right as not, and both fits are averaged (Savage and Dickey).
    change, spread = model.speed_change, math.sqrt(abs(covariance[-2, -2])) + 1e-12
    odds = _SPEED_SD / spread * math.exp(-((change / spread) ** 2) / 2)
    model.move(-change * odds / (1 + odds) * inverse[-2] / inverse[-2, -2])
    return model.result(errors, np.sqrt(np.abs(np.diag(covariance))))


class _Model:
    """The unknowns: each array's shift and turn about its centre, the log speed, the offset."""

    def __init__(self, rig: Rig, path: Path, heard: DelaySamples) -> None:
        self._rig, self._path, self._heard = rig, path, heard
        sizes = [len(array.names) for array in rig.arrays.values()]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._positions = np.array(list(rig.microphones.values()))
        self._offset = float(np.median([array.time_offset for array in rig.arrays.values()]))
        spacings = self._positions[heard.first] - self._positions[heard.second]
        self._limits = np.linalg.norm(spacings, axis=1) / rig.speed_of_sound + _LEAST_SD
        self._speed = rig.speed_of_sound
        self._scale: float | None = None
        self._share = 0.5
        self.settled = False

    def _centres(self) -> Array:
        return np.stack(
            [self._positions[self._owners == i].mean(0) for i in np.unique(self._owners)]
        )

    def _linearised(self) -> tuple[Array, Array, Array]:
        """Return errors (n,) and their slopes (n, unknowns), and the variance due to the path."""
        heard, speed, times = self._heard, self._speed, self._heard.times + self._offset
        sources, centres = self._path.at(times), self._centres()
        rows = np.arange(len(times))
        errors, by_source = -heard.delays, np.zeros_like(sources)
        by_pose = np.zeros((len(times), len(centres), POSE))
        for microphones, sign in ((heard.first, 1.0), (heard.second, -1.0)):
            places, owners = self._positions[microphones], self._owners[microphones]
            distances = np.linalg.norm(sources - places, axis=1)
            towards = sign * (sources - places) / (speed * distances[:, None] + 1e-12)
            errors = errors + sign * distances / speed
            by_source += towards
            by_pose[rows, owners] -= np.hstack(
                [towards, np.cross(places - centres[owners], towards)]
            )
        by_offset = (by_source * self._path.velocity_at(times)).sum(axis=1)
        blur = (by_source**2).sum(axis=1) * np.interp(times, self._path.times, self._path.variances)
        slopes = [by_pose.reshape(len(times), -1), -(errors + heard.delays), by_offset]
        return errors, np.column_stack(slopes), blur

    def expect(self) -> tuple[Array, Array, Array]:
        """Return errors, slopes and weights, and update the mixture."""
        errors, slopes, blur = self._linearised()
        covered = self._path.covers(self._heard.times + self._offset)
        stated = np.sqrt(self._heard.variances + blur)
        if self._scale is None:
            self._scale = 2 * float(np.quantile(np.abs(errors / stated), 0.35))
        before = self._scale
        for _ in range(3):
            self.deviations = np.maximum(self._scale * stated, _LEAST_SD)
            bell = np.exp(-((errors / self.deviations) ** 2) / 2) / math.sqrt(math.tau)
            odds = covered * self._share * bell * 2 * self._limits / self.deviations
            self.chances = odds / (odds + 1 - self._share)
            self._evidence = float(np.log(odds + 1 - self._share)[covered].sum())
            total = float(self.chances.sum()) + 1e-9
            self._share = min(max(total / max(int(covered.sum()), 1), 0.01), 0.999)
            self._scale = math.sqrt(float(self.chances @ (errors / stated) ** 2) / total)
        self.settled = abs(self._scale - before) < 0.01 * before
        return errors, slopes, self.chances / self.deviations**2

    @property
    def speed_change(self) -> float:
        return math.log(self._speed / self._rig.speed_of_sound)

    def prior_pull(self) -> Array:
        pull = np.zeros(POSE * len(self._rig.arrays) + 2)
        pull[-2] = self.speed_change / _SPEED_SD**2
        return pull

    def inverse(self, slopes: Array, weights: Array) -> Array:
        """Return the inverse of the information, which holds any turn that moves no microphone."""
        information = slopes.T * weights @ slopes
        information[-2, -2] += _SPEED_SD**-2
        for index, centre in enumerate(self._centres()):
            spreads, axes = np.linalg.svd(self._positions[self._owners == index] - centre)[1:]
            if spreads[1] < 0.01 * spreads[0]:
                turn = slice(POSE * index + 3, POSE * (index + 1))
                information[turn, turn] += 1e8 * np.outer(axes[0], axes[0])
        floor = 1e-2 + 1e-13 * np.trace(information)
        return np.linalg.inv(information + floor * np.eye(len(information)))

    def move(self, move: Array) -> None:
        poses, centres = move[:-2].reshape(-1, POSE)[self._owners], self._centres()[self._owners]
        turned = np.einsum("nij,nj->ni", exp_rotation(poses[:, 3:]), self._positions - centres)
        self._positions = centres + turned + poses[:, :3]
        self._speed *= math.exp(move[-2])
        self._offset += float(move[-1])

    def result(self, errors: Array, deviations: Array) -> ArrayFit:
        arrays, fits, heard = {}, {}, self._heard
        for index, (name, array) in enumerate(self._rig.arrays.items()):
            positions = self._positions[self._owners == index]
            arrays[name] = dataclasses.replace(array, positions=positions, time_offset=self._offset)
            own = (self._owners[heard.first] == index) | (self._owners[heard.second] == index)
            used, pose = own & (self.chances > 0.5), deviations[POSE * index :][:POSE]
            residual = math.sqrt(float((errors[used] ** 2).sum()) / max(int(used.sum()), 1))
            counts = int(used.sum()), int(own.sum())
            fits[name] = SensorFit(pose[:3], pose[3:], residual, *counts, float(deviations[-1]))
        narrow = np.median(self.deviations / self._limits) < _MAX_SCATTER
        matches = bool(narrow and self._share > 0.1 and self._evidence > 50)
        return ArrayFit(
            arrays, fits, self._evidence, matches, self._speed, self._speed * deviations[-2]
        )
