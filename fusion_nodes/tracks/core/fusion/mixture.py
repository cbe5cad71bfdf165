"""The default fusion rule: the product of the densities over all descriptions of each ellipse.

A Gaussian over (x, y, yaw, l, w, ...) says the same about the ellipse as its three copies turned
by quarter turns (eq. 17). The product of such sums is a Gaussian mixture, and its mean in the
paper's root space has a closed form, so the MMGW estimate (eq. 10) needs no Gaussian fit and no
samples. States have 5 to 8 values; one that is not measured has `UNUSED_VARIANCE`.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracking.masks import every, some
from fusion_nodes.tracks.core.ellipse import QUARTER_TURN, nearest_turns, turned, turned_covariances

UNMEASURED = UNUSED_VARIANCE / 100
"""A variance above this belongs to a value that no member of a group has measured."""

_NEGLIGIBLE = 50.0
"""A description whose chi-square exceeds the best one's by this weighs about 1e-11 of it."""
_FEW = 3
"""Up to this many members, multiplying them in turn is the faster way."""
_MAX_COMPONENTS = 16
_ROUND = 0.01
"""Below this (l - w) / (l + w), the outline no longer tells the yaw."""
_TURNS = QUARTER_TURN * np.arange(4)[:, None]
_OF_FIRST, _OF_OTHER = np.array([[2, 3, 3, 4, 4], [2, 3, 4, 3, 4]])[:, :, None]
_SIZES_OF_TURN = np.array([[1.0, 0, 0, 1], [0, 1, 1, 0]] * 2)
"""Which of the pairs ll, lw, wl and ww (columns) each turn (rows) compares."""


@dataclass(eq=False)
class Mixtures:
    """One Gaussian mixture for each of `count` groups; components are sorted by group."""

    count: int
    group: IntArray
    mean: Array
    covariance: Array
    weight: Array

    def total(self, values: Array) -> Array:
        """Return each group's weighted sum of per-component `values`."""
        if len(self.group) == self.count:
            return values
        weighted = values * self.weight.reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(weighted, self.starts, axis=0)

    @functools.cached_property
    def starts(self) -> IntArray:
        """Each group's first component, which is its heaviest."""
        return self.group.searchsorted(np.arange(self.count))


def multiply(
    means: Array, covariances: Array, members: IntArray, scales: Array | None = None
) -> Mixtures:
    """Multiply the densities of each group's members.

    `members` (c, s) lists rows of `means` (r, k) and `covariances` (r, k, k); each group has at
    least two, then -1. `scales` (c, s, k) widens standard deviations for covariance intersection.
    """
    count, width = members.shape
    variances = covariances.diagonal(axis1=1, axis2=2)
    if width > _FEW and (result := _at_once(means, covariances, members, scales)):
        return result
    if width > 2:
        # An order that the data decide, so that wrapping and pruning favour no sensor.
        keys = (means[members, 1], means[members, 0], variances[members, 2], members < 0)
        order = (np.arange(count)[:, None], np.lexsort(keys))
        members, scales = members[order], None if scales is None else scales[order]

    def widened(slot: int) -> Array:
        chosen = covariances[members[:, slot]]
        if scales is not None:
            chosen *= scales[:, slot, :, None] * scales[:, slot, None, :]
        return chosen

    result = Mixtures(
        count, np.arange(count), means.take(members[:, 0], 0), widened(0), np.ones(count)
    )
    for slot in range(1, width):
        plausible = _plausible_turns(means, variances, members, slot)
        result = _kalman_product(result, means.take(members[:, slot], 0), widened(slot), plausible)
    return result


