"""Likely mistakes in the input, and weaknesses of a result, in words."""

import math

import numpy as np

from fusion_nodes.pose.core.solver.fitting import Fit

RESTS_ON_UNCHECKED = (
    "the pose rests on a pairing that nothing checks: an error in it would not show"
)
FLIPPED_NORMAL = "an outlier fits if its normal is flipped; normals must point out of the object"
REPEATS = "some pairings are exact copies of others, and count only once"
NEAR_MISSES = "many outliers only just miss; the standard deviations may be too small"
OVERCONFIDENT = "the standard deviations may be too small: all would fit at {} times as much"

MAX_OVERCONFIDENCE = 8.0
"""Residuals of more standard deviations than this come from wrong pairings, not from noise."""


def failure_hints(everything: Fit) -> list[str]:
    """Return what may explain why the pairings do not fit together."""
    factor = math.sqrt(everything.cost / max(everything.redundancy, 1))
    return [OVERCONFIDENT.format(f"{factor:.0f}")] if 1.5 < factor < MAX_OVERCONFIDENCE else []


def result_hints(fit: Fit) -> list[str]:
    """Return the warnings for a pose."""
    noise, hints = fit.constraints.noise, []
    if np.count_nonzero(fit.unchecked > noise.pairings.known):
        hints.append(RESTS_ON_UNCHECKED)
    if outliers := len(fit.members) - np.count_nonzero(fit.members):
        if _has_flipped_normal(fit):
            hints.append(FLIPPED_NORMAL)
        near = np.count_nonzero(fit.near_misses)
        if 2 * near >= outliers and 5 * near >= len(fit.members):
            hints.append(NEAR_MISSES)
    return hints


def _has_flipped_normal(fit: Fit) -> bool:
    noise = fit.constraints.noise
    model, scene = noise.pairings.model, noise.pairings.scene
    sums = model.directions @ fit.rotation.T + scene.directions
    reversed_ = (sums**2).sum(axis=1) * noise.weights[1] < 30
    suspects = ~fit.members & (noise.relations.aligned > 0) & reversed_
    if not suspects.any():
        return False
    apart = scene.points[suspects] - fit.pose.apply(model.points[suspects])
    heights = (apart * (model.directions[suspects] @ fit.rotation.T)).sum(axis=1)
    return bool((heights**2 * noise.weights[0, suspects] < 50).any())
