"""Every pose that fits a set of pairings, found with no starting guess."""

import dataclasses
import functools
import math

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, matrix_from_quaternion
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.solver.constraints import Constraints, states_of
from fusion_nodes.pose.core.solver.fitting import Fit, angle_towards, descend, fit_from
from fusion_nodes.pose.core.solver.perspective import minimise
from fusion_nodes.pose.core.solver.resection import resect
from fusion_nodes.pose.core.solver.small_matrices import best_rotation, eigen

RIVAL_MARGIN = 14.0
"""In chi-square: a pose that is over a thousand times less likely than the best is no rival."""
_MAX_SOLUTIONS = 9
_MAX_FAILED_STARTS = 3
_SAME_TURN = 0.05
"""Radians within which two minima are the same, however precise they are."""
_SAME_TILT = 0.15
"""The most that noise adds to that in perspective, where two clear minima may each be wide."""
_SAME_TRACE = 1 + 2 * math.cos(_SAME_TURN + _SAME_TILT)
_SLIGHT_TURN = 0.005
"""Radians of a free turn that change no residual enough to fit again."""
_MAX_RESECTED = 32
_TURNS = np.arange(12) * math.tau / 12
"""The starts about an axis that is known."""
_CLOSED_FORM_INFORMATION = 100.0
"""The information in 1/rad², for each pairing, from which a closed-form rotation is trusted."""


def all_fits(constraints: Constraints, reference: Array) -> list[Fit]:
    """Return the distinct minima that fit about equally, the best first.

    Among equals, and along a free turn, the rotation nearest to `reference` is preferred.
    """
    rotation, axis, decided = _closed_form(constraints)
    if decided:
        return [fit_from(constraints, rotation, np.zeros(3))]

    noise = constraints.noise
    if constraints.in_perspective and (resected := _resected_fits(constraints)):
        return resected
    if axis is None:
        spread = _spread_rotations(96 if noise.mixed or (noise.degrees.sum(0) == 1).any() else 32)
        starts, steps = np.concatenate([[reference, rotation], spread @ reference]), 25
    else:
        angles = _TURNS + angle_towards(rotation, reference, axis)
        starts, steps = exp_rotation(angles[:, None] * axis) @ rotation, 4
    damping = slide_damping(noise.spurious_weights, constraints.members)
    rotations, translations = descend(
        constraints.quadratic, starts, np.zeros((len(starts), 3)), damping, steps
    )
    states = states_of(rotations, translations)
    costs = ((states @ constraints.quadratic) * states).sum(axis=1)
    for index in range(len(costs)) if noise.has_rays else ():
        pose = constraints.pose(rotations[index], translations[index])
        costs[index] += 2 * constraints.max_cost * noise.behind(pose)[constraints.members].any()
    if costs.min() > constraints.max_cost:
        return [fit_from(constraints, rotations[costs.argmin()], translations[costs.argmin()])]
    # These costs are rough: the descent stops early, and the noise may depend on the pose.
    slack = 10 if noise.depends_on_pose else 2
    pending = costs <= slack * (max(costs.min(), 0.0) + RIVAL_MARGIN)
    pending[costs.argmin()] = True
    nearness = np.einsum("kij,ij->k", rotations, reference)
    order = np.floor(np.maximum(costs - costs.min(), 0) / 4) * 10 - nearness
    fits: list[Fit] = []
    failed_starts = 0
    while pending.any() and len(fits) < _MAX_SOLUTIONS and failed_starts < _MAX_FAILED_STARTS:
        index = int(np.where(pending, order, np.inf).argmin())
        fit = _turned_towards(
            fit_from(constraints, rotations[index], translations[index]), reference
        )
        pending &= ~same_turn(fit, rotations)
        pending[index] = False
        is_new = not any(same_turn(other, fit.rotation[None])[0] for other in fits)
        worthwhile = min([constraints.max_cost, *(other.cost + RIVAL_MARGIN for other in fits)])
        failed_starts += not (is_new and fit.cost < worthwhile)
        if is_new:
            fits.append(fit)
    least = min(fit.cost for fit in fits)
    fits = [fit for fit in fits if fit.cost <= least + RIVAL_MARGIN] or fits
    return sorted(fits, key=lambda fit: (fit.cost > least + 4, -(fit.rotation * reference).sum()))


def _resected_fits(constraints: Constraints) -> list[Fit]:
    """Return the minima that triples of rays lead to, the likeliest first. A flat model has two."""
    rotations, translations = resect(constraints.noise.pairings, constraints.members, _MAX_RESECTED)
    fits: list[Fit] = []
    reached: list[Array] = []
    pending = np.ones(len(rotations), dtype=bool)
    while pending.any():
        start = Transform(rotations[pending.argmax()], translations[pending.argmax()])
        rotation, translation = minimise(constraints, start.rotation, constraints.centred(start))
        for each in (start.rotation, rotation):
            pending &= np.einsum("kij,ij->k", rotations, each) < _SAME_TRACE
        if all(np.vdot(rotation, other) < _SAME_TRACE for other in reached):
            reached.append(rotation)
            fits.append(fit_from(constraints, rotation, translation))
        if len(fits) >= _MAX_FAILED_STARTS and min(f.cost for f in fits) > constraints.max_cost:
            break
    distinct: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        if not distinct or (
            fit.cost < distinct[0].cost + RIVAL_MARGIN
            and not any(same_turn(other, fit.rotation[None])[0] for other in distinct)
        ):
            distinct.append(fit)
    return distinct


