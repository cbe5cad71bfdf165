"""Turn each cluster of tracks into one track."""

from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core.association import Features
from fusion_nodes.tracks.core.checks import GIVEN
from fusion_nodes.tracks.core.fusion.barycentre import exact_estimate
from fusion_nodes.tracks.core.fusion.intersection import intersection_scales
from fusion_nodes.tracks.core.fusion.methods import PAPER_METHODS, Method
from fusion_nodes.tracks.core.fusion.mixture import (
    UNMEASURED,
    mmgw_estimate,
    multiply,
    second_moment,
)
from fusion_nodes.tracks.core.tracks import (
    AXIS_UNKNOWN,
    HEIGHT_KNOWN,
    SIZE_UNKNOWN,
    VELOCITY_KNOWN,
    YAW_RATE_KNOWN,
    Z_KNOWN,
    Tracks,
)

_SHAPELESS = AXIS_UNKNOWN | SIZE_UNKNOWN
_CONFLICT = 4.0
"""A member's mean semi-axis conflicts with the fused one when their squared difference exceeds
this multiple of its `shape_variance`: about four standard deviations."""


def combine(
    tracks: Tracks, features: Features, members: IntArray, correlated: BoolArray, method: str
) -> Tracks:
    """Return one track per cluster, with its first member's id, score and label. Lone tracks stay.

    `members` (c, s) holds rows of `tracks`, or -1.
    `correlated` (c,) says where to use covariance intersection.
    """
    present = members >= 0
    fused = tracks.select(members[np.arange(len(members)), present.argmax(axis=1)])
    several: Any = rows_where(present.sum(axis=1) > 1)
    if not len(several):
        return fused
    members, correlated = members[several], correlated[several]
    if members.shape[1] > 2:
        members = np.take_along_axis(members, np.argsort(members < 0, axis=1, kind="stable"), 1)
        members = members[:, (members >= 0).any(axis=0)]
    present = members >= 0
    knowledge = (tracks.flags[members] ^ _SHAPELESS) * present
    known = np.bitwise_or.reduce(knowledge, axis=1)
    if len(several) == len(fused):
        several = slice(None)
    fused.flags[several] = known ^ _SHAPELESS
    anywhere = int(np.bitwise_or.reduce(known))
    size = 8 if anywhere & YAW_RATE_KNOWN else 7 if anywhere & VELOCITY_KNOWN else 5

    means, covariances = tracks.mean[:, :size].copy(), tracks.covariance[:, :size, :size]
    if not every(features.sized):
        covariances = _with_point_spread(covariances, features, members)
    scales = None
    if some(correlated):
        scales = intersection_scales(covariances, members)
        if not every(correlated):
            scales[~correlated] = 1.0
    mixtures = multiply(means, covariances, members, scales)
    mean = exact_estimate(mixtures) if method == "mixture-exact" else mmgw_estimate(mixtures)
    if not every(features.shaped):
        # The MMGW estimate rounds an ellipse whose yaw is uncertain. Where at most one member
        # has a whole shape, that would only take something from it.
        single = (features.shaped[members] & present).sum(axis=1) < 2
        heaviest = mixtures.mean[mixtures.starts[single]]
        mean[single, 2], mean[single, 3:5] = heaviest[:, 2], np.abs(heaviest[:, 3:5])
    covariance = second_moment(mixtures, mean)
    if method in PAPER_METHODS:
        rule = PAPER_METHODS[method]
        _apply_paper_rule(rule, means, covariances, members, scales, mean, covariance)
    else:
        _inflate_size_conflicts(tracks, features, members, mean, covariance)
    _reset_unmeasured(mean, covariance, known ^ _SHAPELESS)
    fused.mean[several, :size], fused.covariance[several, :size, :size] = mean, covariance

    if anywhere & (Z_KNOWN | HEIGHT_KNOWN):
        fused.vertical[several], fused.vertical_variance[several] = _vertical(
            tracks, members, correlated
        )
    return fused


