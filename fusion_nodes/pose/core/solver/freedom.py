"""Which motions the pairings leave free.

Noise makes parallel planes slightly oblique, so the information H has full rank where it should
not. A motion v is therefore free unless vᵀ H v exceeds vᵀ N v, the spurious information that
noise alone would give.
"""

import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import perpendicular_basis, skew
from fusion_nodes.pose.core.result import FREE_VARIANCE, ROTATION, TRANSLATION, FreeMotion
from fusion_nodes.pose.core.solver.constraints import Constraints, tangents_of
from fusion_nodes.pose.core.solver.small_matrices import eigen, inverse_root, is_positive_definite

_IDENTITY, _SIX = np.eye(3), np.eye(6)
# Less information than this, in 1/m² and 1/rad², says nothing even without noise.
_LEAST = np.repeat([1 / FREE_VARIANCE, 1.0], 3)
_ROUNDING = 1e-12 * np.kron(np.eye(2), np.ones((3, 3)))
# For a plane or axis with direction h at x, the rows [h, x × h] from the products x_i h_j.
_CROSS = skew(np.eye(3)).transpose(1, 0, 2).reshape(3, 9)


@dataclass(frozen=True, eq=False)
class Freedom:
    """Motions (δ, ω) as columns."""

    slides: Array
    """(3, a): orthonormal directions of the free translations."""
    turns: Array
    """(6, b): the free rotations, with orthonormal ω."""
    fixed: Array
    """(6, 6 - a - b): an orthonormal basis of the rest."""

    @property
    def count(self) -> int:
        return 6 - self.fixed.shape[1]

    @property
    def free(self) -> Array:
        return np.concatenate([_SIX[:, :3].dot(self.slides), self.turns], axis=1)

    def motions(self, centre: Array) -> tuple[FreeMotion, ...]:
        """Name the free motions, given the point that ω turns about."""
        if not self.count:
            return ()
        slides = [FreeMotion(TRANSLATION, centre, slide) for slide in self.slides.T]
        turns = [
            FreeMotion(ROTATION, centre + skew(turn[3:]) @ turn[:3], turn[3:], _pitch(turn))
            for turn in self.turns.T
        ]
        return (*slides, *turns)


def _pitch(turn: Array) -> float:
    pitch = float(turn[:3] @ turn[3:])
    return pitch if abs(pitch) > 1e-9 else 0.0


NO_FREEDOM = Freedom(np.zeros((3, 0)), np.zeros((6, 0)), np.eye(6))


def find_freedom(
    constraints: Constraints, rotation: Array, translation: Array, information: Array
) -> Freedom:
    """Return the free motions at a centred pose, which has this `information`."""
    noise, members, levers = constraints.noise, constraints.members, constraints.scene_points
    if noise.mixed:
        placed = rotation @ constraints.model_points + translation[:, None]
        levers = np.where(noise.scene_hosts, placed, levers)
    bound = _spurious_bound(constraints, levers)
    if is_positive_definite(information - _regularised(information, bound)):
        return NO_FREEDOM
    hosts = np.where(noise.scene_hosts, noise.host_directions, rotation.dot(noise.host_directions))
    of_points, of_directions = _spurious_information(constraints, hosts, levers, members * 1.0)
    if is_positive_definite(information - _regularised(information, of_points + of_directions)):
        return NO_FREEDOM

    jacobians = constraints.apply(tangents_of(rotation, translation).T[:6]) * members
    turning = jacobians[:, 3:].reshape(6, -1)
    of_turning = turning @ turning.T
    found = _split(information, of_points + of_directions, of_turning, of_directions)
    # One precise plane's spurious information can hide a coarse one's real information. So look
    # again with each pairing weighed by the precision of its direction alone.
    spurious = constraints.spurious_weights
    if (
        found.count
        and spurious.any()
        and spurious.max() > 2 * (least := _least_spurious(constraints))
    ):
        shares = members * least / np.maximum(spurious, least)
        placing = (jacobians[:, :3] * np.sqrt(shares)).reshape(6, -1)
        of_points = _spurious_information(constraints, hosts, levers, shares)[0]
        even = placing @ placing.T + of_turning
        second = _split(even, of_points + of_directions, of_turning, of_directions)
        found = second if second.count < found.count else found
    # Noise gives every free turn a slight pitch; keep only a real one.
    pitches = (found.turns[:3] * found.turns[3:]).sum(axis=0)
    noise_level = 0.1 * max(constraints.spreads) + math.sqrt(noise.variances[0, members].min())
    found.turns[:3] -= found.turns[3:] * pitches * (np.abs(pitches) < noise_level)
    return found


def _least_spurious(constraints: Constraints) -> float:
    """Return the least spurious weight of a member, in 1/m².

    A member that has none counts with a thousandth of its real information.
    """
    noise = constraints.noise
    placed = constraints.members & (noise.degrees[0] > 0)
    real = 1e-3 / (noise.variances[0] + noise.pairings.slide_variances)
    spurious = constraints.spurious_weights
    return float(np.where(spurious > 0, spurious, real)[placed].min())


