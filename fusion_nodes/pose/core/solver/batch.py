"""The batch solver: which pairings to believe, and the poses that they give."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.pose.core.patches import Pairings
from fusion_nodes.pose.core.solver.consensus import agreeing_sets, more_may_agree
from fusion_nodes.pose.core.solver.constraints import Constraints
from fusion_nodes.pose.core.solver.fitting import Fit, gates_of
from fusion_nodes.pose.core.solver.noise import Noise
from fusion_nodes.pose.core.solver.small_matrices import eigen
from fusion_nodes.pose.core.solver.solutions import RIVAL_MARGIN, all_fits, same_pose

CONTRADICTION = "the pairings contradict each other, and no set of them stands out as right"
MIRRORED = (
    "the scene is a mirror image of the model; check for a left-handed frame or a reversed normal"
)
AGAINST_PRIOR = "the pairings contradict the model's prior knowledge"
WRONG_RADII = "no scene patch has the radius of its model patch"
NOTHING_MEASURED = "every variance says that its value was not measured"

_MAX_SETS = 6
_MAX_ROUNDS = 15
_PER_PAIRING, _PER_CHECK = 8.0, 6.0
"""What a set gains, in chi-square, for each member and for each redundant number that agrees:
about twice the log odds against that happening by chance."""
_TIE_MARGIN = 8.0
"""Two sets whose scores differ by less than this chi-square are tied."""
_RETRY_GATES = 16.0
"""An outlier within this multiple of its gate is tried as a member, if a member is unchecked."""
_SIGNIFICANCE = 0.001
"""A minority is believed if wrong pairings would agree as well in under this share of inputs."""

_Fitter = Callable[[BoolArray], list[Fit]]
"""Gives `all_fits` of a set of members."""


@dataclass(frozen=True, eq=False)
class Solution:
    fits: list[Fit]
    """The best first, then its rivals. Empty if there is a `reason`."""
    reason: str = ""
    everything: Fit | None = None
    """On failure, the fit of all pairings, from which hints are drawn."""


def solve(pairings: Pairings, false_alarm: float, reference: Array) -> Solution:
    """Solve screened pairings. Among equal poses, the rotation nearest to `reference` leads."""
    noise = Noise(pairings)
    if not np.count_nonzero(noise.degrees):
        return Solution([], NOTHING_MEASURED)
    eligible = _radii_agree(noise)
    if not np.count_nonzero(eligible > pairings.known):
        return Solution([], WRONG_RADII)
    gates = gates_of(noise, false_alarm)
    fits_of = _fitter(noise, reference)
    fits = fits_of(eligible)
    if passing := _passing(fits, gates):
        return Solution(passing)

    candidates = _candidates(noise, eligible, gates, fits_of)
    best = candidates[0][0] if candidates else None
    significant = best is not None and _is_significant(best)
    members = best.members if best is not None and significant else eligible & False
    if (
        not _normals_are_handed(noise, members)
        and more_may_agree(fits[0].constraints, int(members.sum()))
        and _mirror_fits_more(pairings, eligible, gates, members, best.cost if best else 0.0)
    ):
        return Solution([], MIRRORED, fits[0])
    if best is not None and significant:
        ties = [
            other[0]
            for other in candidates[1:]
            if _is_close(other[0], best) and not same_pose(best, other[0].pose, slack=0.0)
        ]
        if not ties and best.members[pairings.known].all():
            return Solution(candidates[0])
    observed = pairings[~pairings.known]
    if len(observed) < len(pairings) and solve(observed, false_alarm, reference).fits:
        return Solution([], AGAINST_PRIOR, fits[0])
    return Solution([], CONTRADICTION, fits[0])


def _fitter(noise: Noise, reference: Array) -> _Fitter:
    """The search comes back to the same sets often, so their fits are remembered."""
    known: dict[bytes, list[Fit]] = {}

    def fits_of(members: BoolArray) -> list[Fit]:
        if (key := members.tobytes()) not in known:
            known[key] = all_fits(Constraints(noise, members), reference)
        return known[key]

    return fits_of


def _passing(fits: list[Fit], gates: Array) -> list[Fit]:
    return [fit for fit in fits if not np.count_nonzero(fit.members > (fit.chi_squares <= gates))]


def _radii_agree(noise: Noise) -> BoolArray:
    model, scene = noise.pairings.model, noise.pairings.scene
    if not (np.count_nonzero(model.radii) and np.count_nonzero(scene.radii)):
        return np.ones(len(model), dtype=bool)
    stated = np.minimum(model.radius_variances, UNUSED_VARIANCE)
    stated = stated + np.minimum(scene.radius_variances, UNUSED_VARIANCE)
    # A radius fitted to part of a surface is often worse than its axis, and rarely says so.
    assumed = noise.variances[0] + (0.02 * model.radii) ** 2
    variances = stated + np.where(scene.radius_variances > 0, 0.0, assumed)
    given = (model.radii > 0) & (scene.radii > 0)
    return ~given | ((model.radii - scene.radii) ** 2 <= 25 * variances)


def _candidates(
    noise: Noise, eligible: BoolArray, gates: Array, fits_of: _Fitter
) -> list[list[Fit]]:
    """Return the fits of each set that agrees within itself, the best set first."""
    found: list[list[Fit]] = []
    tried = 0
    for members in agreeing_sets(noise, eligible, gates):
        if tried == _MAX_SETS:
            break
        if members.any() and not any((fits[0].members >= members).all() for fits in found):
            tried += 1
            found += _refine_inliers(members, eligible, gates, fits_of, found)
    # Triples miss what only many pairings decide, such as points that each lie in a plane.
    if not found or (noise.degrees.sum(axis=0) <= 2).any():
        found += _refine_inliers(eligible, eligible, gates, fits_of, found)
    # The search's wide gates join two pairings that just disagree, and either may be the wrong one.
    best = max((fits[0] for fits in found), key=_score, default=None)
    if best is not None and best.unchecked.any():
        for outsider in np.flatnonzero(
            eligible & (best.chi_squares < _RETRY_GATES * gates) & ~best.members
        )[:2]:
            trusted = np.arange(len(eligible)) == outsider
            found += _refine_inliers(
                best.members | trusted, eligible, gates, fits_of, trusted=trusted
            )
    return sorted(found, key=lambda fits: -_score(fits[0]))


def _refine_inliers(
    members: BoolArray,
    eligible: BoolArray,
    gates: Array,
    fits_of: _Fitter,
    found: Sequence[list[Fit]] = (),
    trusted: BoolArray | bool = False,
) -> list[list[Fit]]:
    """Refit until stable: drop members outside their gates unless `trusted`, and add inliers.

    A set that comes to add nothing to those already `found` is given up.
    """
    admissible = eligible.copy()
    settled = []
    for _ in range(_MAX_ROUNDS):
        fits = fits_of(members)
        passing = _passing(fits, gates)
        fit = (passing or fits)[0]
        members, excess = fit.members.copy(), fit.chi_squares / gates
        if passing:
            settled = [passing]
            newcomers = admissible & ~members & (excess <= 1)
            if not newcomers.any():
                break
            members |= newcomers
        else:
            excess = np.where(members > trusted, excess, 0.0)
            worst = np.argsort(-excess)[: 1 + members.sum() // 8]
            worst = worst[excess[worst] > 1]
            members[worst] = admissible[worst] = False
            if not (len(worst) and members.any()) or any(
                _adds_nothing(members, fits[0]) for fits in found
            ):
                break
    return settled


def _adds_nothing(members: BoolArray, fit: Fit) -> bool:
    """Say whether a set is part of the fit's. Without an unchecked member it may be a rival."""
    return bool((fit.members >= members).all() and (members >= fit.unchecked).all())