def _with_point_spread(covariances: Array, features: Features, members: IntArray) -> Array:
    """Widen the position of each track without a size: it may be anywhere on its cluster's box."""
    present = members >= 0
    sized = features.sized[members] & present
    # A third of the shape matrix is the covariance of a point that is uniform over the box.
    share = sized / (3 * np.maximum(sized.sum(axis=1, keepdims=True), 1))
    group, slot = np.nonzero(present & ~sized)
    spread = (features.footprint[members] * share).sum(axis=1)[group]
    anisotropy = (features.footprint_anisotropy[members] * share).sum(axis=1)[group]
    extra = np.stack(
        [spread + anisotropy.real, anisotropy.imag, anisotropy.imag, spread - anisotropy.real],
        axis=1,
    )
    widened = covariances.copy()
    widened[members[group, slot], :2, :2] += extra.reshape(-1, 2, 2)
    return widened


def _apply_paper_rule(
    rule: Method,
    means: Array,
    covariances: Array,
    members: IntArray,
    scales: Array | None,
    fused_mean: Array,
    fused_covariance: Array,
) -> None:
    """Replace the ellipse of each cluster whose members all have one, fusing them in turn."""
    vague = covariances.diagonal(axis1=1, axis2=2)[:, :5].max(axis=1) > 1e6
    whole = rows_where(~(vague[members] & (members >= 0)).any(axis=1))
    members = members[whole]
    inputs = covariances[members][:, :, :5, :5]
    if scales is not None:
        # The paper's rules mix the parts of the state, so each member gets one weight for all.
        inputs *= scales[whole, :, :1, None] ** 2
    mean, covariance = means[members[:, 0], :5], inputs[:, 0]
    for slot in range(1, members.shape[1]):
        rows = rows_where(members[:, slot] >= 0)
        if len(rows):
            other = means[members[rows, slot], :5], inputs[rows, slot]
            mean[rows], covariance[rows] = rule(mean[rows], covariance[rows], *other)
    mean[:, 3:5] = np.abs(mean[:, 3:5])
    fused_mean[whole, :5], fused_covariance[whole, :5, :5] = mean, covariance
    fused_covariance[whole, :5, 5:] = fused_covariance[whole, 5:, :5] = 0.0


def _inflate_size_conflicts(
    tracks: Tracks, features: Features, members: IntArray, mean: Array, covariance: Array
) -> None:
    """Widen the semi-axes' variances where sensors differ by far more than their noise allows."""
    sized = features.sized[members] & (members >= 0)
    excess = features.radius[members] - (mean[:, 3:4] + mean[:, 4:5]) / 2
    conflicts = sized & (excess * excess > _CONFLICT * features.shape_variance[members])
    if not some(conflicts):
        return
    rows = rows_where(conflicts.any(axis=1))
    given, sized = np.sort(tracks.mean[members[rows], 3:5], axis=2), sized[rows, :, None]
    axes = 3 + np.argsort(mean[rows, 3:5], axis=1)
    offsets = given - np.take_along_axis(mean[rows], axes, axis=1)[:, None]
    covariance[rows[:, None], axes, axes] += (offsets**2 * sized).sum(axis=1) / sized.sum(axis=1)


def _reset_unmeasured(mean: Array, covariance: Array, flags: IntArray) -> None:
    """Give each value that no member measured the mean 0, `UNUSED_VARIANCE` and no correlation."""
    given = GIVEN[flags, : mean.shape[1]]
    if not every(given):
        mean *= given
        covariance *= given[:, :, None] & given[:, None, :]
        np.einsum("nii->ni", covariance)[~given] = UNUSED_VARIANCE


def _vertical(tracks: Tracks, members: IntArray, correlated: BoolArray) -> tuple[Array, Array]:
    """Fuse z and height, each on its own, with the weights that `intersection_scales` gives."""
    variances = tracks.vertical_variance[members]
    information = ((variances < UNMEASURED) & (members >= 0)[:, :, None]) / variances
    total = np.maximum(information.sum(axis=1, keepdims=True), 1 / UNUSED_VARIANCE)
    information *= np.where(correlated[:, None, None], information / total, 1.0)
    variance = 1 / np.maximum(information.sum(axis=1), 1 / UNUSED_VARIANCE)
    return (information * tracks.vertical[members]).sum(axis=1) * variance, variance
