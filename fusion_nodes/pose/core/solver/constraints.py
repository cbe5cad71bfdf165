"""Pairings as one linear system.

Every residual is linear in the *state* θ = (R row by row, -Rᵀt, t, 1) of a pose q = R p + t. So the
cost of any pose is θᵀ Q θ for one 16 × 16 matrix, and an iteration costs the same for 3 pairings as
for 3,000. Points are taken relative to each side's centre, which keeps far origins harmless.

A small motion is (δ, ω): a turn ω about the scene's centre, then a shift δ, along the scene's axes.
"""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.rotations import skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.solver.noise import Noise, Whitening


def _generators() -> Array:
    generators = np.zeros((16, 16, 7))  # Indexed by the state's entry, its derivative's, motion.
    for k, cross in enumerate(skew(np.eye(3))):
        generators[3 * k : 3 * k + 3, 9:12, k] = -np.eye(3)
        generators[15, 12 + k, k] = 1.0
        generators[:9, :9, 3 + k] = np.kron(cross, np.eye(3)).T
        generators[12:15, 12:15, 3 + k] = cross.T
    generators[:, :, 6] = np.eye(16)
    return generators.reshape(16, -1)


_GENERATORS = _generators()
_ONE = np.ones(1)
_RESOLVED = 3.0
"""Standard deviations by which points must stand off a line to be told from one."""
_MAX_MEAN_COST = 100.0
"""The mean chi-square per pairing above which no fit passes the gates."""


def states_of(rotations: Array, translations: Array) -> Array:
    """Return θ (..., 16) for centred poses (..., 3, 3), (..., 3)."""
    if translations.ndim == 1:
        back = -translations.dot(rotations)
        return np.concatenate([rotations.ravel(), back, translations, _ONE])
    states = np.ones((*translations.shape[:-1], 16))
    states[..., :9] = rotations.reshape(*translations.shape[:-1], 9)
    states[..., 9:12] = -(translations[..., None, :] @ rotations)[..., 0, :]
    states[..., 12:15] = translations
    return states


def tangents_of(rotations: Array, translations: Array) -> Array:
    """Return (..., 16, 7): the derivatives of θ by δ and ω, and θ itself."""
    flat = states_of(rotations, translations).dot(_GENERATORS)
    return flat.reshape(*translations.shape[:-1], 16, 7)


def curvatures_of(rotation: Array, translation: Array, motions: Array) -> Array:
    """Return (k, k, 16): θ's second-order change, as a symmetric form on (6, k) motions."""
    crosses = skew(motions[3:].T)
    twice = crosses[:, None] @ crosses / 2
    forms = np.zeros((*twice.shape[:2], 16))
    forms[..., :9] = (twice @ rotation).reshape(*twice.shape[:2], 9)
    forms[..., 9:12] = (crosses @ motions[:3]).swapaxes(1, 2) @ rotation
    forms[..., 12:15] = twice @ translation
    return (forms + forms.swapaxes(0, 1)) / 2


