"""A robust bundle adjustment of the sensors' errors (Triggs and others, 2000).

Each sensor has seven states: a shift and a turn about its own centre, along the rig's axes, and
what to add to its stamps. The sources' places are eliminated. A reading is right, with its
sensor's noise, or a wrong match; that noise and the share of right ones are fitted by EM.
"""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from fusion_nodes.audiovisual.core.registration.readings import runs
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.tracking.registration import Evidence

T = TypeVar("T")
Work = Generator[None, None, T]
"""A long computation that pauses after each short part, so that no one step has to do it all."""

STATES = 7
SHIFT, TURN, TIME = slice(0, 3), slice(3, 6), 6

WORST_CAMERA, WORST_ARRAY = 0.04, 0.12
"""Radians of scatter, beyond what is stated, from which a sensor is of no use."""

_ROUNDS = 8
_ONSETS = np.array([0, 0.2, 0.4, 0.6, 0.8])
"""The shares of the points after which a fault may have begun."""
_LASTING = 0.36
"""The share of a reading's variance that is the same all through one cell."""
_LONGEST_STEP, _DAMPING = 0.5, 0.01
"""Of a source's place, as a share of its range; and the chi-square that such a step costs."""


class Adjustment(NamedTuple):
    """The readings' log likelihood is `constant + vector · x − x · information · x / 2`."""

    evidence: Evidence
    constant: float
    variances: Array
    """The factor on each sensor's stated variance, and how many readings that rests on."""
    worth: Array
    right: Array
    """The probability that each reading is a right match."""
    squares: Array
    """Each reading's chi-square for one degree of freedom, by its stated variance."""
    places: Array
    place_slopes: Array
    """Each reading's source is best at `places + place_slopes @ x`."""
    onsets: IntArray
    later: Evidence
    """Some stamps (k,), the first of all among them, and the evidence (k, …) from each one on."""

    def log_likelihood(self, prior_sd: Array) -> float:
        """Return the marginal likelihood of the readings under a prior about 0."""
        information, vector = self.evidence
        volume = np.linalg.slogdet(information * np.outer(prior_sd, prior_sd) + np.eye(len(vector)))
        return float(
            self.constant + (vector @ self.evidence.posterior(prior_sd)[0] - volume[1]) / 2
        )


def linearised(readings: Array, states: Array, flipped: BoolArray) -> Array:
    """Return (n, 2, 11): the whitened errors' gradients by place and by states, then the errors.

    `states` are (sensors, 7). The `flipped` sensors are read by the other convention.
    """
    sensors, is_blob = readings["sensor"], readings["is_blob"]
    own, variant = states[sensors], (np.arange(len(readings)), flipped[sensors].astype(int))
    axes = exp_rotation(states[:, TURN])[sensors] @ readings["axes"]
    offsets = readings["place"] - readings["origin"] - own[:, SHIFT]
    lags = (readings["age"] + own[:, TIME])[:, None]
    velocities = readings["velocity"] + lags * readings["acceleration"]
    offsets += lags * (readings["velocity"] + velocities) / 2
    local = np.einsum("ni,nij->nj", offsets, axes)
    values, slopes = np.zeros((len(readings), 2)), np.zeros((len(readings), 2, 3))

    depths = np.maximum(local[is_blob, 2:], 1e-2)
    values[is_blob] = local[is_blob, :2] / depths
    slopes[is_blob] = (np.eye(2, 3) - values[is_blob, :, None] * (0, 0, 1)) / depths[:, None]
    arms = local[~is_blob, None] - readings["ends"][~is_blob]
    lengths = np.sqrt((arms * arms).sum(axis=2, keepdims=True)) + 1e-12
    values[~is_blob, 0] = lengths[:, 0, 0] - lengths[:, 1, 0]
    slopes[~is_blob, 0] = arms[:, 0] / lengths[:, 0] - arms[:, 1] / lengths[:, 1]

    whitening = readings["whitening"][variant]
    by_place = whitening @ slopes @ axes.swapaxes(1, 2)
    by_turn, by_time = np.cross(by_place, offsets[:, None]), by_place @ velocities[..., None]
    errors = whitening @ (values - readings["value"][variant])[..., None]
    return np.concatenate([by_place, -by_place, by_turn, by_time, errors], axis=2)


