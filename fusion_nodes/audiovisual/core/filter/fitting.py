"""Fit sources to their raw measurements: a robust iterated Kalman update, in inverse range.

Each measurement is real with its stated error, real with a wider one, or false. Gauss-Newton
steps are weighted by which it seems to be, and so maximise the mixture's likelihood.
"""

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

    For a step d (n,) from the prior's mean it is `constant + pull · d − d · information · d / 2`,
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
    gain = np.eye(steps.shape[-1]) + covariances @ information
    after = np.linalg.solve(gain, covariances)
    slopes = pull - applied(information, steps)
    changes = applied(after, slopes)
    likelihoods = ((pull + slopes) * steps + slopes * changes).sum(axis=-1)
    volumes = np.linalg.slogdet(gain)[1]
    return steps + changes, (after + transposed(after)) / 2, (likelihoods - volumes) / 2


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
    steps, nowhere = np.zeros((2, count, size))
    steps[:, :3] = inverse_range.to_steps(starts - means[:, :3], outwards)
    odds = np.where(members >= 0, scan.odds[members] * np.maximum(detection, 0.02), 0.0)
    for attempt in range(_MAX_STEPS):
        offsets, slopes = inverse_range.to_offsets(steps[:, :3], outwards)
        linear = scan.linearise(means[:, :3] + offsets, members, (means + steps)[:, 6:])
        variances = np.ones(linear.errors.shape)
        if not attempt:
            variances += ((linear.by_position @ blurs[:, None]) * linear.by_position).sum(axis=3)
            variances += np.square(linear.by_nuisance).sum(axis=3)
        weights, gains, real, strained = _weigh(scan, linear.errors, variances, odds, 1 - detection)
        jacobians = np.zeros((count, weights[0].size, size))
        jacobians[..., :3] = linear.by_position.reshape(count, -1, 3) @ slopes
        jacobians[..., 6:] = linear.by_nuisance.reshape(count, -1, size - 6)
        weighted = transposed(jacobians) * weights.reshape(count, 1, -1)
        information = weighted @ jacobians
        here = applied(information, steps)
        pull = here - applied(weighted, linear.errors.reshape(count, -1))
        constant = gains.sum(axis=1) - ((pull - here / 2) * steps).sum(axis=1)
        best, covariances, likelihoods = posteriors(pull, information, nowhere, priors.covariances)
        change = best - steps
        if attempt and (applied(information, change) * change).sum(axis=1).max() < _CONVERGED:
            break
        lengths = np.sqrt(np.square(change[:, :3]).sum(axis=1)) + 1e-30
        steps = steps + change * np.minimum(longest / lengths, 1 if attempt < 4 else 0.5)[:, None]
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
    scan: Scan, errors: Array, variances: Array, odds: Array, missed: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each row's weight, and each slot's log odds and chances to be real and strained."""
    rows, squares = scan.shared_rows, errors * errors / variances
    core, tail = mixture(squares[..., :rows].sum(axis=2), rows)
    # Blur lowers the odds, but a start is no evidence: it must not weaken the step too.
    core, tail = odds * core, odds * tail
    total = missed + core + tail
    weights = np.repeat(((core + tail / TAIL_VARIANCE) / total)[..., None], errors.shape[2], 2)
    gains, real = np.log(total), 1 - missed / total
    if errors.shape[2] > rows:
        sized = _SIZE_ODDS * np.exp(-0.5 * squares[..., rows])
        has_size = errors[..., rows] != 0
        weights[..., rows] = real * sized / (1 + sized)
        gains = gains + real * np.log((1 + sized) / 2) * has_size
    return weights, gains, real, tail / total
