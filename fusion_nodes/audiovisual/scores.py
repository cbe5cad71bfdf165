"""How well estimated 3D positions of one or several sources agree with the truth."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import (
    chi_square_quantile,
    confidence_axes,
    squared_mahalanobis,
)
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracking.identity_scores import IdentityScorer
from fusion_nodes.tracking.scoring import (
    Rows,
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
    idf1: float
    hota: float
    hota_detection: float
    hota_association: float
    nees: float | None
    coverage: float | None
    """The share of truth inside the 95% regions."""
    coverage_found: float | None
    region_size: float | None
    """The median of the 95% regions' longest semi-axis."""


def score_positions(estimate: Rows, truth: Rows, radius: float = FOUND_RADIUS) -> PositionScores:
    """Score positions (n, 3) against the truth, at the truth's times."""
    return score_position_stretches([(estimate, truth)], radius)


def score_position_stretches(
    stretches: Iterable[tuple[Rows, Rows]], radius: float
) -> PositionScores:
    """Return `score_positions` of a long table, given as successive (estimate, truth)."""
    identities, last_ids = IdentityScorer(radius), dict[Any, Any]()
    tallies = {0: np.zeros(3, dtype=int)}  # Judged, false and surplus rows, by the truth's count.
    answers, count, switches = [np.zeros((0, 4))], 0, 0
    for estimate, truth in stretches:
        near_pairs, far_pairs = [], []
        for rows, true_rows in paired_frames(estimate, truth):
            apart = np.linalg.norm(estimate.values[rows, None] - truth.values[true_rows], axis=2)
            identities.add(estimate.ids_at(rows), truth.ids_at(true_rows), apart)
            near, far = _assign(apart, rows, true_rows, radius)
            near_pairs.append(near)
            far_pairs.append(far)
            tally = tallies.setdefault(len(true_rows), np.zeros(3, dtype=int))
            tally += len(rows) - np.cumsum([0, len(near), len(far)])
        pairs = stacked_pairs(near_pairs)
        answers.append(_answers(estimate, truth, pairs, stacked_pairs(far_pairs)))
        switches += count_id_switches(estimate, truth, pairs, last_ids)
        count += len(truth.values)

    distances, is_near, nees, sizes = np.concatenate(answers).T
    found, stated = is_near > 0, ~np.isnan(nees)
    inside = nees <= chi_square_quantile(0.95, 3)
    judged, false, surplus = tallies[max(tallies)].tolist()
    return PositionScores(
        truth_rows=count,
        answered=len(distances) / count if count else None,
        found=int(found.sum()) / count if count else None,
        median=median_or_none(distances),
        rmse=rms_or_none(distances),
        p95=float(np.quantile(distances, 0.95)) if len(distances) else None,
        rmse_found=rms_or_none(distances[found]),
        judged_rows=judged,
        false_rows=false,
        false_share=false / judged if judged else None,
        surplus_rows=surplus,
        id_switches=switches,
        **asdict(identities.scores()),
        nees=mean_or_none(nees[stated]),
        coverage=mean_or_none(inside[stated]),
        coverage_found=mean_or_none(inside[stated & found]),
        region_size=median_or_none(sizes[stated]),
    )


def _answers(estimate: Rows, truth: Rows, near: IntArray, far: IntArray) -> Array:
    """Return (n, 4) for index pairs: error, whether near, and NEES and region's size or NaN."""
    rows, true_rows = np.concatenate([near, far]).T
    errors = estimate.values[rows] - truth.values[true_rows]
    nees = sizes = np.full(len(rows), np.nan)
    if estimate.covariances is not None and len(rows):
        nees = squared_mahalanobis(errors, estimate.covariances[rows])
        sizes = confidence_axes(estimate.covariances[rows])[0][:, -1]
    is_near = np.arange(len(rows)) < len(near)
    return np.column_stack([np.linalg.norm(errors, axis=1), is_near, nees, sizes])


def _assign(
    distances: Array, rows: IntArray, true_rows: IntArray, radius: float
) -> tuple[IntArray, IntArray]:
    """Return one frame's index pairs (n, 2): those within `radius`, and those of the rest."""
    i, j = assign_within(distances, radius)
    left, true_left = np.delete(np.arange(len(rows)), i), np.delete(np.arange(len(true_rows)), j)
    k, m = assign_within(distances[np.ix_(left, true_left)], np.inf)
    return np.c_[rows[i], true_rows[j]], np.c_[rows[left[k]], true_rows[true_left[m]]]
