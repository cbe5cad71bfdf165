"""From one object's pairings to its pose."""

import dataclasses
import math

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.hints import (
    MAX_OVERCONFIDENCE,
    REPEATS,
    failure_hints,
    result_hints,
)
from fusion_nodes.pose.core.model import Model
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import MAX_ALTERNATIVES, MAX_PAIRINGS, Pairings
from fusion_nodes.pose.core.result import (
    ALTERNATIVE,
    INLIER,
    OUTLIER,
    REFUSED,
    UNCHECKED,
    PoseEstimate,
)
from fusion_nodes.pose.core.screening import FAULT_REASONS, NOISE_REPLACED, Screened, screen
from fusion_nodes.pose.core.shared_errors import shared_covariance
from fusion_nodes.pose.core.solver.batch import Solution, solve
from fusion_nodes.pose.core.solver.fitting import Fit
from fusion_nodes.pose.core.solver.resection import with_depths
from fusion_nodes.pose.core.symmetry import is_same_placement, nearest_symmetry, split_motions
from fusion_nodes.pose.core.uncertainty import moved_to, positive_definite, published, with_rivals
from fusion_nodes.pose.core.units import unit_fault

NO_PAIRINGS = "there is no usable pairing"
TOO_MANY = f"there are over {MAX_PAIRINGS} pairings or {MAX_ALTERNATIVES} alternatives; send fewer"
OUT_OF_RANGE = "the pairings' numbers differ too much in size to give a pose; check their units"

_DEFAULTS = PoseParameters()
_NO_MODEL = Model()
_UNTURNED = np.eye(3)


def estimate_pose(
    pairings: Pairings,
    parameters: PoseParameters = _DEFAULTS,
    model: Model | None = None,
    last_pose: Transform | None = None,
    noise_scales: tuple[float, float] = (1.0, 1.0),
) -> PoseEstimate:
    """Return `scene_from_model` with its covariance, or the reason why there is none.

    `model` supplies named patches, symmetries and prior knowledge, the last in the scene's frame.
    `last_pose` only chooses among poses that fit equally; no starting guess is needed. Faulty
    pairings are refused one by one, and nothing is raised. `noise_scales` multiply the standard
    deviations of points and of directions; a `PoseTracker` finds them from many views.
    """
    model = model or _NO_MODEL
    if len(pairings) > MAX_PAIRINGS:
        return PoseEstimate(np.full(len(pairings), REFUSED), TOO_MANY)
    screened = screen(model.resolve(pairings), parameters)
    sound = screened.pairings
    if noise_scales != (1.0, 1.0):
        sound = sound.with_noise_scaled(noise_scales)
    readings = _readings(sound)
    if not 0 < len(readings) <= MAX_ALTERNATIVES:
        estimate = PoseEstimate(
            np.full(len(pairings), REFUSED), TOO_MANY if readings else NO_PAIRINGS
        )
        return dataclasses.replace(estimate, refusals=_refusals(screened))
    if (originals := sound.originals()) is not None:
        readings = [reading & (originals == np.arange(len(sound))) for reading in readings]
    try:
        with np.errstate(all="ignore"):
            estimate = _estimate(with_depths(sound), readings, parameters, model, last_pose)
    except np.linalg.LinAlgError:
        estimate = _failure(sound, OUT_OF_RANGE)
    except InputError as error:
        estimate = _failure(sound, str(error))
    if noise_scales != (1.0, 1.0):
        estimate = dataclasses.replace(estimate, misfit=estimate.misfit * np.square(noise_scales))
    if originals is not None:
        warnings = (*estimate.warnings, REPEATS)
        estimate = dataclasses.replace(
            estimate, verdicts=estimate.verdicts[originals], warnings=warnings
        )
    if refusals := _refusals(screened):
        verdicts = np.full(len(pairings), REFUSED)
        verdicts[screened.faults == 0] = estimate.verdicts
        return dataclasses.replace(estimate, verdicts=verdicts, refusals=refusals)
    return estimate


def _readings(pairings: Pairings) -> list[BoolArray]:
    """Return a mask for each alternative set, the preferred one first."""
    numbers = pairings.alternatives
    if not np.count_nonzero(numbers):
        return [numbers == 0] if len(numbers) else []
    return [numbers == number for number in np.unique(numbers)[: MAX_ALTERNATIVES + 1]]


def _refusals(screened: Screened) -> tuple[tuple[str, int], ...]:
    if not (np.count_nonzero(screened.faults) or np.count_nonzero(screened.replaced)):
        return ()
    counts = np.bincount(screened.faults, minlength=1).tolist()
    counts[0] = int(np.count_nonzero(screened.replaced))
    reasons = (NOISE_REPLACED, *FAULT_REASONS[1:])
    return tuple((reasons[code], count) for code, count in enumerate(counts) if count)


def _failure(pairings: Pairings, reason: str) -> PoseEstimate:
    return PoseEstimate(np.full(len(pairings), OUTLIER), reason, pairings=pairings)


