"""How well estimated 3D positions of one or several sources agree with the truth."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracking.identity_scores import IdentityScorer, IdentityScores
from fusion_nodes.tracking.scoring import (
    Rows,
    Watcher,
    match,
    mean_or_none,
    median_or_none,
    outcomes_of,
    rms_or_none,
)

FOUND_RADIUS = 0.3
"""Metres."""


@dataclass(frozen=True)
class PositionScores(IdentityScores):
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
    stretches: Iterable[tuple[Rows, Rows]],
    radius: float = FOUND_RADIUS,
    watch: Watcher | None = None,
) -> PositionScores:
    """Return `score_positions` of a long table, given as successive (estimate, truth)."""
    identities, parts, count = IdentityScorer(radius), [np.zeros((0, 7))], 0
    for estimate, truth in stretches:
        matching = match(estimate, truth, identities, _distances, _nearest_of_the_rest)
        each = outcomes_of(estimate, truth, matching, 3)
        if watch:
            watch(each)
        flags = each.outside, matching.near, each.false, each.present
        parts.append(np.column_stack([each.errors, each.nees, each.bounds, *flags]))
        count += len(truth.values)

    errors, nees, sizes, outside, near, wrong, present = np.concatenate(parts).T
    found, answered, stated, inside = near > 0, ~np.isnan(errors), ~np.isnan(nees), outside == 0
    whole, distances = present == present.max(initial=0), errors[answered]
    false = int(wrong[whole].sum())
    judged, surplus = false + int(found[whole].sum()), int(wrong[whole & ~answered].sum())
    return PositionScores(
        truth_rows=count,
        answered=len(distances) / count if count else None,
        found=int(found.sum()) / count if count else None,
        median=median_or_none(distances),
        rmse=rms_or_none(distances),
        p95=float(np.quantile(distances, 0.95)) if len(distances) else None,
        rmse_found=rms_or_none(errors[found]),
        judged_rows=judged,
        false_rows=false,
        false_share=false / judged if judged else None,
        surplus_rows=surplus,
        **asdict(identities.scores()),
        nees=mean_or_none(nees[stated]),
        coverage=mean_or_none(inside[stated]),
        coverage_found=mean_or_none(inside[stated & found]),
        region_size=median_or_none(sizes[stated]),
    )


def _distances(positions: Array, truth: Array) -> Array:
    return np.linalg.norm(positions - truth, axis=2)


def _nearest_of_the_rest(
    distances: Array, rows: IntArray, columns: IntArray
) -> tuple[IntArray, IntArray]:
    i, j = assign_within(distances[np.ix_(rows, columns)], np.inf)
    return rows[i], columns[j]
