"""Gauss-Newton from a nearby pose, and what the result says about each pairing."""

import functools
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.rotations import exp_rotation, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.constraints import Constraints, tangents_of
from fusion_nodes.pose.freedom import Freedom, find_freedom
from fusion_nodes.pose.noise import Noise

_MAX_ITERATIONS = 20
_CONVERGED = 1e-5
"""A step that lowers the cost by less than this moves the pose by under 0.003 sd."""
_LARGEST_TURN = 0.8
_NEAR_MISS = 100.0
_UNCHECKED = 0.98
"""The share of a motion's information from which one pairing counts as fixing it alone."""
_ROUNDING = 1e-13 * np.kron(np.eye(2), np.ones((3, 3)))


@dataclass(frozen=True, eq=False)
class Fit:
    """A local minimum of the members' cost. Motions are (δ, ω), as in `constraints`."""

    constraints: Constraints
    rotation: Array
    translation: Array
    """Between the centred frames."""
    freedom: Freedom
    information: Array
    """(6, 6), with what noise fakes along free motions."""
    squares: Array
    """(2, n): the squared residuals of each pairing's point and direction."""
    leverages: Array
    """(2, n): how many of the pose's degrees of freedom each of those fixes."""
    surprises: Array
    """(n,): each pairing's chi-square against the pose that the other members give."""
    unchecked: BoolArray

    @property
    def members(self) -> BoolArray:
        return self.constraints.members

    @functools.cached_property
    def pose(self) -> Transform:
        return self.constraints.pose(self.rotation, self.translation)

    @functools.cached_property
    def cost(self) -> float:
        return float((self.squares @ self.members).sum())

    @property
    def redundancy(self) -> int:
        """How many more numbers the members measure than they fix."""
        return int((self.constraints.noise.counted @ self.members).sum()) - 6 + self.freedom.count

    def residual_sums(self) -> tuple[Array, Array]:
        """Return the observed squared residuals of points and directions, and their expectations.

        Near misses count too, or the gate would hide a covariance that is too small.
        """
        noise = self.constraints.noise
        counted = (self.members | (self.surprises < _NEAR_MISS)) & ~noise.pairings.known
        expected = noise.counted + np.where(self.members, -self.leverages, self.leverages)
        return self.squares @ counted, np.maximum(expected @ counted, 0.0)

    def covariance(self) -> Array:
        """Return the (6, 6) covariance of the fixed motions; it is zero along the free ones."""
        fixed = self.freedom.fixed
        root = fixed @ _inverse_root(fixed.T @ self.information @ fixed)
        return root @ root.T


@functools.lru_cache(maxsize=256)
def _gates_by_degrees(false_alarm: float) -> Array:
    return np.array([chi_square_quantile(1 - false_alarm, max(k, 1)) for k in range(7)])


def gates_of(noise: Noise, false_alarm: float) -> Array:
    """Return (n,) limits that all right pairings' surprises keep, but for `false_alarm`."""
    degrees = noise.counted.sum(axis=0)
    return _gates_by_degrees(max(false_alarm / len(degrees), 1e-15))[degrees.astype(int)]


def descend(
    quadratics: Array, rotations: Array, translations: Array, damping: Array | float, steps: int
) -> tuple[Array, Array]:
    """Improve k centred poses at once, under one quadratic (16, 16) or one each.

    `damping`, in 1/m², holds back the slides that nothing fixes.
    """
    lift = np.ones((len(rotations), 6))
    lift[:, :3] = np.reshape(damping, (-1, 1))
    for _ in range(steps):
        tangents = tangents_of(rotations, translations)
        normal = tangents.swapaxes(1, 2) @ quadratics @ tangents
        diagonal = np.einsum("kii->ki", normal)[:, :6]
        diagonal += lift + np.abs(diagonal) @ (100 * _ROUNDING)
        step = -np.linalg.solve(normal[:, :6, :6], normal[:, :6, 6:])[:, :, 0]
        gain = -(step * normal[:, :6, 6]).sum(axis=1)
        angles = np.sqrt((step[:, 3:] ** 2).sum(axis=1, keepdims=True))
        step *= _LARGEST_TURN / np.maximum(angles, _LARGEST_TURN)
        turns = exp_rotation(step[:, 3:])
        rotations = turns @ rotations
        translations = (turns @ translations[:, :, None])[:, :, 0] + step[:, :3]
        if (gain < 0.01 + 0.02 * np.abs(normal[:, 6, 6])).all():
            break
    return rotations, translations