def slide_damping(spurious_weights: Array, members: Array) -> Array:
    """Return a damping for `descend` that exceeds spurious information; `members` (..., n)."""
    least = np.where(members & (spurious_weights > 0), spurious_weights, np.inf).min(axis=-1)
    return np.where(np.isfinite(least), 10 * least, 0.0) + 1e-9


def same_turn(fit: Fit, rotations: Array, slack: float = _SAME_TURN) -> Array:
    """Say which of (k, 3, 3) `rotations` differ from the fit's only by noise and free turns."""
    axes = fit.freedom.turns[3:]
    if axes.shape[1] > 1:
        return np.ones(len(rotations), dtype=bool)
    apart = rotations @ fit.rotation.T
    # With one free turn only its axis must be kept; with none, the angle of the whole turn counts.
    whole = (np.einsum("kii->k", apart) - 1) / 2
    cosines = apart @ axes[:, 0] @ axes[:, 0] if axes.size else whole
    widest = slack + _SAME_TILT if fit.constraints.in_perspective else 1.0
    tolerance = slack + 4 * math.sqrt(fit.covariance[3:, 3:].trace())
    return cosines > math.cos(min(tolerance, widest))


def same_pose(fit: Fit, other: Transform, slack: float = _SAME_TURN) -> bool:
    """Say whether `other` differs from the fit only by noise, free motions and `slack` rad."""
    if not same_turn(fit, other.rotation[None], slack)[0]:
        return False
    # Compare at a point that the free turns leave in place.
    centre = fit.constraints.scene_centre
    motions = fit.freedom.motions(centre)
    pivot = motions[-1].point if motions else centre
    shift = other.apply(fit.pose.inverse().apply(pivot)) - pivot
    shift -= fit.freedom.slides @ (shift @ fit.freedom.slides)
    covariance = fit.covariance
    lever = float(np.linalg.norm(pivot - centre))
    variance = covariance[:3, :3].trace() + lever**2 * covariance[3:, 3:].trace()
    travel = float(np.linalg.norm(fit.constraints.centred(other) - fit.translation))
    allowed = 4 * math.sqrt(variance) + (_SAME_TURN * travel if motions else 0.0)
    return bool(np.linalg.norm(shift) <= allowed)


def _closed_form(constraints: Constraints) -> tuple[Array, Array | None, bool]:
    """Return the rotation that signed directions and points give, and whether it will do.

    Between the two stands the scene's axis that they fix, if only the turn about it is open.
    """
    noise, members = constraints.noise, constraints.members
    model, scene = noise.pairings.model, noise.pairings.scene
    weights = noise.weights[1] * noise.relations.aligned * members
    correlation = (scene.directions.T * weights).dot(model.directions)
    points = noise.weights[0] * (noise.degrees[0] == 3) * members
    if np.count_nonzero(points):
        offsets = constraints.scene_points
        offsets = offsets - (offsets @ points / points.sum())[:, None]
        correlation += (offsets * points) @ constraints.model_points.T
    rotation, (first, second, third) = best_rotation(correlation)
    count = np.count_nonzero(weights + points)
    enough = _CLOSED_FORM_INFORMATION * (count + 1)
    if second + third > enough + 1e-9 * first:
        return rotation, None, True
    axis = eigen(correlation @ correlation.T)[1][:, 2] if first > enough else None
    # The directions' least cost; a search is pointless if that alone is too much.
    least = 2 * (weights.sum() - first - second - third)
    return rotation, axis, not points.any() and least > constraints.max_cost


@functools.cache
def _spread_rotations(count: int) -> Array:
    """Return rotations that cover all others evenly (Alexa's super-Fibonacci spiral, 2022)."""
    steps = np.arange(count) + 0.5
    inner, outer = np.sqrt(steps / count), np.sqrt(1 - steps / count)
    a, b = math.tau * steps / math.sqrt(2), math.tau * steps / 1.533751168755204
    quaternions = [inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)]
    return matrix_from_quaternion(np.stack(quaternions, axis=1))


def _turned_towards(fit: Fit, reference: Array) -> Fit:
    """Use a single free turn to come as near to `reference` as it allows."""
    if fit.freedom.turns.shape[1] != 1:
        return fit
    motion = fit.freedom.motions(np.zeros(3))[-1]
    angle = angle_towards(fit.rotation, reference, motion.direction)
    turn = exp_rotation(angle * motion.direction)
    translation = turn @ (fit.translation - motion.point) + motion.point
    if abs(angle) < _SLIGHT_TURN:
        return dataclasses.replace(fit, rotation=turn @ fit.rotation, translation=translation)
    turned = fit_from(fit.constraints, turn @ fit.rotation, translation)
    return turned if turned.cost < fit.cost + RIVAL_MARGIN / 2 else fit
