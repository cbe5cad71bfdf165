"""First-order mapping of uncertainty between position, delays and pixels: Kelly et al., section 2.

Everything is stacked over n frames that share their sensors. Positions are in metres in the rig's
frame, delays in seconds, and pixels are free of lens distortion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.sensors.rig import Box, Pair, Rig

OPEN_VARIANCE = 1e6
"""m². A direction that the measurements do not fix gets this variance."""

_MAX_STEPS = 30
_SETTLED = 1e-6
_GRID_SIDE = 10
_REACH_WITHOUT_BOUNDS = 4.0


@dataclass(frozen=True, eq=False)
class Estimates:
    """Means (n, k) and covariances (n, k, k), in any one domain."""

    means: Array
    covariances: Array

    @property
    def traces(self) -> Array:
        """The paper's measure of accuracy (section 4), shape (n,)."""
        return np.trace(self.covariances, axis1=1, axis2=2)


class Domain(Protocol):
    """What one sense measures of positions (n, 3): k values, `block` of them per sensor."""

    @property
    def block(self) -> int: ...

    @property
    def bounds(self) -> Box | None: ...

    def measure(self, positions: Array) -> Array: ...

    def jacobian(self, positions: Array) -> Array: ...

    def first_guess(self, measured: Estimates) -> Array: ...


@dataclass(frozen=True, eq=False)
class VideoDomain:
    """The pixels u₁, v₁, u₂, … in cameras with the matrices `projections` (c, 3, 4)."""

    projections: Array
    block: int = 2
    bounds: Box | None = None

    @classmethod
    def of(cls, rig: Rig, cameras: Sequence[str]) -> "VideoDomain":
        return cls(np.array([rig.cameras[name].projection for name in cameras]))

    def measure(self, positions: Array) -> Array:
        """Eq. 6."""
        scaled = self._scaled(positions)
        return (scaled[..., :2] / scaled[..., 2:]).reshape(len(positions), -1)

    def jacobian(self, positions: Array) -> Array:
        scaled = self._scaled(positions)
        slopes = -self._rows(scaled[..., :2] / scaled[..., 2:])[..., :3] / scaled[..., 2:, None]
        return slopes.reshape(len(positions), -1, 3)

    def first_guess(self, measured: Estimates) -> Array:
        """Eq. 7, whose constant terms must read p₃₄ x - p₁₄ and p₃₄ y - p₂₄."""
        count = len(measured.means)
        rows = self._rows(measured.means.reshape(count, -1, 2)).reshape(count, -1, 4)
        return -(np.linalg.pinv(rows[..., :3]) @ rows[..., 3:])[..., 0]

    def in_front(self, positions: Array) -> BoolArray:
        """Say which positions lie in front of every camera."""
        return np.asarray((self._scaled(positions)[..., 2] > 0).all(axis=1))

    def _scaled(self, positions: Array) -> Array:
        turned = np.einsum("cij,nj->nci", self.projections[..., :3], positions)
        scaled = turned + self.projections[..., 3]
        scaled[..., 2][np.abs(scaled[..., 2]) < 1e-9] = -1e-9
        return np.asarray(scaled)

    def _rows(self, pixels: Array) -> Array:
        return pixels[..., None] * self.projections[:, 2:] - self.projections[:, :2]


@dataclass(frozen=True, eq=False)
class AudioDomain:
    """The delays of a rig's microphone `pairs`."""

    rig: Rig
    pairs: Sequence[Pair]
    block: int = 1

    @property
    def bounds(self) -> Box | None:
        """A flat array cannot tell front from back, so the room has to."""
        return self.rig.bounds

    def measure(self, positions: Array) -> Array:
        """Eq. 4."""
        return self.rig.delays(positions, self.pairs)

    def jacobian(self, positions: Array) -> Array:
        return self.rig.delay_jacobian(positions, self.pairs)

    def first_guess(self, measured: Estimates) -> Array:
        """The best point of a coarse grid."""
        points, delays = self._grid
        weights = 1 / np.einsum("nii->ni", measured.covariances)
        costs = weights @ (delays**2).T - 2 * (weights * measured.means) @ delays.T
        return points[costs.argmin(axis=1)]

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        ends, reach = self.rig.pair_positions(self.pairs).reshape(-1, 3), _REACH_WITHOUT_BOUNDS
        box = self.bounds or Box(ends.min(axis=0) - reach, ends.max(axis=0) + reach)
        fractions = (np.indices((_GRID_SIDE,) * 3).reshape(3, -1).T + 0.5) / _GRID_SIDE
        points = box.low + fractions * (box.high - box.low)
        return points, self.measure(points)


def map_to_domain(domain: Domain, positions: Estimates) -> Estimates:
    """Eq. 2: what a sense would measure of uncertain positions. The covariances have rank 3."""
    jacobian = domain.jacobian(positions.means)
    return Estimates(domain.measure(positions.means), propagate(jacobian, positions.covariances))


def map_to_position(domain: Domain, measured: Estimates, start: Array | None = None) -> Estimates:
    """Return one sense's own estimate by Levenberg-Marquardt, with the covariance of eq. 3.

    The paper's criterion is unweighted; whitening first, for (Jᵀ Σ⁻¹ J)⁻¹, is the same where the
    variances are equal and right where they are not.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(measured.covariances))

    def residuals(positions: Array) -> Array:
        return whiten @ (measured.means - domain.measure(positions))[..., None]

    positions = domain.first_guess(measured) if start is None else start
    errors, damping = residuals(positions), np.full((len(positions), 1, 1), 1e-4)
    for _ in range(_MAX_STEPS):
        slopes = whiten @ domain.jacobian(positions)
        information = slopes.transpose(0, 2, 1) @ slopes
        size = np.trace(information, axis1=1, axis2=2)[:, None, None] + 1 / OPEN_VARIANCE
        gradient = slopes.transpose(0, 2, 1) @ errors
        step = np.linalg.solve(information + damping * size * np.eye(3), gradient)
        tried = positions + step[..., 0]
        if domain.bounds is not None:
            tried = np.clip(tried, domain.bounds.low, domain.bounds.high)
        if np.abs(tried - positions).max() < _SETTLED:
            break
        tried_errors = residuals(tried)
        better = ((tried_errors**2).sum(axis=1) < (errors**2).sum(axis=1))[..., None]
        positions = np.where(better[:, 0], tried, positions)
        errors = np.where(better, tried_errors, errors)
        damping = np.maximum(damping * np.where(better, 0.1, 10.0), 1e-12)
    return Estimates(positions, position_covariances(domain, positions, measured.covariances))


def position_covariances(domain: Domain, positions: Array, covariances: Array) -> Array:
    """Eq. 3: map the covariances (n, k, k) of measurements into those (n, 3, 3) of `positions`."""
    jacobian = domain.jacobian(positions)
    information = jacobian.transpose(0, 2, 1) @ np.linalg.solve(covariances, jacobian)
    strengths, axes = np.linalg.eigh(information)
    fixed = strengths > np.maximum(1 / OPEN_VARIANCE, 1e-12 * strengths[:, 2:])
    variances = 1 / np.where(fixed, strengths, 1 / OPEN_VARIANCE)
    return (axes * variances[:, None]) @ axes.transpose(0, 2, 1)


def propagate(jacobians: Array, covariances: Array) -> Array:
    """Return J Σ Jᵀ for stacks of both."""
    product = jacobians @ covariances @ jacobians.transpose(0, 2, 1)
    return (product + product.transpose(0, 2, 1)) / 2
