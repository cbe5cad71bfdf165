"""The noise of each pairing's residual, from the covariances of both of its patches.

The residual has six components, in the host's frame: the guest's point minus the host's, and the
guest's direction (minus the host's, where the two are equal). Arrays keep the pairings on their
last axis, where NumPy is fastest.
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import RAY, Pairings, Patches, part_variances
from fusion_nodes.pose.core.relations import relations_of
from fusion_nodes.pose.core.screening import local_axes

_SMALLEST_VARIANCE = 1e-12
# A table may put the noise of both sides on the scene, so the model's directions are taken to be
# as noisy as the pairing, up to these variances. Prior knowledge is typed in, not measured.
_HIDDEN_VARIANCE, _HIDDEN_KNOWN_VARIANCE = 0.1**2, 0.003**2
_IDENTITY = np.eye(3)[:, :, None]


class Whitening(NamedTuple):
    """Maps residuals to six rows of unit variance. Each is (3, 3, n), by component and row."""

    point: Array
    """From the point's residual to rows 0 to 2."""
    direction: Array
    """From the direction's residual to rows 3 to 5."""
    coupling: Array | None = None
    """From the direction's residual to rows 0 to 2, where the two are correlated."""


class Noise:
    """Pairings, what they assert, and how precisely."""

    def __init__(self, pairings: Pairings) -> None:
        self.pairings = pairings
        model, scene = pairings.model, pairings.scene
        relations = self.relations = relations_of(model.kinds, scene.kinds)
        self.scene_hosts = relations.scene_hosts > 0
        self.mixed = bool(np.count_nonzero(self.scene_hosts))
        """Whether any scene patch is a host."""
        self.bounded = bool(np.count_nonzero(pairings.slide_variances))
        """Whether any slide is limited."""
        self.has_priors = bool(np.count_nonzero(pairings.known))
        self.rays = scene.kinds == RAY
        self.has_rays = self.mixed and bool(np.count_nonzero(self.rays))
        self.depths = np.zeros(len(pairings))
        """How far along each ray its scene point lies: a guess, for the rough weights."""
        if self.has_rays:
            self.depths = np.linalg.norm(scene.points - pairings.sensors, axis=1) * self.rays
        hosts, guests = self.by_role(model.directions, scene.directions)
        rows = np.concatenate([model.points, scene.points, hosts, guests], axis=1).T.copy()
        self.points, self.host_directions, self.guest_directions = rows[:6], rows[6:9], rows[9:]
        """(6, n), the model's and then the scene's; and (3, n) each."""

        self.depends_on_pose = not scene.isotropic
        variances = self._mean_variances(scene)
        host_variances = np.where(self.scene_hosts, variances[1], 0.0) if self.mixed else 0.0
        if self.has_rays:
            variances = variances + np.outer((1, 0), variances[1] * self.depths**2)
        if not model.exact:
            own = self._mean_variances(model)
            variances = variances + own
            host_variances = np.where(self.scene_hosts, host_variances, own[1])
            self.depends_on_pose |= not model.isotropic or bool(own[1].any())
        self.depends_on_pose |= self.mixed

        self.variances = np.maximum(variances, _SMALLEST_VARIANCE)
        """(2, n): one variance for each pairing's point, one for its direction."""
        self.degrees = np.array(relations[-2:]) * (self.variances < UNUSED_VARIANCE)
        self.counted = self.degrees
        """(2, n): like `degrees`, the numbers that are measured, but with limited slides too."""
        if self.bounded:
            self.counted = self.degrees.copy()
            self.counted[0, (pairings.slide_variances > 0) & (self.degrees[0] > 0)] = 3
        self.measured = self.degrees > 0
        self.weights = self.measured / self.variances
        stated = np.where(self.measured[1], self.variances[1], _HIDDEN_KNOWN_VARIANCE)
        if self.has_priors:
            stated = np.where(pairings.known, np.minimum(stated, _HIDDEN_KNOWN_VARIANCE), stated)
        if self.depends_on_pose:  # Else no host has any noise in its direction.
            stated = np.maximum(stated * ~self.rays, host_variances)
        self.tilt_variances = np.minimum(stated, _HIDDEN_VARIANCE)
        """(n,): the variance of the host's direction in rad², the cause of spurious information."""
        self.spurious_weights = self.tilt_variances * self.weights[0] * np.abs(relations.point_b)
        if self.bounded:
            self.spurious_weights *= pairings.slide_variances == 0
        """(n,): each pairing's spurious information along a slide that it leaves free, in 1/m²."""
        self.rough_whitening = self._rough_whitening()
        """`whitening` as if the noise were isotropic: exact unless it `depends_on_pose`."""

    def by_role(self, of_model: Array, of_scene: Array) -> tuple[Array, Array]:
        """Return the hosts' and the guests' values, from arrays with one row for each pairing."""
        if not self.mixed:
            return of_model, of_scene
        swap = self.scene_hosts.reshape(-1, *[1] * (of_model.ndim - 1))
        return np.where(swap, of_scene, of_model), np.where(swap, of_model, of_scene)

    def behind(self, scene_from_model: Transform) -> BoolArray:
        """Say which model points the pose puts behind the camera that saw them."""
        pairings = self.pairings
        offsets = scene_from_model.apply(pairings.model.points) - pairings.sensors
        return self.rays & ((offsets * pairings.scene.directions).sum(axis=1) <= 0)

    def whitening(self, scene_from_model: Transform) -> Whitening:
        """Return the exact whitening at a pose."""
        axes = local_axes(self.host_directions.T)
        covariances = self._local_covariances(axes, scene_from_model)
        relations, slides = self.relations, self.pairings.slide_variances
        own_axis = np.array([0, 0, 1])
        held = relations.point_a[:, None] + relations.point_b[:, None] * own_axis > 0
        turned = relations.direction_a[:, None] + relations.direction_b[:, None] * own_axis > 0
        placed = (relations.point_degrees > 0)[:, None]
        measured = np.hstack([turned, placed & (held | (slides > 0)[:, None])])
        extra = np.zeros(measured.shape)
        extra[:, 3:] = ~held * slides[:, None]

        # Along itself a unit vector has no noise; it is weighed so that a reversed one shows.
        aligned = relations.aligned > 0
        covariances[aligned, 2, :] = covariances[aligned, :, 2] = 0.0
        extra[aligned, 2] = self.variances[1, aligned]
        diagonal = np.einsum("nii->ni", covariances)
        # The relative part keeps a nearly singular matrix positive definite after rounding.
        diagonal += extra + _SMALLEST_VARIANCE + 1e-9 * np.abs(diagonal)
        covariances = np.where(measured[:, :, None] & measured[:, None, :], covariances, np.eye(6))
        local = _inverse_root(covariances) * measured[:, :, None]
        blocks = (local[:, 3:, 3:], local[:, :3, :3], local[:, 3:, :3])
        return Whitening(*((block @ axes).T.copy() for block in blocks))

    def _local_covariances(self, axes: Array, scene_from_model: Transform) -> Array:
        """Return the residuals' covariances (n, 6, 6) in the hosts' `axes`, direction first."""
        model, scene = self.pairings.model, self.pairings.scene
        rotation = scene_from_model.rotation
        shape = (len(axes), 3, 3)
        host_from_guest = self.by_role(
            np.broadcast_to(rotation.T, shape), np.broadcast_to(rotation, shape)
        )[0]
        apart = scene.points - scene_from_model.apply(model.points)
        offsets = np.einsum("nij,nj->ni", axes, self.by_role(apart @ rotation, -apart)[0])
        guest_axes = axes @ host_from_guest
        along = np.einsum("nij,jn->ni", guest_axes, self.guest_directions)

        of_guest, of_host = np.zeros((2, len(axes), 6, 6))
        of_guest[:, :3, 3:] = of_guest[:, 3:, :3] = guest_axes
        of_host[:, 3:, :3] = axes
        # A host's tilt moves it by the guest's distance from the host's own point, or its camera.
        plane, axis = self.relations.point_b > 0, self.relations.point_b < 0
        of_host[:, 5, 3:] = -np.einsum("n,ni,nij->nj", plane, offsets[:, :2], axes[:, :2])
        of_host[:, 3:5, 3:] = (axis * (offsets[:, 2] + self.depths))[:, None, None] * axes[:, :2]
        sign = np.where(axis & (along[:, 2] < 0), -1.0, 1.0)
        of_host[:, :2, 3:] = sign[:, None, None] * axes[:, :2]
        of_host[:, 2, 3:] = -np.einsum("ni,nij->nj", along[:, :2], axes[:, :2])
        host, guest = self.by_role(model.covariances, scene.covariances)
        return of_host @ host @ of_host.swapaxes(1, 2) + of_guest @ guest @ of_guest.swapaxes(1, 2)

    def _mean_variances(self, patches: Patches) -> Array:
        """Return (2, n): the mean variance of what each patch's point and direction measure."""
        covariances = patches.covariances
        if patches.isotropic:
            return part_variances(covariances).T
        own, relations = patches.directions, self.relations
        blocks = np.stack([covariances[:, :3, :3], covariances[:, 3:, 3:]])
        totals = np.einsum("pnii->pn", blocks)
        along = np.einsum("ni,pnij,nj->pn", own, blocks, own)
        alike = self.pairings.model.kinds == self.pairings.scene.kinds
        is_host = alike | (self.scene_hosts == (patches is self.pairings.scene))
        held = relations.point_a * totals[0] + relations.point_b * along[0]
        point = np.where(is_host, held / np.maximum(relations.point_degrees, 1), totals[0] / 3)
        return np.maximum(np.stack([point, (totals[1] - along[1]) / 2]), 0.0)

    def _rough_whitening(self) -> Whitening:
        relations, host = self.relations, self.host_directions
        outer = host[:, None] * host
        roots = np.sqrt(self.weights)
        point, direction = roots[0], roots[1]
        a, b = point * relations.point_a, point * relations.point_b
        if self.bounded:
            slides = self.pairings.slide_variances
            loose = (slides > 0) * (point > 0) / np.sqrt(slides + self.variances[0])
            a, b = a + loose * (1 - relations.point_a), b - loose * relations.point_b
        of_direction = direction * relations.direction_a * _IDENTITY
        if np.count_nonzero(relations.direction_b):
            of_direction += direction * relations.direction_b * outer
        return Whitening(a * _IDENTITY + b * outer, of_direction)


def _inverse_root(covariances: Array) -> Array:
    """Return lower-triangular L⁻¹ with L Lᵀ = each covariance, mended if rounding spoilt it."""
    try:
        return np.linalg.inv(np.linalg.cholesky(covariances))
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(covariances)
        lift = np.where(values[:, 0] < 1e-14 * values[:, -1], 1e-14 * values[:, -1], 0.0)
        lift += 2 * np.maximum(-values[:, 0], 0.0)
        return np.linalg.inv(np.linalg.cholesky(covariances + lift[:, None, None] * np.eye(6)))