def fit_from(constraints: Constraints, rotation: Array, translation: Array) -> Fit:
    """Return the minimum near a centred pose, under the exact noise."""
    noise = constraints.noise
    if noise.depends_on_pose:
        rotation, translation = _minimise(constraints, rotation, translation)[:2]
        for _ in range(2):
            whitening = noise.whitening(constraints.pose(rotation, translation))
            constraints = Constraints(noise, constraints.members, whitening)
            rotation, translation, *rest = _minimise(constraints, rotation, translation)
        return _assess(constraints, rotation, translation, *rest)
    return _assess(constraints, *_minimise(constraints, rotation, translation))


def _minimise(
    constraints: Constraints, rotation: Array, translation: Array
) -> tuple[Array, Array, Freedom, Array]:
    """Return the pose, its free motions, and S (6, k) whose S Sᵀ is the pose's covariance."""
    for _ in range(3):
        start = rotation
        freedom = find_freedom(constraints, rotation, translation)
        basis, pull = freedom.fixed, None
        if freedom.slides.size:
            # Faces a few degrees apart count as parallel, yet fit only at the right slide. So a
            # free slide gives way a little, from where the two centres meet.
            basis = np.hstack([basis, freedom.free[:, : freedom.slides.shape[1]]])
            reach = constraints.spreads.max() + 1e-6
            pull = np.zeros((6, 6))
            pull[:3, :3] = freedom.slides @ freedom.slides.T / reach**2
        for _ in range(_MAX_ITERATIONS):
            tangents = tangents_of(rotation, translation)
            normal = tangents.T @ constraints.quadratic @ tangents
            stiffness, slope = normal[:6, :6], normal[:6, 6]
            if pull is not None:
                stiffness, slope = stiffness + pull, slope + pull[:, :3] @ translation
            root = basis @ _inverse_root(basis.T @ stiffness @ basis)
            whitened = slope @ root
            step = -(root @ whitened)
            step *= _LARGEST_TURN / max(float(step[3:] @ step[3:]) ** 0.5, _LARGEST_TURN)
            turn = exp_rotation(step[3:])
            rotation, translation = turn @ rotation, turn @ translation + step[:3]
            if whitened @ whitened < _CONVERGED:
                break
        # The free motions were found at the start, and hold only if the pose stayed near it.
        if np.vdot(start, rotation) > (3 - 1e-8 if freedom.count else 3 - 1e-2):
            break
    return rotation, translation, freedom, root


def _inverse_root(information: Array) -> Array:
    """Return S with S Sᵀ the inverse of `information`."""
    try:
        return np.linalg.inv(np.linalg.cholesky(information)).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)
        return vectors / np.sqrt(np.maximum(values, 1e-15 * abs(values[-1]) + 1e-9))


def _assess(
    constraints: Constraints, rotation: Array, translation: Array, freedom: Freedom, root: Array
) -> Fit:
    members = constraints.members
    tangents = tangents_of(rotation, translation)
    both = constraints.apply(np.vstack([tangents[:, 6], (tangents[:, :6] @ root).T]))
    residuals, effects = both[0], both[1:]
    squares = (residuals**2).reshape(2, 3, -1).sum(axis=1)
    leverages = np.einsum("krn,krn->rn", effects, effects).reshape(2, 3, -1).sum(axis=1)
    total, leverage = squares[0] + squares[1], leverages[0] + leverages[1]
    # A member pulls the pose towards itself, and an outsider meets the pose's own error. Where
    # that matters, the residuals' covariance is I ∓ the pairing's block of the hat matrix.
    sign = np.where(members, -1.0, 1.0)
    surprises = total / np.maximum(1 + sign * leverage / 3, 0.5)
    unchecked = np.zeros(len(members), dtype=bool)
    heavy = np.flatnonzero((leverage > 0.6) & (members | (total < 100 * (1 + leverage))))
    surprises[~members & (leverage > 0.6)] = np.inf
    if len(heavy):
        blocks = effects[:, :, heavy].transpose(2, 1, 0)
        shares, directions = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
        parts = (residuals[:, heavy].T[:, None, :] @ directions)[:, 0] ** 2
        variances = np.maximum(1 + sign[heavy, None] * shares, 1 - _UNCHECKED)
        surprises[heavy] = (parts / variances).sum(axis=1)
        unchecked[heavy] = members[heavy] & (shares[:, -1] > _UNCHECKED)
    information = tangents[:, :6].T @ constraints.quadratic @ tangents[:, :6]
    return Fit(
        constraints,
        rotation,
        translation,
        freedom,
        information,
        squares,
        leverages,
        surprises,
        unchecked,
    )


def angle_towards(rotation: Array, reference: Array, axis: Array) -> float:
    """Return the turn about the unit `axis` that brings `rotation` nearest to `reference`."""
    apart = reference @ rotation.T
    return float(np.arctan2(np.vdot(skew(axis), apart), apart.trace() - axis @ apart @ axis))
