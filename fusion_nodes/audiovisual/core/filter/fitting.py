"""Fit sources to their raw measurements: a robust iterated Kalman update, in inverse range.

Each measurement is real with its stated error, real with a wider one, or false. Gauss-Newton
steps are weighted by which it seems to be, and so maximise the mixture's likelihood.
"""

import functools
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.observations import Scan
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking import inverse_range
from fusion_nodes.tracking.kalman import applied, transposed

TAIL_SHARE, TAIL_VARIANCE = 0.05, 16.0
"""This share of real measurements errs with this multiple of its stated variance."""

_MAX_STEPS = 8
_CONVERGED = 0.5
"""The squared length of the last step, in standard deviations."""
_MAX_TURN = 0.5
"""Radians in one step."""
_SIZE_ODDS = 30.0
"""How much likelier a face's box is to fit exactly than to be of any size at all."""


class Priors(NamedTuple):
    """States (k, n) with their covariances, the `origins` (k, 3) of their ranges, and the
    gradients `outwards` that fix their coordinates in `inverse_range`.
    """

    means: Array
    covariances: Array
    origins: Array
    outwards: Array


class Fits(NamedTuple):
    """Each source's log likelihood ratio, against all its measurements being false.

    For a step d of the sensed values it is `constant + pull · d − d · information · d / 2`,
    and `evidence` is that of the whole prior. `steps` and `covariances` are the posterior, whose
    position is `points`. `real` (k, slots) is the chance that each member is this source's, and
    `strained` that it is, but with more than its stated error. `gains` are the slots' log odds.
    """

    constant: Array
    pull: Array
    information: Array
    evidence: Array
    steps: Array
    covariances: Array
    points: Array
    real: Array
    strained: Array
    gains: Array

    def select(self, rows: IntArray | slice) -> "Fits":
        return Fits(*(values[rows] for values in self))


def posteriors(
    pull: Array, information: Array, steps: Array, covariances: Array
) -> tuple[Array, Array, Array]:
    """Update Gaussians over steps; return them, and their log likelihoods less `constant`."""
    sensed = _sensed(pull.shape[-1])
    links, before = covariances.take(sensed, -2), steps.take(sensed, -1)
    gain = np.eye(len(sensed)) + links.take(sensed, -1) @ information
    # The rows of the sensed values are solved for, and the rest follow through their links.
    rows = np.linalg.solve(gain, links)
    after = covariances - transposed(links) @ (information @ rows)
    after[..., sensed, :], after[..., sensed] = rows, transposed(rows)
    slopes = pull - applied(information, before)
    changes = applied(transposed(rows), slopes)
    likelihoods = ((pull + slopes) * before + slopes * changes.take(sensed, -1)).sum(axis=-1)
    volumes = np.linalg.slogdet(gain)[1]
    return steps + changes, (after + transposed(after)) / 2, (likelihoods - volumes) / 2


@functools.cache
def _sensed(count: int) -> IntArray:
    """Return the places in a state of what a scan depends on: position, then nuisance values."""
    return np.array([0, 1, 2, *range(6, count + 3)])


def fit(
    scan: Scan, priors: Priors, members: IntArray, detection: Array, starts: Array, blurs: Array
) -> Fits:
    """Fit k sources to their `members` (k, slots), given the chance of `detection` in each slot.

    `starts` (k, 3) may be off by the covariances `blurs`, which keep a rough start from rejecting
    every measurement.
    """
    means, (count, size) = priors.means, priors.means.shape
    outwards, offsets = priors.outwards, means[:, :3] - priors.origins
    longest = _MAX_TURN * np.sqrt((offsets * offsets).sum(axis=1))
    sensed = _sensed(3 + scan.nuisance_count(size - 6))
    nuisance, spreads = (
        means.take(sensed[3:], 1),
        priors.covariances.take(sensed, 1).take(sensed, 2),
    )
    steps, identity, missed = np.zeros((count, len(sensed))), np.eye(len(sensed)), 1 - detection
    steps[:, :3] = inverse_range.to_steps(starts - means[:, :3], outwards)
    odds = np.where(members >= 0, scan.odds[members] * np.maximum(detection, 0.02), 0.0)
    for attempt in range(_MAX_STEPS):
        offsets, slopes = inverse_range.to_offsets(steps[:, :3], outwards)
        errors, by_position, by_nuisance = scan.linearise(
            means[:, :3] + offsets, members, nuisance + steps[:, 3:]
        )
        squares, by_position = errors * errors, by_position.reshape(count, -1, 3)
        by_nuisance = by_nuisance.reshape(count, errors[0].size, nuisance.shape[1])
        if not attempt:
            blurred = ((by_position @ blurs) * by_position).sum(axis=2)
            squares /= (1 + blurred + np.square(by_nuisance).sum(axis=2)).reshape(errors.shape)
        weights, gains, real, strained = _weigh(scan, squares, odds, missed)
        jacobians = np.concatenate([by_position @ slopes, by_nuisance], axis=2)
        weighted = transposed(jacobians) * weights.reshape(count, 1, -1)
        information = weighted @ jacobians
        here = applied(information, steps)
        pull = here - applied(weighted, errors.reshape(count, -1))
        best = np.linalg.solve(identity + spreads @ information, spreads @ pull[..., None])
        change = best[..., 0] - steps
        if attempt == _MAX_STEPS - 1 or (
            attempt and (applied(information, change) * change).sum(axis=1).max() < _CONVERGED
        ):
            break
        lengths = np.sqrt(np.square(change[:, :3]).sum(axis=1)) + 1e-30
        steps = steps + change * np.minimum(longest / lengths, 1 if attempt < 4 else 0.5)[:, None]
    constant = gains.sum(axis=1) - ((pull - here / 2) * steps).sum(axis=1)
    best, covariances, likelihoods = posteriors(
        pull, information, np.zeros(means.shape), priors.covariances
    )
    points = means[:, :3] + inverse_range.to_offsets(best[:, :3], outwards)[0]
    posterior = best, covariances, points
    return Fits(
        constant, pull, information, constant + likelihoods, *posterior, real, strained, gains
    )


def mixture(squares: Array, rows: int) -> tuple[Array, Array]:
    """Return the densities of squared errors, stated and wider, over that of a perfect fit."""
    tail = TAIL_SHARE / TAIL_VARIANCE ** (rows / 2) * np.exp(squares * (-0.5 / TAIL_VARIANCE))
    return (1 - TAIL_SHARE) * np.exp(-0.5 * squares), tail


def _weigh(
    scan: Scan, squares: Array, odds: Array, missed: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each row's weight, and each slot's log odds and chances to be real and strained."""
    rows = scan.shared_rows
    core, tail = mixture(squares[..., :rows] @ np.ones(rows), rows)
    # Blur lowers the odds, but a start is no evidence: it must not weaken the step too.
    core, tail = odds * core, odds * tail
    total = missed + core + tail
    weights = ((core + tail / TAIL_VARIANCE) / total)[..., None].repeat(squares.shape[2], 2)
    gains, real = np.log(total), 1 - missed / total
    if squares.shape[2] > rows:
        sized = _SIZE_ODDS * np.exp(-0.5 * squares[..., rows])
        has_size = squares[..., rows] != 0
        weights[..., rows] = real * sized / (1 + sized)
        gains = gains + real * np.log((1 + sized) / 2) * has_size
    return weights, gains, real, tail / total
