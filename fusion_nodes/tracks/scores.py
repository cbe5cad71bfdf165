"""How well ellipse tracks agree with the truth, by the Gaussian Wasserstein (GW) distance."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import (
    UNUSED_VARIANCE,
    chi_square_quantile,
    squared_mahalanobis,
)
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracking.identity_scores import IdentityScorer, IdentityScores
from fusion_nodes.tracking.scoring import Rows, Watcher, match, outcomes_of
from fusion_nodes.tracks.core.ellipse import descriptions, gw_distance

GOSPA_CUTOFF = 2.0
"""Metres."""


@dataclass(frozen=True)
class TrackScores(IdentityScores):
    """Lengths are in metres; None where there is nothing to average."""

    frames: int
    """The truth's distinct times. Estimates at other times are not scored."""
    gospa: float | None
    """With p = 2 and α = 2: the root of the mean over those frames of its square."""
    rms_gw: float | None
    """Of matched tracks, as are `rms_position`, `nees` and `coverage`."""
    rms_position: float | None
    matched: int
    missed: int
    false: int
    nees: float | None
    """Ideally 5, or the number of values that the tracks give."""
    coverage: float | None
    """The share of matched truth inside the 95% regions."""


def score_tracks(
    estimate: Rows, truth: Rows, cutoff: float = GOSPA_CUTOFF, ignore_beyond: float = math.inf
) -> TrackScores:
    """Score ellipses (n, 5) against the truth. A yaw or size that is NaN is not scored.

    Where the truth is incomplete, estimates over `ignore_beyond` metres from it are left out.
    """
    return score_stretches([(estimate, truth)], cutoff, ignore_beyond)


def score_stretches(
    stretches: Iterable[tuple[Rows, Rows]],
    cutoff: float = GOSPA_CUTOFF,
    ignore_beyond: float = math.inf,
    watch: Watcher | None = None,
) -> TrackScores:
    """Return `score_tracks` of a long table, given as successive (estimate, truth)."""

    def judged_distances(ellipses: Array, truth: Array) -> Array:
        distances = _distances(ellipses, truth)
        distances[~(distances.min(axis=1) <= ignore_beyond)] = np.inf
        return distances

    identities = IdentityScorer(cutoff)
    frames = missed = false = matched = tested = inside = 0
    squares = position_squares = nees_sum = 0.0
    for estimate, truth in stretches:
        matching = match(estimate, truth, identities, judged_distances, _mutually_nearest)
        outcomes = outcomes_of(estimate, truth, matching, 2)
        if watch:
            watch(outcomes._replace(present=0 * outcomes.present))
        rows, true_rows = matching.rows[matching.near], matching.true_rows[matching.near]
        ellipses, true_ellipses = estimate.values[rows], truth.values[true_rows]
        frames, matched = frames + len(np.unique(truth.stamps)), matched + len(rows)
        missed, false = missed + int(outcomes.missed.sum()), false + int(outcomes.false.sum())
        squares += float(np.square(_distances(ellipses, true_ellipses)).sum())
        position_squares += float(np.square(outcomes.errors[matching.near]).sum())
        if estimate.covariances is not None:
            nees, degrees = ellipse_nees(ellipses, estimate.covariances[rows], true_ellipses)
            limits = np.array([0.0, *(chi_square_quantile(0.95, k) for k in range(1, 6))])[degrees]
            tested, nees_sum = tested + len(nees), nees_sum + float(nees.sum())
            inside += int((nees <= limits).sum())

    cost = squares + cutoff**2 / 2 * (missed + false)
    return TrackScores(
        frames=frames,
        gospa=math.sqrt(cost / frames) if frames else None,
        rms_gw=math.sqrt(squares / matched) if matched else None,
        rms_position=math.sqrt(position_squares / matched) if matched else None,
        matched=matched,
        missed=missed,
        false=false,
        **asdict(identities.scores()),
        nees=nees_sum / tested if tested else None,
        coverage=inside / tested if tested else None,
    )


def _mutually_nearest(
    distances: Array, rows: IntArray, columns: IntArray
) -> tuple[IntArray, IntArray]:
    """A false track and a missed object are one large error if each is the other's nearest."""
    nearest = distances[rows].argmin(axis=1)
    mutual = np.isin(nearest, columns) & (distances[:, nearest].argmin(axis=0) == rows)
    return rows[mutual], nearest[mutual]


def ellipse_nees(ellipses: Array, covariances: Array, truth: Array) -> tuple[Array, Array]:
    """Return each NEES (n,) against the nearest of the truth's four descriptions, and its degrees.

    A value that is NaN, or whose variance says "not measured", adds to neither.
    """
    errors = np.nan_to_num(ellipses)[:, None] - descriptions(np.nan_to_num(truth))
    errors[..., 2] = wrap_angle(errors[..., 2])
    given = ~np.isnan(ellipses) & (np.einsum("nii->ni", covariances) < UNUSED_VARIANCE)
    given &= ~np.isnan(truth)
    known = np.where(given[:, :, None] & given[:, None], covariances, np.eye(5))
    errors = np.where(given[:, None], errors, 0.0)
    return squared_mahalanobis(errors, known[:, None]).min(axis=1), given.sum(axis=1)


def _distances(ellipses: Array, truth: Array) -> Array:
    """Return GW distances; what one side does not give is taken from the other."""
    if not (np.isnan(ellipses).any() or np.isnan(truth).any()):
        return gw_distance(ellipses, truth)
    first = np.nan_to_num(np.where(np.isnan(ellipses), truth, ellipses))
    return gw_distance(first, np.where(np.isnan(truth), first, truth))
