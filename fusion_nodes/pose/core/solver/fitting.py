"""Gauss-Newton from a nearby pose, and what the result says about each pairing."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.rotations import exp_rotation, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.solver import perspective
from fusion_nodes.pose.core.solver.constraints import Constraints, curvatures_of, tangents_of
from fusion_nodes.pose.core.solver.freedom import NO_FREEDOM, Freedom, find_freedom
from fusion_nodes.pose.core.solver.noise import Noise
from fusion_nodes.pose.core.solver.small_matrices import inverse_root

_MAX_ITERATIONS = 20
_CONVERGED = 1e-3
"""After a step that lowers the cost by less than this, the pose is within about 0.001 sd."""
_NEGLIGIBLE = 1e-5
"""The share of the cost that is not worth a step: at most 0.01 sd, and nothing for exact data."""
_LARGEST_TURN = 0.8
"""Radians in one step."""
_NEAR_MISS, _NOISY = 100.0, 40.0
"""The chi-squares below which an outlier only just misses, and still counts towards the noise.
The second is about twice a gate: with more, wrong pairings raise the noise until they fit."""
_UNCHECKED = 0.98
"""The leverage from which a pairing fixes a motion alone, so that no other checks it."""
_IDENTITY, _SKEW = np.eye(3), skew(np.eye(3)).reshape(3, 9)
_PARTS = np.kron(np.eye(2), np.ones(3))
_ROUNDING = 1e-11 * np.kron(np.eye(2), np.ones((3, 3)))


@dataclass(frozen=True, eq=False)
class Fit:
    """A local minimum of the members' cost. Motions are (δ, ω), as in `constraints`."""

    constraints: Constraints
    rotation: Array
    translation: Array
    """Between the centred frames."""
    freedom: Freedom
    information: Array
    """(6, 6), including the spurious information along free motions (see `freedom`)."""
    squares: Array
    """(2, n): the squared residuals of each pairing's point and direction."""
    leverages: Array
    """(2, n): how many of the pose's degrees of freedom each of those fixes."""
    chi_squares: Array
    """(n,): each pairing's leave-one-out chi-square, against the other members' pose."""
    unchecked: BoolArray

    @property
    def members(self) -> BoolArray:
        return self.constraints.members

    @functools.cached_property
    def pose(self) -> Transform:
        return self.constraints.pose(self.rotation, self.translation)

    @functools.cached_property
    def cost(self) -> float:
        """The members' chi-square; infinite if one of them lies behind its camera."""
        if self.constraints.noise.has_rays and np.isinf(self.chi_squares[self.members]).any():
            return math.inf
        return sum((self.squares @ self.members).tolist())

    @property
    def redundancy(self) -> int:
        """The residuals' degrees of freedom: measured values minus fixed motions."""
        return int((self.constraints.noise.counted @ self.members).sum()) - 6 + self.freedom.count

    @property
    def near_misses(self) -> BoolArray:
        """The outsiders that are within about ten standard deviations."""
        return (self.chi_squares < _NEAR_MISS) > self.members

    def residual_sums(self) -> tuple[Array, Array]:
        """Return the observed squared residuals of points and directions, and their expectations.

        The nearest outliers count too, or the gate would hide a covariance that is too small.
        """
        noise = self.constraints.noise
        counted, changes = self.members, -self.leverages
        if np.count_nonzero(counted) < len(counted):
            # An outsider that lies along a free motion says nothing about noise.
            outsiders = (self.chi_squares < _NOISY) & (self.leverages.sum(axis=0) < 10)
            counted, changes = counted | outsiders, np.where(counted, changes, self.leverages)
        counted = counted > noise.pairings.known
        expected = noise.counted + changes
        return self.squares.dot(counted), np.maximum(expected.dot(counted), 0.0)

    @functools.cached_property
    def covariance(self) -> Array:
        """(6, 6), of the fixed motions; it is zero along the free ones."""
        root = _covariance_root(self.information, self.freedom.fixed)
        covariance = root.dot(root.T)
        variances = covariance.diagonal().tolist()
        bend = self.constraints.spreads[1] * sum(variances[3:]) / 2
        if not bend**2 > 0.003 * sum(variances[:3]) > 0:
            return covariance
        if self.constraints.in_perspective:
            pose = self.rotation, self.translation
            return perspective.sampled_covariance(self.constraints, *pose, covariance)
        # Patches far apart turn on arcs. That moves the pose by a quadratic form in its own
        # error. Twice its second moment is added, because such a form has influential tails.
        tangents = tangents_of(self.rotation, self.translation)[:, :6]
        response = self.constraints.quadratic @ tangents @ covariance
        forms = curvatures_of(self.rotation, self.translation, root) @ response
        mean, entries = np.einsum("aai->i", forms), forms.reshape(-1, 6)
        return covariance + 2 * (np.outer(mean, mean) + 2 * entries.T @ entries)


