"""Fit sources to their raw measurements: a robust iterated Kalman update, in inverse range.

Each measurement is real with its stated error, real with a wider one, or false. Gauss-Newton
steps are weighted by which it seems to be, and so maximise the mixture's likelihood.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter.modes import Chart
from fusion_nodes.audiovisual.core.observations import Scan
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking import inverse_range
from fusion_nodes.tracking.kalman import applied, transposed

TAIL_SHARE, TAIL_VARIANCE = 0.05, 16.0
"""This share of real measurements errs with this multiple of its stated variance."""

_LINEAR = 0.05
"""Standard deviations by which a linear model of the measurements may be off."""
_CONVERGED = 0.5
"""The squared change of the weighted errors, in standard deviations, that calls for no step."""
_MAX_TURN = 0.5
"""Radians in one step."""
_FEW_ROWS = 8
"""More measured values are first reduced to as many as they depend on."""
_SIZE_ODDS = 30.0
"""How much likelier a face's box is to fit exactly than to be of any size at all."""

_identity = functools.cache(np.eye)


class Priors(NamedTuple):
    """Gaussians (k, n) over the steps of a chart."""

    chart: Chart
    steps: Array
    covariances: Array

    def select(self, rows: Sequence[int] | IntArray) -> "Priors":
        return Priors(self.chart.select(rows), *(values.take(rows, axis=0) for values in self[1:]))

    def joined(self, other: "Priors") -> "Priors":
        both = map(np.concatenate, zip(self[1:], other[1:], strict=True))
        return Priors(self.chart.joined(other.chart), *both)


class Fits(NamedTuple):
    """Each source's log likelihood ratio, against all its measurements being false.

    For a step d (n,) it is `constant − |values − rows d|² / 2`. `real` (k, slots) is the chance
    that each member is this source's, and `strained` that it is, but with more than its stated
    error. `gains` are the slots' log odds.
    """

    constant: Array
    rows: Array
    values: Array
    real: Array
    strained: Array
    gains: Array


def posteriors(
    rows: Array, values: Array, steps: Array, covariances: Array
) -> tuple[Array, Array, Array]:
    """Update Gaussians by `Fits`; return them, and their log likelihoods less `constant`."""
    links, innovations = rows @ covariances, values - applied(rows, steps)
    spreads = links @ transposed(rows) + _identity(values.shape[-1])
    gains = transposed(np.linalg.solve(spreads, links))
    changes = applied(gains, innovations)
    squares = (innovations * (innovations - applied(rows, changes))).sum(axis=-1)
    likelihoods = -0.5 * (squares + np.linalg.slogdet(spreads)[1])
    return steps + changes, covariances - gains @ links, likelihoods


