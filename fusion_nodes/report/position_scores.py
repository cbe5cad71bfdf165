"""How well estimated 3D positions of one or several sources agree with the truth."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import (
    chi_square_quantile,
    confidence_axes,
    squared_mahalanobis,
)
from fusion_nodes.report.frames import (
    Rows,
    assign_within,
    count_id_switches,
    mean_or_none,
    median_or_none,
    paired_frames,
    rms_or_none,
    stacked_pairs,
)

FOUND_RADIUS = 0.3
"""Metres."""


@dataclass(frozen=True)
class PositionScores:
    """Lengths are in metres and shares between 0 and 1; None where there is nothing to average.

    A row of the truth is *answered* if it has an estimate of its own, however far, and *found*
    if that lies within the radius. Truth has gaps, so estimates are judged false only at times
    when it has everybody: as many rows as it ever has at once.
    """

    truth_rows: int
    answered: float | None
    found: float | None
    median: float | None
    """Of the answered rows' errors, as are `rmse`, `p95`, `nees` and `coverage`."""
    rmse: float | None
    p95: float | None
    rmse_found: float | None
    judged_rows: int
    """Estimates at times when the truth has everybody."""
    false_rows: int
    """Those of them that found nobody."""
    false_share: float | None
    surplus_rows: int
    """Those of them that answer for nobody: more estimates than sources."""
    id_switches: int
    nees: float | None
    coverage: float | None
    """The share of truth inside the 95% regions."""
    coverage_found: float | None
    region_size: float | None
    """The median of the 95% regions' longest semi-axis."""


def score_positions(estimate: Rows, truth: Rows, radius: float = FOUND_RADIUS) -> PositionScores:
    """Score positions (n, 3) against the truth, at the truth's times."""
    frames = list(paired_frames(estimate, truth))
    everybody = max((len(true_rows) for _, true_rows in frames), default=0)
    near_pairs, far_pairs = [], []
    judged = false = surplus = 0
    for rows, true_rows in frames:
        near, far = _assign(estimate.values, truth.values, rows, true_rows, radius)
        near_pairs.append(near)
        far_pairs.append(far)
        if len(true_rows) == everybody:
            judged += len(rows)
            false += len(rows) - len(near)
            surplus += len(rows) - len(near) - len(far)

    found = stacked_pairs(near_pairs)
    answered = stacked_pairs([found, *far_pairs])
    errors = estimate.values[answered[:, 0]] - truth.values[answered[:, 1]]
    distances = np.linalg.norm(errors, axis=1)
    nees = sizes = np.zeros(0)
    if estimate.covariances is not None and len(answered):
        covariances = estimate.covariances[answered[:, 0]]
        nees = squared_mahalanobis(errors, covariances)
        sizes = confidence_axes(covariances)[0][:, -1]
    inside = nees <= chi_square_quantile(0.95, 3)
    count = len(truth.values)
    return PositionScores(
        truth_rows=count,
        answered=len(answered) / count if count else None,
        found=len(found) / count if count else None,
        median=median_or_none(distances),
        rmse=rms_or_none(distances),
        p95=float(np.quantile(distances, 0.95)) if len(distances) else None,
        rmse_found=rms_or_none(distances[: len(found)]),
        judged_rows=judged,
        false_rows=false,
        false_share=false / judged if judged else None,
        surplus_rows=surplus,
        id_switches=count_id_switches(estimate, truth, found),
        nees=mean_or_none(nees),
        coverage=mean_or_none(inside),
        coverage_found=mean_or_none(inside[: len(found)]),
        region_size=median_or_none(sizes),
    )


def _assign(
    positions: Array, true_positions: Array, rows: IntArray, true_rows: IntArray, radius: float
) -> tuple[IntArray, IntArray]:
    """Return one frame's index pairs (n, 2): those within `radius`, and those of the rest."""
    distances = np.linalg.norm(positions[rows, None] - true_positions[true_rows], axis=2)
    i, j = assign_within(distances, radius)
    left, true_left = np.delete(np.arange(len(rows)), i), np.delete(np.arange(len(true_rows)), j)
    k, m = assign_within(distances[np.ix_(left, true_left)], np.inf)
    return np.c_[rows[i], true_rows[j]], np.c_[rows[left[k]], true_rows[true_left[m]]]