def _estimate(
    pairings: Pairings,
    readings: list[BoolArray],
    parameters: PoseParameters,
    model: Model,
    last_pose: Transform | None,
) -> PoseEstimate:
    priors = [screen(model.priors, parameters).pairings] if len(model.priors) else []
    reference = _UNTURNED if last_pose is None else last_pose.rotation
    sets = [
        Pairings.concatenate(
            [pairings if np.count_nonzero(reading) == len(reading) else pairings[reading], *priors]
        )
        for reading in readings
    ]
    solutions = [solve(each, parameters.false_alarm, reference) for each in sets]
    solved = [index for index, solution in enumerate(solutions) if solution.fits]
    chosen = solved[0] if solved else 0
    if fault := unit_fault(sets[chosen], solutions[chosen], parameters.false_alarm):
        return _failure(pairings, fault)
    if not solved:
        return _explained(pairings, solutions[0])

    distinct: list[Fit] = []
    # A reading that only just fails is too plausible to drop without a word.
    marginal = [fit for solution in solutions if (fit := _near_fit(solution))]
    for fit in [*(fit for solution in solutions for fit in solution.fits), *marginal]:
        if not any(is_same_placement(model, other, fit.pose) for other in distinct):
            distinct.append(fit)
    best = distinct[0]
    pose, covariance = best.pose, best.covariance
    if parameters.method == "iekf":
        pose, covariance = _filtered(best)
        # The filter may have gone to any of the poses that fit.
        nearest = max(distinct, key=lambda fit: np.vdot(fit.rotation, pose.rotation))
        distinct.sort(key=lambda fit: fit is not nearest)
    rivals = tuple(fit.pose for fit in distinct[1 : MAX_ALTERNATIVES + 1])
    covariance = covariance + shared_covariance(best, parameters)
    verdicts = _verdicts(best, readings[chosen])
    estimate = _result(best, pose, covariance, pairings, verdicts, model, last_pose)
    return with_rivals(estimate, rivals) if rivals and not estimate.reason else estimate


def _near_fit(solution: Solution) -> Fit | None:
    """Return the fit of a failed set, if too small a covariance would explain the failure."""
    fit = solution.everything
    return fit if fit and fit.cost < MAX_OVERCONFIDENCE**2 * fit.redundancy else None


def _explained(pairings: Pairings, solution: Solution) -> PoseEstimate:
    failure = _failure(pairings, solution.reason)
    if solution.everything:
        failure = dataclasses.replace(failure, warnings=tuple(failure_hints(solution.everything)))
    if fit := _near_fit(solution):
        misfit, redundancy = fit.residual_sums()
        if (misfit <= MAX_OVERCONFIDENCE**2 * np.maximum(redundancy, 0.1)).all():
            failure = dataclasses.replace(failure, misfit=misfit, redundancy=redundancy)
    return failure


def _verdicts(fit: Fit, reading: BoolArray) -> IntArray:
    verdicts, own = np.full(len(reading), ALTERNATIVE), np.where(fit.members, INLIER, OUTLIER)
    own[fit.unchecked] = UNCHECKED
    verdicts[reading] = own[: np.count_nonzero(reading)]
    return verdicts


def _filtered(fit: Fit) -> tuple[Transform, Array]:
    """Return the paper's pose from the fit's members, and its covariance about their centre."""
    from fusion_nodes.pose.core.iekf.from_pairings import filter_pose

    if fit.constraints.noise.has_rays:
        raise InputError("method iekf takes no pixels; use method batch")
    pose, covariance = filter_pose(fit.constraints.noise.pairings[fit.members])
    lever = fit.constraints.scene_centre - pose.translation
    return pose, positive_definite(moved_to(covariance, lever))


def _result(
    fit: Fit,
    pose: Transform,
    fixed_covariance: Array,
    pairings: Pairings,
    verdicts: IntArray,
    model: Model,
    last_pose: Transform | None,
) -> PoseEstimate:
    if model.symmetries and last_pose is not None:
        symmetry = nearest_symmetry(model, pose, last_pose.rotation)
        pose, pairings = pose @ symmetry, pairings.with_model_in(symmetry.inverse())
    centre = fit.constraints.scene_centre
    covariance, centre_covariance, information = published(
        fixed_covariance, fit.freedom, centre, pose.translation
    )
    if not (
        math.hypot(*pose.translation.tolist()) <= MAX_COORDINATE
        and math.isfinite(np.vdot(covariance, information))
    ):
        return _failure(pairings, OUT_OF_RANGE)
    free_motions, symmetry_axes = split_motions(model, fit, pose)
    misfit, redundancy = fit.residual_sums()
    return PoseEstimate(
        verdicts,
        warnings=tuple(result_hints(fit)),
        pose=pose,
        covariance=covariance,
        centre=centre,
        centre_covariance=centre_covariance,
        fixed_covariance=fixed_covariance,
        information=information,
        free_motions=free_motions,
        symmetry_axes=symmetry_axes,
        symmetric_poses=tuple(pose @ member for member in model.symmetry_group[1:]),
        pairings=pairings,
        misfit=misfit,
        redundancy=redundancy,
    )