def fit(
    scan: Scan,
    priors: Priors,
    members: IntArray,
    detection: Array,
    starts: Array,
    blurs: Array,
    most_steps: int,
) -> Fits:
    """Fit k sources to their `members` (k, slots), given the chance of `detection` in each slot.

    `starts` (k, 3) may be off by the covariances `blurs`, which keep a rough start from rejecting
    every measurement. With no steps, this is the extended Kalman update from there.
    """
    (centres, outwards, origins), (count, size) = priors.chart, priors.steps.shape
    sensed = _sensed(scan.nuisance_count(size - 6))
    centres, expected = centres.take(sensed, 1), priors.steps.take(sensed, 1)
    odds, missed = (members >= 0) * scan.odds[members] * np.maximum(detection, 0.02), 1 - detection

    def linearised(steps: Array) -> tuple[Array, Array, Array]:
        """Return the errors (k, r), their gradients by the steps, and those by the state."""
        offsets, slopes = inverse_range.to_offsets(steps[:, :3], outwards)
        states = centres + np.concatenate([offsets, steps[:, 3:]], axis=1)
        errors, gradients = scan.linearise(states, members)
        gradients = gradients.reshape(count, -1, len(sensed))
        jacobians = np.concatenate([gradients[..., :3] @ slopes, gradients[..., 3:]], axis=2)
        return errors.reshape(count, -1), jacobians, gradients

    steps = expected.copy()
    steps[:, :3] = inverse_range.to_steps(starts - centres[:, :3], outwards)
    errors, jacobians, gradients = linearised(steps)
    blurred = np.concatenate([gradients[..., :3] @ blurs, gradients[..., 3:]], axis=2)
    squares = errors * errors / (1 + (blurred * gradients).sum(axis=2))
    weights, totals, tails = _weigh(scan, squares, odds, missed)
    for attempt in range(most_steps):
        spreads = priors.covariances.take(sensed, 1).take(sensed, 2)
        weighted = spreads @ (transposed(jacobians) * weights[:, None])
        pull = (expected - steps)[..., None] - weighted @ errors[..., None]
        change = np.linalg.solve(_identity(len(sensed)) + weighted @ jacobians, pull)[..., 0]
        turns = np.square(change[:, :3]).sum(axis=1) / np.square(centres[:, :3] - origins).sum(1)
        shifts = applied(jacobians, change)
        # A linear model errs by the errors' shift times the angle through which it is carried.
        if is_bent := ((1 + shifts * shifts * weights) * turns[:, None]).max() > _LINEAR**2:
            shares = np.fmin(_MAX_TURN / np.sqrt(turns), 1 if attempt < 4 else 0.5)
            steps += change * shares[:, None]
            errors, jacobians, _ = linearised(steps)
        else:
            steps, errors = steps + change, errors + shifts
        squares, before = errors * errors, weights
        weights, totals, tails = _weigh(scan, squares, odds, missed)
        if not is_bent and ((weights - before) ** 2 * squares).sum(axis=1).max() < _CONVERGED:
            break

    gains, real = np.log(totals), 1 - missed / totals
    if squares.shape[1] > scan.shared_rows * members.shape[1]:
        sizes = squares[:, scan.shared_rows :: scan.shared_rows + 1]
        gains += real * np.log((1 + _SIZE_ODDS * np.exp(-0.5 * sizes)) / 2) * (sizes != 0)
    # The mixture's log likelihood is bounded by its tangent at these squares.
    constant = gains.sum(axis=1) + 0.5 * (weights * squares).sum(axis=1)
    values = jacobians @ steps[..., None] - errors[..., None]
    system = np.concatenate([jacobians, values], axis=2) * np.sqrt(weights)[..., None]
    if system.shape[1] > max(len(sensed), _FEW_ROWS):
        system = _triangular(system)
        constant, system = constant - 0.5 * system[:, -1, -1] ** 2, system[:, :-1]
    rows = system[..., :-1] @ _identity(size).take(sensed, 0)
    return Fits(constant, rows, system[..., -1], real, tails / totals, gains)


@functools.cache
def _sensed(nuisances: int) -> IntArray:
    """Return the places in a state of what a scan depends on: position, then nuisance values."""
    return np.array([0, 1, 2, *range(6, 6 + nuisances)])


def _triangular(system: Array) -> Array:
    """Return the R of a stack's QR decompositions: fewer rows, with the same least squares."""
    squares, identity = transposed(system) @ system, _identity(system.shape[2])
    return transposed(np.linalg.cholesky(squares + (squares + 1) * (1e-12 * identity)))


def mixture(squares: Array, rows: int) -> tuple[Array, Array]:
    """Return the densities of squared errors, stated and wider, over that of a perfect fit."""
    tail = TAIL_SHARE / TAIL_VARIANCE ** (rows / 2) * np.exp(squares * (-0.5 / TAIL_VARIANCE))
    return (1 - TAIL_SHARE) * np.exp(-0.5 * squares), tail


def _weigh(scan: Scan, squares: Array, odds: Array, missed: Array) -> tuple[Array, Array, Array]:
    """Return each row's weight; and each slot's odds, in all and of a strained measurement."""
    rows, each = scan.shared_rows, squares.shape[1] // odds.shape[1]
    core, tail = mixture(squares if rows == 1 else squares[:, ::each] + squares[:, 1::each], rows)
    # Blur lowers the odds, but a start is no evidence: it must not weaken the step too.
    core, tail = odds * core, odds * tail
    totals = missed + core + tail
    weights = ((core + tail / TAIL_VARIANCE) / totals).repeat(each, axis=1)
    if each > rows:
        sized = _SIZE_ODDS * np.exp(-0.5 * squares[:, rows::each])
        weights[:, rows::each] = (1 - missed / totals) * sized / (1 + sized)
    return weights, totals, tail
