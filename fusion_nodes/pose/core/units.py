"""Recognise pairings in other units than metres and radians."""

import dataclasses
import math

import numpy as np

from fusion_nodes.pose.core.patches import Pairings
from fusion_nodes.pose.core.solver.batch import Solution, solve
from fusion_nodes.pose.core.solver.constraints import Constraints
from fusion_nodes.pose.core.solver.noise import Noise

WRONG_SIZE = (
    "the {} is about {:.0f} times as large as the {}, as if in {}; the units must be metres"
)
DEGREES = (
    "most directions have a standard deviation of 0.5 or more, as if in degrees; the units must "
    "be radians (give 1e6 for a direction that was not measured)"
)
LARGEST_SD_DIRECTION = 0.5
"""Radians. A unit vector with more noise than this points almost anywhere."""
VAGUEST_IN_DEGREES = 90.0

_PER_METRE = {"millimetres": 1000.0, "centimetres": 100.0, "inches": 1 / 0.0254}
_MODEL_RATIO, _SCENE_RATIO = 30.0, 300.0
"""Points may lie anywhere on their planes, a scene's above all, so only gross ratios count."""
_LEAST_SIZE = 2.0
"""An object's spread in any of those units is more than this."""


def unit_fault(pairings: Pairings, solution: Solution, false_alarm: float) -> str:
    """Return why the units of solved `pairings` cannot be right, or nothing."""
    best = solution.fits[0] if solution.fits else None
    noise = best.constraints.noise if best else Noise(pairings)
    if _in_degrees(noise):
        return DEGREES
    members = np.count_nonzero(best.members) if best else 0
    if best and members == len(pairings):
        model, scene = best.constraints.spreads
    else:
        model, scene = Constraints(noise, np.ones(len(pairings), dtype=bool)).spreads
        if (radii := (pairings.model.radii > 0) & (pairings.scene.radii > 0)).any():
            model = max(model, np.median(pairings.model.radii[radii]))
            scene = max(scene, np.median(pairings.scene.radii[radii]))
    # Scene points that only name a line or a plane may lie anywhere.
    if max(model, scene) < _LEAST_SIZE or (noise.scene_hosts | pairings.known).all():
        return ""
    # Scene points that coincide tell no size.
    resolved = 10 * math.sqrt(noise.variances[0].min())
    if model > _MODEL_RATIO * max(scene, resolved):
        names, ratio, power = ("model", "scene"), model / max(scene, resolved / 10), -1
    elif 1e-3 < model < scene / _SCENE_RATIO:
        names, ratio, power = ("scene", "model"), scene / model, 1
    else:
        return ""
    for unit, factor in sorted(_PER_METRE.items(), key=lambda each: _apart(each[1], ratio)):
        # Where the pairings check the size, only one of the two readings fits.
        fits = solve(_resized(pairings, factor**power), false_alarm, np.eye(3)).fits
        if not members or (fits and np.count_nonzero(fits[0].members) >= members):
            return WRONG_SIZE.format(names[0], factor, names[1], unit)
    return ""


def _in_degrees(noise: Noise) -> bool:
    variances = noise.variances[1]
    if not np.count_nonzero(variances >= LARGEST_SD_DIRECTION**2):
        return False
    stated = variances[(noise.degrees[1] > 0) & ~noise.pairings.known]
    stated = stated[stated <= VAGUEST_IN_DEGREES**2]
    return 2 * int(np.count_nonzero(stated >= LARGEST_SD_DIRECTION**2)) > len(stated)


def _apart(first: float, second: float) -> float:
    return abs(math.log(first / second))


def _resized(pairings: Pairings, factor: float) -> Pairings:
    model = pairings.model
    points = factor * model.points
    resized = dataclasses.replace(model, points=points, radii=factor * model.radii)
    return dataclasses.replace(pairings, model=resized)