def _score(fit: Fit) -> float:
    has_priors = bool((fit.members & fit.constraints.noise.pairings.known).any())
    votes = int(fit.members.sum()) + 2 * has_priors
    return _PER_PAIRING * votes + _PER_CHECK * fit.redundancy - fit.cost


def _is_close(other: Fit, best: Fit) -> bool:
    """Say whether a second set scores nearly as well, allowing more the more they differ."""
    disputed = int(np.count_nonzero(best.members > other.members))
    return _score(other) > _score(best) - max(_TIE_MARGIN, _PER_CHECK * disputed)


def _is_significant(fit: Fit) -> bool:
    """Say whether the members are a majority, or pass an a contrario test against chance."""
    noise, members = fit.constraints.noise, fit.members
    observed = ~noise.pairings.known
    count, total = int((members & observed).sum()), int(observed.sum())
    if fit.redundancy < 1:
        return False
    if 2 * count > total:
        return True
    # A wrong value is spread over about two radians, or over the scene; it passes within ±3 sd.
    ranges = np.array([[max(2 * fit.constraints.spreads[1], 1e-9)], [2.0]])
    chances = np.minimum(6 * np.sqrt(noise.variances) / ranges, 1.0)
    checks = np.maximum(noise.degrees - fit.leverages, 0.0)
    # Repeats of one pairing, and the normals of parallel faces, agree whether right or wrong.
    scene = noise.pairings.scene
    checks[1] /= _multiplicity(np.abs(scene.directions), members, 0.1)
    checks[0] /= _multiplicity(scene.points, members, 1e-9)
    log_sets = math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)
    return bool(log_sets + ((checks * np.log(chances)) @ members).sum() < math.log(_SIGNIFICANCE))


def _multiplicity(values: Array, members: BoolArray, cell: float) -> Array:
    """Return for each member how many members share its cell of a grid."""
    cells = np.round(values[members] / cell) @ (1.0, math.e**7, math.pi**13)
    ordered = np.sort(cells)
    result = np.ones(len(members))
    result[members] = ordered.searchsorted(cells, "right") - ordered.searchsorted(cells)
    return result


def _normals_are_handed(noise: Noise, members: BoolArray) -> bool:
    """Say whether the members' signed directions span space, so that no mirror image fits them."""
    normals, weights = noise.host_directions, noise.weights[1] * noise.relations.aligned * members
    return bool(eigen((normals * weights) @ normals.T)[0][0] > 25 * (members.sum() + 1))


def _mirror_fits_more(
    pairings: Pairings, eligible: BoolArray, gates: Array, members: BoolArray, cost: float
) -> bool:
    """Say whether most pairings, and more than `members` of this `cost`, fit the mirror image."""
    flip = np.array([-1.0, 1.0, 1.0])
    both, model = np.tile(flip, 2), pairings.model
    image = dataclasses.replace(
        model,
        points=model.points * flip,
        directions=model.directions * flip,
        covariances=model.covariances * np.outer(both, both),
    )
    noise = Noise(dataclasses.replace(pairings, model=image))
    fits_of = _fitter(noise, np.eye(3))
    # Members that tell left from right settle the question. Any two patches do not.
    if members.any() and not any(
        fit.cost < cost + RIVAL_MARGIN for fit in _passing(fits_of(members), gates)
    ):
        return False
    if _passing(fits_of(eligible), gates):
        return True
    needed = max(members.sum(), 3, eligible.sum() // 2)
    if needed + 1 >= eligible.sum():
        return False
    for candidate in agreeing_sets(noise, eligible, gates)[:1]:
        if candidate.sum() > needed:
            settled = _refine_inliers(candidate, eligible, gates, fits_of)
            return bool(settled and settled[0][0].members.sum() > needed)
    return False