def adjust(readings: Array, states: Array, flipped: BoolArray, prior_sd: Array) -> Work[Adjustment]:
    """Linearise at `states` (sensors, 7), and weigh the readings as a fit under `prior_sd` does.

    They are in order of point and sensor.
    """
    count, sensors, start = len(states), readings["sensor"], states.ravel()
    rows = linearised(readings, states, flipped)
    products = rows.swapaxes(1, 2) @ rows
    yield
    first, points = runs(readings["point"])
    views = runs(points * count + sensors)[0]
    view_points, view_sensors = points[views], sensors[views]
    of_sensor = (view_sensors == np.arange(count)[:, None]).astype(float)
    first_views = np.searchsorted(views, first)
    reach = (
        _LONGEST_STEP * np.linalg.norm(readings["place"] - readings["origin"], axis=1)[first] + 1e-3
    )
    _, cells, crowding = np.unique(readings["cell"][first], return_inverse=True, return_counts=True)
    worth = 1 / (1 + _LASTING * (crowding[cells] - 1))
    lags = readings["age"] + states[sensors, TIME]
    sizes, shares = 1.0 + readings["is_blob"], readings["share"]
    slack = np.einsum("nii->n", products[:, :3, :3]) / sizes * readings["speed_variance"] * lags**2
    slack += readings["slack"]
    wrong = np.log(readings["angle"] / readings["width"])
    counted = shares * worth[points]
    # Each point takes up three of its blobs' values; an echo spoils a delay on its own.
    spare = sizes * np.maximum(1 - 3 / np.bincount(points, sizes)[points], 0.2)
    spare[~readings["is_blob"]] = 1.0

    worst = np.where(readings["is_blob"], WORST_CAMERA, WORST_ARRAY) / readings["angle"]
    limits = 1 + 2 * _quartiles(worst * worst, sensors, count)

    def summed(counts: Array) -> Evidence:
        """Add up the last round's points, each so many times."""
        size, index = start.size + 1, np.arange(start.size).reshape(count, -1)
        reduced = (links * counts[:, None, None]).reshape(-1, size).T @ moves.reshape(-1, size)
        direct = (of_sensor * counts[view_points]) @ blocks[:, 3:10, 3:].reshape(len(views), -1)
        direct, information = direct.reshape(count, STATES, -1), reduced[:-1, :-1]
        information[index[:, :, None], index[:, None]] += direct[:, :, :STATES]
        pull = information @ start - reduced[:-1, -1] - direct[:, :, STATES].ravel()
        return Evidence(information, pull)

    squares, freedom = products[:, 10, 10], sizes
    variances = np.maximum(5 * _quartiles((squares - slack) / sizes, sensors, count), 1.0)
    chances, measured = np.full(count, 0.8), variances
    for attempt in range(_ROUNDS):
        total = variances[sensors] + slack
        as_right = (
            np.log(chances)[sensors] - (squares / total + spare * np.log(math.tau * total)) / 2
        )
        either = np.logaddexp(as_right, np.log(1 - chances)[sensors] + spare * wrong)
        right = np.exp(as_right - either)
        if attempt:
            telling = right * counted * variances[sensors] / total
            evidence_of = np.bincount(sensors, telling * freedom, count)
            ratios = (np.bincount(sensors, telling * squares / total, count) + 1) / (
                evidence_of + 1
            )
            measured, before = variances * ratios, variances
            variances = np.clip(measured, _LASTING, np.maximum(limits, before / 10))
            tested = counted * freedom / sizes
            chances = (np.bincount(sensors, tested * right, count) + 0.8) / (
                np.bincount(sensors, tested, count) + 1
            )
            settled = np.abs(np.log(variances / before)).max() < 0.1
            if attempt > 1 and (settled or attempt == _ROUNDS - 1):
                break
            total = variances[sensors] + slack
        yield
        weights = shares * np.maximum(right, 0.01 / (1 + squares / total)) / total
        blocks = np.add.reduceat(products * weights[:, None, None], views)
        own = np.add.reduceat(blocks[:, :3], first_views)
        spreads = np.linalg.inv(own[:, :, :3] + np.eye(3) * (_DAMPING / reach[:, None, None] ** 2))
        links = np.zeros((len(first), 3, count, STATES))
        links[view_points, :, view_sensors] = blocks[:, :3, 3:10]
        links = np.concatenate([links.reshape(len(first), 3, -1), own[:, :, 10:]], axis=2)
        moves = -spreads @ links
        information, pull = evidence = summed(worth)
        best = evidence.posterior(prior_sd)[0]
        steps = moves @ np.append(best - start, 1.0)
        changes = np.column_stack([steps[points], (best - start).reshape(count, -1)[sensors]])
        errors = np.einsum("nij,nj->ni", rows[:, :, :10], changes) + rows[:, :, 10]
        squares = (errors * errors).sum(axis=1)
        leverage = weights * np.einsum("nij,nij->n", spreads[points], products[:, :3, :3])
        freedom = np.maximum(sizes - leverage, 1e-3)

    yield
    constant = counted @ either - pull @ best + best @ information @ best / 2
    stamps = readings["stamp"][first]
    onsets = stamps[(_ONSETS * len(stamps)).astype(int)]
    later = [evidence, *(summed(worth * (stamps >= onset)) for onset in onsets[1:])]
    moves *= np.minimum(reach / (np.linalg.norm(steps, axis=1) + 1e-12), 1.0)[:, None, None]
    places = readings["place"][first] + moves @ np.append(-start, 1.0)
    return Adjustment(
        evidence,
        float(constant),
        measured,
        evidence_of,
        right,
        squares / freedom,
        places[points],
        moves[points, :, :-1],
        onsets,
        Evidence(*map(np.array, zip(*later, strict=True))),
    )


def _quartiles(values: Array, groups: IntArray, count: int) -> Array:
    """Return each group's lower quartile, or 0 for an empty one."""
    sizes = np.bincount(groups, minlength=count)
    middles = np.minimum(np.cumsum(sizes) - sizes + sizes // 4, len(values) - 1)
    return np.where(sizes > 0, values[np.lexsort((values, groups))][middles], 0.0)