class Constraints:
    """The whitened residuals of all pairings, of which the `members` determine the pose."""

    def __init__(
        self,
        noise: Noise,
        members: BoolArray,
        whitening: Whitening | None = None,
        centres: Array | None = None,
    ) -> None:
        self.noise, self.members = noise, members
        points = noise.points
        count = np.count_nonzero(members)
        self.max_cost = _MAX_MEAN_COST * count * (10 if noise.depends_on_pose else 1)
        """The chi-square above which minimising stops early, since some member must be wrong."""
        shares = noise.weights[0] * members
        if noise.has_priors or noise.mixed:
            # The point that names a table may lie far from the object.
            seen = shares * ~(noise.pairings.known | (noise.scene_hosts > noise.rays))
            shares = seen if seen.any() else shares
        total = shares.sum()
        shares /= total or 1.0
        if centres is None:
            # Offsets from one of the points are exact, where a sum of far points would round.
            anchor = points[:, shares.argmax()] if total else np.zeros(6)
            centres = anchor + (points - anchor[:, None]).dot(shares)
        points = points - centres[:, None]
        self.model_centre, self.scene_centre = centres[:3], centres[3:]
        self.model_points, self.scene_points = points[:3], points[3:]
        """(3, n), centred."""
        variances = (points * points).dot(shares).tolist()
        self.spreads = (math.sqrt(sum(variances[:3])), math.sqrt(sum(variances[3:])))
        """The RMS distance of the model's points from their centre, and of the scene's."""
        self.spurious_weights = noise.spurious_weights * members
        """As in `Noise`, for the members and under this whitening."""
        if whitening is not None:
            rough = noise.weights[0] * noise.degrees[0]
            self.spurious_weights *= (whitening.point**2).sum(axis=(0, 1)) / np.where(
                rough > 0, rough, 1
            )
        self.design = self._design(noise.rough_whitening if whitening is None else whitening)
        """(16, 6, n): θ times this gives each pairing's six residuals."""
        design = self.design if count == len(members) else self.design[:, :, members]
        rows = design.reshape(16, -1)
        self.quadratic = rows.dot(rows.T)
        self.in_perspective = noise.has_rays and self._shows_triangle(noise.rays & members)
        """Whether the members' rays show a triangle of the model, which leaves no motion free."""

    def _shows_triangle(self, rays: BoolArray) -> bool:
        if np.count_nonzero(rays) < 3:
            return False
        height = np.linalg.eigvalsh(np.cov(self.model_points[:, rays], bias=True))[1]
        return bool(height > _RESOLVED**2 * np.median(self.noise.variances[0, rays]))

    def linearised(self, rotation: Array, translation: Array) -> tuple[Array, Array]:
        """Return a centred pose's `tangents_of` (16, 7), and the cost's form (7, 7) on them.

        That holds the information, with the slope in its last column and the cost in its corner.
        """
        tangents = tangents_of(rotation, translation)
        return tangents, tangents.T.dot(self.quadratic).dot(tangents)

    def centred(self, scene_from_model: Transform) -> Array:
        """Return a pose's translation between the centred frames."""
        return scene_from_model.apply(self.model_centre) - self.scene_centre

    def pose(self, rotation: Array, translation: Array) -> Transform:
        """Return the `scene_from_model` that a centred pose stands for."""
        shift = self.scene_centre - rotation.dot(self.model_centre)
        return Transform(rotation, shift + translation)

    def apply(self, states: Array) -> Array:
        """Return (k, 6, n): the residuals at k states, or their derivatives along k tangents."""
        return states.dot(self.design.reshape(16, -1)).reshape(len(states), 6, len(self.members))

    def _design(self, whitening: Whitening) -> Array:
        noise = self.noise
        hosts, guests = noise.by_role(self.model_points.T, self.scene_points.T)
        host, guest = hosts.T, guests.T
        direction, target = noise.guest_directions, noise.host_directions * noise.relations.aligned
        design = np.empty((16, 6, len(self.members)))
        turned = design[:9].reshape(3, 3, 6, -1)
        np.multiply(guest[:, None, None], whitening.point, out=turned[:, :, :3])
        np.multiply(direction[:, None, None], whitening.direction, out=turned[:, :, 3:])
        design[9:15] = 0.0
        design[9:12, :3] = whitening.point
        np.einsum("cn,crn->rn", -host, whitening.point, out=design[15, :3])
        np.einsum("cn,crn->rn", -target, whitening.direction, out=design[15, 3:])
        if whitening.coupling is not None:
            turned[:, :, :3] += direction[:, None, None] * whitening.coupling
            design[15, :3] -= np.einsum("cn,crn->rn", target, whitening.coupling)
        if noise.mixed:
            swap = noise.scene_hosts
            turned[..., swap] = turned[..., swap].swapaxes(0, 1)
            design[9:15, :, swap] = np.roll(design[9:15, :, swap], 3, axis=0)
        return design