@functools.lru_cache(maxsize=256)
def _gates_by_degrees(false_alarm: float) -> Array:
    return np.array([chi_square_quantile(1 - false_alarm, max(k, 1)) for k in range(7)])


def gates_of(noise: Noise, false_alarm: float) -> Array:
    """Return chi-square gates (n,) with a joint `false_alarm` rate (Bonferroni)."""
    degrees = noise.counted[0] + noise.counted[1]
    return _gates_by_degrees(max(false_alarm / len(degrees), 1e-15))[degrees.astype(int)]


def descend(
    quadratics: Array, rotations: Array, translations: Array, damping: Array | float, steps: int
) -> tuple[Array, Array]:
    """Take Gauss-Newton steps from k centred poses, under one quadratic (16, 16) or one each.

    `damping`, in 1/m², holds back the slides that nothing fixes.
    """
    lift = np.ones((len(rotations), 6))
    lift[:, :3] = np.reshape(damping, (-1, 1))
    for _ in range(steps):
        tangents = tangents_of(rotations, translations)
        normal = tangents.swapaxes(1, 2) @ (quadratics @ tangents)
        diagonal = normal.reshape(-1, 49)[:, :48:8]
        diagonal += lift + np.abs(diagonal).dot(_ROUNDING)
        step = -np.linalg.solve(normal[:, :6, :6], normal[:, :6, 6:])[:, :, 0]
        gain = -(step * normal[:, :6, 6]).sum(axis=1)
        squared = (step * step).dot(_PARTS[1])
        shrink = _LARGEST_TURN / np.sqrt(np.maximum(squared, _LARGEST_TURN**2))
        step *= shrink[:, None]
        # Cayley's map agrees with the exponential for small turns, and costs far less.
        cross = step[:, 3:].dot(_SKEW).reshape(-1, 3, 3)
        turns = (2 * cross + cross @ cross) / (2 + squared * shrink**2 / 2)[:, None, None]
        turns += _IDENTITY
        rotations = turns @ rotations
        translations = (turns @ (translations + step[:, :3])[:, :, None])[:, :, 0]
        if (gain < 0.01 + 0.02 * np.abs(normal[:, 6, 6])).all():
            break
    return rotations, translations


def fit_from(constraints: Constraints, rotation: Array, translation: Array) -> Fit:
    """Return the minimum near a centred pose, under the exact noise."""
    noise = constraints.noise
    if not constraints.in_perspective:  # There the start is near enough to weigh the rays.
        minimum = _minimise(constraints, rotation, translation)
        rotation, translation = minimum[:2]
    for _ in range(2 if noise.depends_on_pose else 0):
        whitening = noise.whitening(constraints.pose(rotation, translation))
        constraints = Constraints(noise, constraints.members, whitening)
        before = rotation
        minimum = _minimise(constraints, rotation, translation)
        rotation, translation = minimum[:2]
        if np.vdot(before, rotation) > 3 - 1e-5:
            break
    return _assess(constraints, *minimum)