def _at_once(
    means: Array, covariances: Array, members: IntArray, scales: Array | None
) -> Mixtures | None:
    """Add up all members' information; None if some member fits in more than one description."""
    group, slot = np.nonzero(members >= 0)
    rows, first = members[group, slot], members[group, 0]
    variances = covariances.diagonal(axis1=1, axis2=2)
    plausible = _plausible_turns(means, variances, np.column_stack([first, rows]), 1)
    if not every(plausible.sum(axis=1) == 1) or some(np.diff(variances[:, 2] > UNMEASURED)):
        return None
    turns = plausible.argmax(axis=1)
    offsets = turned(means[rows], turns) - means[first]
    offsets[:, 2] = wrap_angle(offsets[:, 2])
    own = covariances[rows]
    if scales is not None:
        own *= scales[group, slot, :, None] * scales[group, slot, None, :]
    information = _inverses(turned_covariances(own, turns))
    starts = group.searchsorted(np.arange(len(members)))
    covariance = _inverses(np.add.reduceat(information, starts))
    pull = np.add.reduceat(information @ offsets[:, :, None], starts)
    mean = means[members[:, 0]] + (covariance @ pull)[:, :, 0]
    return Mixtures(len(mean), np.arange(len(mean)), mean, covariance, np.ones(len(mean)))


def _inverses(matrices: Array) -> Array:
    """Invert positive definite matrices by sweeping, which needs no pivots and runs across all.

    For hundreds of small ones, that is several times faster than a LAPACK call for each.
    """
    swept = matrices.transpose(1, 2, 0).copy()
    change = np.empty_like(swept)
    for index in range(len(swept)):
        column = swept[index].copy()
        ratios = column / column[index]
        swept -= np.multiply(column[:, None], ratios, out=change)
        swept[index] = swept[:, index] = ratios
        swept[index, index] = -1 / column[index]
    return np.negative(swept.transpose(2, 0, 1), order="C")


def _plausible_turns(means: Array, variances: Array, members: IntArray, slot: int) -> BoolArray:
    """Say which four descriptions (c, 4) of a member could agree with its group's first."""
    first, other = members[:, 0], members[:, slot]
    # Each is (5, c): yaw, then the pairs of semi-axes ll, lw, wl and ww.
    offsets = means.T[_OF_OTHER, other] - means.T[_OF_FIRST, first]
    summed = variances.T[_OF_OTHER, other] + variances.T[_OF_FIRST, first]
    misfit = wrap_angle(offsets[0] + _TURNS) ** 2 / summed[0]
    misfit += _SIZES_OF_TURN @ (offsets[1:] ** 2 / summed[1:])
    if some(no_yaw := summed[0] > UNMEASURED):
        # Without a yaw, half turns repeat each other, and a swap needs two sizes to compare.
        sized = (variances[members, 3:5].min(axis=2) < UNMEASURED) & (members >= 0)
        misfit[2:, no_yaw] = np.inf
        misfit[1, no_yaw & ~(sized[:, slot] & (sized.sum(axis=1) > 1))] = np.inf
    plausible = (misfit <= misfit.min(axis=0) + _NEGLIGIBLE).T
    return plausible & (other >= 0)[:, None] if slot > 1 else plausible


def _kalman_product(
    prior: Mixtures, means: Array, covariances: Array, plausible: BoolArray
) -> Mixtures:
    """Kalman-fuse each component with each plausible description of its group's next member."""
    parent, turns = np.nonzero(plausible.take(prior.group, 0))
    group = prior.group[parent]
    mean, first = prior.mean, prior.covariance
    one_each = len(group) == len(prior.group) == prior.count and every(group == prior.group)
    if not one_each:
        mean, first = mean.take(parent, 0), first.take(parent, 0)
        means, covariances = means.take(group, 0), covariances.take(group, 0)
    second, innovation = turned_covariances(covariances, turns), turned(means, turns) - mean
    innovation[:, 2] = wrap_angle(innovation[:, 2])
    # When a variance of 1e12 meets one of 0.01, A (A + B)⁻¹ B keeps its digits; A - K A does not.
    summed, targets = first + second, np.concatenate([second, innovation[:, :, None]], axis=2)
    solved = _inverses(summed) @ targets
    update = first @ solved
    mean, covariance = mean + update[:, :, -1], update[:, :, :-1]
    if one_each:
        return Mixtures(prior.count, group, mean, covariance, prior.weight)
    untouched = plausible.sum(axis=1)[prior.group] == 0

    ambiguous = np.bincount(group)[group] > 1
    log_weight = np.log(prior.weight[parent])
    misfit = (innovation[ambiguous] * solved[ambiguous, :, -1]).sum(axis=1)
    log_weight[ambiguous] -= (misfit + np.linalg.slogdet(summed[ambiguous])[1]) / 2
    if some(untouched):
        group = np.concatenate([group, prior.group[untouched]])
        mean = np.concatenate([mean, prior.mean[untouched]])
        covariance = np.concatenate([covariance, prior.covariance[untouched]])
        log_weight = np.concatenate([log_weight, np.log(prior.weight[untouched])])
    return _normalised(prior.count, group, mean, covariance, log_weight)


