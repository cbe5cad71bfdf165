"""Likely mistakes in the input, and weaknesses of a result, in words."""

import math

import numpy as np

from fusion_nodes.pose.fitting import Fit

FAR_ORIGIN = (
    "the model's origin is so far from its patches that the covariance there misleads; move the "
    "origin nearer, or use the information about the centre"
)
RESTS_ON_UNCHECKED = (
    "the pose rests on a pairing that nothing checks: an error in it would not show"
)
FLIPPED_NORMAL = "an outlier fits if its normal is flipped; normals must point out of the object"
MODEL_UNITS = "the model is {} times as large as the scene; check the units, which must be metres"
SCENE_UNITS = "the scene is {} times as large as the model; check the units, which must be metres"
DEGREES = "a direction's standard deviation is 0.5 or more; check the units, which must be radians"
REPEATS = "some pairings are exact copies of others, and count only once"
UNTRUSTED = "the pairings do not fit together, which method iekf ignores; use method batch"
NEAR_MISSES = "many outliers only just miss; the standard deviations may be too small"
OVERCONFIDENT = "the standard deviations may be too small: all would fit at {} times as much"

MAX_OVERCONFIDENCE = 8.0
"""Residuals of more standard deviations than this come from wrong pairings, not from noise."""

_FAR = 10.0
"""Metres from the patches, beyond which an origin is always pointed out."""


def input_hints(fit: Fit) -> list[str]:
    """Return the signs of wrong units among the members."""
    noise = fit.constraints.noise
    model, scene = fit.constraints.spreads
    hints = []
    # Points may lie anywhere on their planes, so only a gross ratio means anything.
    if model > 30 * scene and scene > 10 * math.sqrt(noise.variances[0].min()):
        hints.append(MODEL_UNITS.format(_roughly(model / scene)))
    elif 1e-3 < model < scene / 300:
        hints.append(SCENE_UNITS.format(_roughly(scene / model)))
    weights = noise.weights[1]
    if weights.min() <= 4 and ((weights > 1e-3) & (weights <= 4) & ~noise.pairings.known).any():
        hints.append(DEGREES)
    return hints


def failure_hints(everything: Fit) -> list[str]:
    """Return what may explain why the pairings do not fit together."""
    hints = input_hints(everything)
    factor = math.sqrt(everything.cost / max(everything.redundancy, 1))
    if 1.5 < factor < MAX_OVERCONFIDENCE:
        hints.append(OVERCONFIDENT.format(f"{factor:.0f}"))
    return hints


def result_hints(fit: Fit, covariance_holds: bool) -> list[str]:
    """Return the warnings for a pose, given whether its covariance holds at the origin."""
    constraints = fit.constraints
    noise = constraints.noise
    hints = input_hints(fit)
    if np.count_nonzero(fit.unchecked > noise.pairings.known):
        hints.append(RESTS_ON_UNCHECKED)
    if outliers := len(fit.members) - np.count_nonzero(fit.members):
        if _has_flipped_normal(fit):
            hints.append(FLIPPED_NORMAL)
        near = np.count_nonzero(fit.near_misses)
        if 2 * near >= outliers and 5 * near >= len(fit.members):
            hints.append(NEAR_MISSES)
    beyond = math.hypot(*constraints.model_centre.tolist()) - 2 * constraints.spreads[0]
    if beyond > (_FAR if covariance_holds else 1.0):
        hints.append(FAR_ORIGIN)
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


def _roughly(ratio: float) -> str:
    return f"about {10.0 ** round(math.log10(ratio)):.0f}" if ratio < 1e12 else "very many"