def _minimise(
    constraints: Constraints, rotation: Array, translation: Array
) -> tuple[Array, Array, Array, Array, Freedom, Array]:
    """Return the pose, `linearised` there, its free motions, and its covariance's root (6, k)."""
    if constraints.in_perspective:
        rotation, translation = perspective.minimise(constraints, rotation, translation)
        tangents, normal = constraints.linearised(rotation, translation)
        return rotation, translation, tangents, normal, NO_FREEDOM, inverse_root(normal[:6, :6])
    tangents, normal = constraints.linearised(rotation, translation)
    for _ in range(3):
        start = rotation
        freedom = find_freedom(constraints, rotation, translation, normal[:6, :6])
        basis, pull = freedom.fixed, None
        if freedom.slides.size:
            # Faces a few degrees apart count as parallel, yet fit only at the right slide. So a
            # free slide gives way a little, from where the two centres meet.
            basis = np.hstack([basis, freedom.free[:, : freedom.slides.shape[1]]])
            reach = max(constraints.spreads) + 1e-6
            pull = np.zeros((6, 6))
            pull[:3, :3] = freedom.slides @ freedom.slides.T / reach**2
        for _ in range(_MAX_ITERATIONS):
            stiffness, slope, cost = normal[:6, :6], normal[:6, 6], normal[6, 6]
            if pull is not None:
                stiffness, slope = stiffness + pull, slope + pull[:, :3].dot(translation)
            root = _covariance_root(stiffness, basis)
            whitened = slope.dot(root)
            if (gain := whitened.dot(whitened)) < _NEGLIGIBLE * min(cost, 10.0):
                break
            step = -root.dot(whitened)
            if (angle := math.hypot(*step.tolist()[3:])) > _LARGEST_TURN:
                step *= _LARGEST_TURN / angle
            # Turning after the shift keeps Rᵀt linear in the step, which saves an iteration.
            turn = exp_rotation(step[3:])
            rotation, translation = turn.dot(rotation), turn.dot(translation + step[:3])
            tangents, normal = constraints.linearised(rotation, translation)
            if gain < _CONVERGED:
                break
            if cost - 20 * gain > constraints.max_cost:
                return rotation, translation, tangents, normal, freedom, root
        # The free motions were found at the start, and hold only if the pose stayed near it.
        if np.vdot(start, rotation) > (3 - 1e-8 if freedom.count else 3 - 1e-2):
            break
    return rotation, translation, tangents, normal, freedom, root


def _covariance_root(information: Array, basis: Array) -> Array:
    """Return S (6, k) whose S Sᵀ inverts `information` within the span of `basis`."""
    if basis is NO_FREEDOM.fixed:
        return inverse_root(information)
    return basis.dot(inverse_root(basis.T.dot(information).dot(basis)))


def _assess(
    constraints: Constraints,
    rotation: Array,
    translation: Array,
    tangents: Array,
    normal: Array,
    freedom: Freedom,
    root: Array,
) -> Fit:
    members = constraints.members
    residuals = constraints.apply(tangents[None, :, 6])[0]
    effects = constraints.apply(tangents[:, :6].dot(root).T)
    squares = _PARTS.dot(residuals * residuals)
    leverages = _PARTS.dot(np.einsum("krn,krn->rn", effects, effects))
    total, leverage = squares[0] + squares[1], leverages[0] + leverages[1]
    # A member pulls the pose towards itself, and an outsider meets the pose's own error. Where
    # that matters, the residuals' covariance is I ∓ the pairing's block of the hat matrix.
    sign = np.where(members, -1.0, 1.0)
    chi_squares = 3.0 * total / np.maximum(3.0 + sign * leverage, 1.5)
    unchecked = np.zeros(len(members), dtype=bool)
    influential = (leverage > 0.75).nonzero()[0]
    if len(influential):
        gross = ~members[influential] & (total[influential] > 100 * (1 + leverage[influential]))
        chi_squares[influential[gross]], influential = np.inf, influential[~gross]
        blocks = effects[:, :, influential].transpose(2, 1, 0)
        shares, directions = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
        parts = (residuals[:, influential].T[:, None, :] @ directions)[:, 0] ** 2
        variances = np.maximum(1 + sign[influential, None] * shares, 1 - _UNCHECKED)
        chi_squares[influential] = (parts / variances).sum(axis=1)
        unchecked[influential] = members[influential] & (shares[:, -1] > _UNCHECKED)
    if constraints.noise.has_rays:
        chi_squares[constraints.noise.behind(constraints.pose(rotation, translation))] = np.inf
    return Fit(
        constraints,
        rotation,
        translation,
        freedom,
        normal[:6, :6],
        squares,
        leverages,
        chi_squares,
        unchecked,
    )


def angle_towards(rotation: Array, reference: Array, axis: Array) -> float:
    """Return the turn about the unit `axis` that brings `rotation` nearest to `reference`."""
    apart = reference @ rotation.T
    return float(np.arctan2(np.vdot(skew(axis), apart), apart.trace() - axis @ apart @ axis))