def _normalised(
    count: int, group: IntArray, mean: Array, covariance: Array, log_weight: Array
) -> Mixtures:
    """Sort components by group and weight, and drop those that cannot matter."""
    order = np.lexsort((-log_weight, group))
    group, log_weight = group[order], log_weight[order]
    heaviest = np.searchsorted(group, group)
    relative = log_weight - log_weight[heaviest]
    rank = np.arange(len(group)) - heaviest
    kept = (rank == 0) | ((relative > -_NEGLIGIBLE) & (rank < _MAX_COMPONENTS))
    group, order, weight = group[kept], order[kept], np.exp(relative[kept])
    weight /= np.bincount(group, weight)[group]
    return Mixtures(count, group, mean[order], covariance[order], weight)


def mmgw_estimate(mixtures: Mixtures) -> Array:
    """Return T⁻¹(E[T]) of each mixture (c, k), in the description of its heaviest component."""
    mean, covariance = mixtures.mean, mixtures.covariance
    var_yaw = covariance[:, 2, 2]
    # For a Gaussian, E[h exp(2i yaw)] = (E h + 2i cov(h, yaw)) exp(2i E yaw - 2 var yaw).
    excess = (mean[:, 3] - mean[:, 4]) / 2 + 1j * (covariance[:, 3, 2] - covariance[:, 4, 2])
    turn = mean[:, 2] - mean[:, 2][mixtures.starts[mixtures.group]]
    elongation = mixtures.total(excess * np.exp(2j * turn - 2 * var_yaw))
    estimate = mixtures.total(mean).copy()
    return with_shape(estimate, mixtures, (estimate[:, 3] + estimate[:, 4]) / 2, elongation)


def with_shape(estimate: Array, mixtures: Mixtures, radius: Array, elongation: Array) -> Array:
    """Write yaw and semi-axes into `estimate`, and return it.

    `radius` is (l + w) / 2, and `elongation` is (l - w) / 2 × exp(2i yaw), with yaw counted from
    that of the mixture's heaviest component.
    """
    radius = np.abs(radius)
    # A near-circle takes its yaw from the sensors, not from the noise in its outline.
    elongation = np.where(np.abs(elongation) <= _ROUND * radius, elongation.real, elongation)
    sign = np.copysign(1.0, elongation.real)
    half = sign * np.minimum(np.abs(elongation), 0.999 * radius)
    turn = np.arctan2(sign * elongation.imag, abs(elongation.real)) / 2
    estimate[:, 2] = mixtures.mean[:, 2][mixtures.starts] + turn
    estimate[:, 3], estimate[:, 4] = radius + half, radius - half
    return estimate


def second_moment(mixtures: Mixtures, estimate: Array) -> Array:
    """Return each mixture's second moment (c, k, k) about `estimate`.

    Each component counts in its description nearest to the estimate.
    """
    mean, covariance = mixtures.mean, mixtures.covariance
    if len(mixtures.group) > mixtures.count:
        estimate = estimate[mixtures.group]
        turns = nearest_turns(mean[:, 2], estimate[:, 2])
        mean, covariance = turned(mean, turns), turned_covariances(covariance, turns)
    offset = mean - estimate
    moment = mixtures.total(covariance + offset[:, :, None] * offset[:, None, :])
    return (moment + moment.transpose(0, 2, 1)) / 2
