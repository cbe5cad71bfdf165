"""How well ellipse tracks agree with the truth, by the Gaussian Wasserstein (GW) distance."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import (
    UNUSED_VARIANCE,
    chi_square_quantile,
    squared_mahalanobis,
)
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.report.frames import (
    Rows,
    assign_within,
    count_id_switches,
    mean_or_none,
    paired_frames,
    rms_or_none,
    stacked_pairs,
)
from fusion_nodes.tracks.ellipse import descriptions, gw_distance

GOSPA_CUTOFF = 2.0
"""Metres."""


@dataclass(frozen=True)
class TrackScores:
    """Lengths are in metres; None where there is nothing to average."""

    frames: int
    """The truth's distinct times. Estimates at other times are not scored."""
    gospa: float | None
    """With p = 2 and α = 2: the root of the mean over those frames of its square."""
    rms_gw: float | None
    """Of matched tracks, as are `nees` and `coverage`."""
    matched: int
    missed: int
    false: int
    id_switches: int
    nees: float | None
    """Ideally 5, or the number of values that the tracks give."""
    coverage: float | None
    """The share of matched truth inside the 95% regions."""


def score_tracks(estimate: Rows, truth: Rows, cutoff: float = GOSPA_CUTOFF) -> TrackScores:
    """Score ellipses (n, 5) against the truth. A yaw or size that is NaN is not scored."""
    pairs = []
    frames = estimates = 0
    for rows, true_rows in paired_frames(estimate, truth):
        distances = _distances(estimate.values[rows, None], truth.values[true_rows])
        i, j = assign_within(distances, cutoff)
        pairs.append(np.c_[rows[i], true_rows[j]])
        frames, estimates = frames + 1, estimates + len(rows)

    matched = stacked_pairs(pairs)
    ellipses, true_ellipses = estimate.values[matched[:, 0]], truth.values[matched[:, 1]]
    errors = _distances(ellipses, true_ellipses)
    missed, false = len(truth.values) - len(matched), estimates - len(matched)
    cost = errors @ errors + cutoff**2 / 2 * (missed + false)
    nees = limits = np.zeros(0)
    if estimate.covariances is not None:
        nees, degrees = ellipse_nees(ellipses, estimate.covariances[matched[:, 0]], true_ellipses)
        limits = np.array([0.0, *(chi_square_quantile(0.95, k) for k in range(1, 6))])[degrees]
    return TrackScores(
        frames=frames,
        gospa=float(np.sqrt(cost / frames)) if frames else None,
        rms_gw=rms_or_none(errors),
        matched=len(matched),
        missed=missed,
        false=false,
        id_switches=count_id_switches(estimate, truth, matched),
        nees=mean_or_none(nees),
        coverage=mean_or_none(nees <= limits),
    )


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