def _spurious_bound(constraints: Constraints, levers: Array) -> Array:
    """Return a diagonal matrix that is no less than N, for far less work."""
    spurious = constraints.spurious_weights
    shift = 4 * spurious.sum()
    turn = 4 * np.vdot(levers * spurious, levers) + 4 * np.count_nonzero(constraints.members)
    return _SIX * (_margin(1) * np.array([shift, shift, shift, turn, turn, turn]))


def _spurious_information(
    constraints: Constraints, hosts: Array, levers: Array, shares: Array
) -> tuple[Array, Array]:
    """Return the parts of N (6, 6) that come through the points and through the directions."""
    noise = constraints.noise
    relations = noise.relations
    spurious = constraints.spurious_weights * shares
    # A tilted host seems to hold what it leaves free: I - hhᵀ for a plane, 2 hhᵀ for an axis.
    everywhere = spurious * (relations.point_b > 0)
    along = spurious * (0.5 - 1.5 * relations.point_b)
    rows = np.concatenate([hosts, _CROSS @ (levers[:, None] * hosts).reshape(9, -1)])
    of_points = (rows * along) @ rows.T
    weighted = levers * everywhere
    moments, cross = weighted @ levers.T, skew(weighted.sum(axis=1))
    of_points[:3, :3] += everywhere.sum() * _IDENTITY
    of_points[:3, 3:] -= cross
    of_points[3:, :3] += cross
    of_points[3:, 3:] += moments.trace() * _IDENTITY - moments

    # A misplaced point gives a false lever arm: trace(P) I - P, for the point's projector P.
    placed = shares * (noise.degrees[0] > 0)
    of_points[3:, 3:] += placed @ (relations.point_degrees - relations.point_a) * _IDENTITY
    of_points[3:, 3:] -= (hosts * (placed * relations.point_b)) @ hosts.T

    # A noisy direction seems to hold the turn about itself.
    tilts = noise.tilt_variances * noise.weights[1] * constraints.members
    of_directions = np.zeros((6, 6))
    of_directions[3:, 3:] = (hosts * (2 * tilts * relations.direction_a)) @ hosts.T
    of_directions[3:, 3:] += tilts @ (1 - relations.direction_a) * _IDENTITY

    # N is a mean. The margin above it narrows as more pairings share in it.
    count = int(np.count_nonzero(constraints.members))
    alike = spurious.sum() ** 2 / (spurious @ spurious) if spurious.any() else count
    return _margin(alike) * of_points, _margin(count) * of_directions


def _margin(count: float) -> float:
    return (1 + 3 / math.sqrt(max(count, 1.0))) ** 2


def _regularised(information: Array, spurious: Array) -> Array:
    return spurious + _SIX * (_LEAST + _ROUNDING.dot((information + spurious).diagonal()))


def _split(
    information: Array, spurious: Array, of_turning: Array, turning_spurious: Array
) -> Freedom:
    spurious = _regularised(information, spurious)
    slides, held = _weak_directions(information[:3, :3], spurious[:3, :3])
    # Each turn goes with the shift that disturbs the pairings least.
    root = held.dot(inverse_root(held.T.dot(information[:3, :3]).dot(held)))
    twists = np.concatenate([-root.dot(root.T).dot(information[:3, 3:]), _IDENTITY])
    axes, rest = _weak_directions(twists.T @ information @ twists, twists.T @ spurious @ twists)
    if axes.size:
        turning_spurious = _regularised(of_turning, turning_spurious)
        by_directions = _weak_directions(of_turning[3:, 3:], turning_spurious[3:, 3:])
        if by_directions[0].size < axes.size:
            axes, rest = by_directions
    fixed = np.zeros((6, held.shape[1] + rest.shape[1]))
    fixed[:3, : held.shape[1]], fixed[3:, held.shape[1] :] = held, rest
    return Freedom(slides, twists @ axes, fixed)


def _weak_directions(information: Array, spurious: Array) -> tuple[Array, Array]:
    """Return orthonormal bases of where `information` is below `spurious`, and of the rest."""
    values, vectors = eigen(information + spurious)
    whiten = vectors / np.sqrt(np.maximum(values, 1e-15 * abs(values[-1]) + 1e-300))
    shares, directions = eigen(whiten.T @ information @ whiten)
    count = int(np.count_nonzero(shares < 0.5))
    if count in (0, 3):
        return _IDENTITY[:, :count], _IDENTITY[:, count:]
    weak = whiten @ directions[:, :count]
    odd = weak[:, 0] if count == 1 else skew(weak[:, 0]) @ weak[:, 1]
    odd = odd / math.copysign(math.hypot(*odd), odd[np.abs(odd).argmax()])
    pair = perpendicular_basis(odd)
    pair *= np.sign(pair[np.abs(pair).argmax(axis=0), (0, 1)])
    return (odd[:, None], pair) if count == 1 else (pair, odd[:, None])
