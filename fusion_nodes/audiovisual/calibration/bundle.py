"""Bundle adjustment: move cameras and points together until the pixels fit best."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import exp_rotation, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Camera

POSE = 6
"""A camera's unknowns: position, a small turn about the rig's axes, then fx, fy, cx, cy, k1, k2."""

_LEAST_NOISE = 1e-3


@dataclass(frozen=True, eq=False)
class Views:
    """Raw pixels (cameras, n, 2) of n points, and `weights` (cameras, n): 1 / sd, 0 if unseen."""

    pixels: Array
    weights: Array

    @property
    def seen(self) -> BoolArray:
        return self.weights > 0

    def select(self, points: IntArray | BoolArray) -> "Views":
        return Views(self.pixels[:, points], self.weights[:, points])

    def residuals(self, cameras: Sequence[Camera], points: Array) -> Array:
        """Return predicted minus seen pixels (cameras, n, 2), in standard deviations."""
        errors = np.stack([camera.project(points) for camera in cameras]) - self.pixels
        return np.where(self.seen[..., None], errors * self.weights[..., None], 0.0)

    def slopes(self, cameras: Sequence[Camera], points: Array) -> Array:
        """Return ∂residual/∂point, shape (cameras, n, 2, 3)."""
        slopes = np.stack([camera.jacobian(points) for camera in cameras])
        return np.where(self.seen[..., None, None], slopes * self.weights[..., None, None], 0.0)


def _inverse(information: Array) -> Array:
    """Invert (n, 3, 3), giving a direction that nothing fixes a huge variance."""
    level = np.einsum("nii->n", information)[:, None, None]
    return np.linalg.inv(information + (1e-10 * level + 1e-12) * np.eye(3))


def triangulate(cameras: Sequence[Camera], views: Views) -> tuple[Array, Array, Array]:
    """Return points (n, 3), their covariances (n, 3, 3), and each one's χ².

    χ² is infinite for a point that fewer than two cameras see, or that lies behind one of them.
    """
    rays = np.stack([c.rays(p) for c, p in zip(cameras, views.pixels, strict=True)])
    usable = views.seen & np.isfinite(rays).all(axis=-1)
    rays = np.where(usable[..., None], rays, 0.0)
    across = usable[..., None, None] * np.eye(3) - rays[..., None] * rays[..., None, :]
    places = np.stack([camera.position for camera in cameras])
    origin = places.mean(axis=0)
    pull = np.einsum("cnij,cj->ni", across, places - origin)
    points = origin + np.einsum("nij,nj->ni", _inverse(across.sum(axis=0)), pull)
    for _ in range(3):
        slopes = views.slopes(cameras, points)
        covariances = _inverse(np.einsum("cnai,cnaj->nij", slopes, slopes))
        gradient = np.einsum("cnai,cna->ni", slopes, views.residuals(cameras, points))
        moved = points - np.einsum("nij,nj->ni", covariances, gradient)
        points = np.where((np.abs(moved - origin) < 1e6).all(axis=1)[:, None], moved, points)
    depths = np.stack([camera.to_optical(points)[:, 2] for camera in cameras])
    fixed = (usable.sum(axis=0) >= 2) & ((depths > 0) | ~views.seen).all(axis=0)
    squares = (views.residuals(cameras, points) ** 2).sum(axis=(0, 2))
    return points, covariances, np.where(fixed, squares, np.inf)


@dataclass(frozen=True, eq=False)
class Bundle:
    """An adjusted bundle. `noise` is the pixels' real scatter over the one that was assumed.

    `covariance` is over all cameras' unknowns (see `POSE`). `point_error` is the standard
    deviation per axis, in metres, that their uncertainty gives a triangulated point.
    """

    cameras: list[Camera]
    points: Array
    cost: float
    noise: float
    covariance: Array
    point_error: float

    def deviations(self, index: int) -> Array:
        """Return the standard deviations of one camera's unknowns."""
        return np.sqrt(np.abs(np.diag(self.covariance))).reshape(len(self.cameras), -1)[index]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What to fit. The first `intrinsics` of fx, fy, cx, cy, k1, k2 are free.

    Either the points are `surveyed` (n, 3) with `survey_sd`, or `anchors` names two cameras: the
    first stays where it is, and the second as far from it.
    """

    views: Views
    intrinsics: int = 0
    surveyed: Array | None = None
    survey_sd: float = 1.0
    anchors: tuple[int, int] | None = None

    def solve(self, cameras: Sequence[Camera], points: Array, steps: int = 60) -> Bundle:
        """Run Levenberg-Marquardt, with the points eliminated by the Schur complement."""
        current, damping = list(cameras), 1e-6
        cost = self._cost(current, points)
        for _ in range(steps):
            system = _System(self, current, points, damping)
            moves = -system.inverse @ system.gradients.sum(axis=0)
            shifted = points + system.point_moves(moves)
            try:
                rows = moves.reshape(len(current), -1)
                trial = [_moved(c, row) for c, row in zip(current, rows, strict=True)]
                gain = cost - self._cost(trial, shifted)
            except InputError:  # The step left the range of real lenses.
                gain = -np.inf
            if gain > 0:
                current, points, cost, damping = trial, shifted, cost - gain, damping / 10
            else:
                damping = max(damping * 30, 1e-8)
            if abs(gain) < 1e-7 * cost + 1e-10 or damping > 1e6:
                break
        return self._summary(current, points, cost)

    def _cost(self, cameras: Sequence[Camera], points: Array) -> float:
        cost = float((self.views.residuals(cameras, points) ** 2).sum())
        if self.surveyed is not None:
            cost += float(((points - self.surveyed) ** 2).sum()) / self.survey_sd**2
        return cost

    def _summary(self, cameras: list[Camera], points: Array, cost: float) -> Bundle:
        system = _System(self, cameras, points, 0.0)
        spare = 2 * int(self.views.seen.sum()) - len(system.inverse)
        spare -= 0 if self.surveyed is not None else 3 * len(points) - 7
        noise = max(float(np.sqrt(cost / max(spare, 1))), _LEAST_NOISE)
        covariance = system.inverse * noise**2
        if self.surveyed is None:
            covariance = with_persistent_errors(covariance, system.inverse, system.gradients)
        return Bundle(cameras, points, cost, noise, covariance, system.point_error(covariance))


def with_persistent_errors(covariance: Array, inverse: Array, gradients: Array) -> Array:
    """Widen a covariance for errors that are correlated in time, by the method of batch means.

    `gradients` (n, k) are each measurement's gradient of the cost, in order of time, and `inverse`
    (k, k) is the inverse information. The scatter of the steps that blocks of measurements give is
    a second estimate of the covariance.
    """
    stretches = np.array_split(gradients, min(len(gradients), 24))
    moves = np.stack([stretch.sum(axis=0) for stretch in stretches]) @ inverse
    ratios = 1.1 * (moves**2).sum(axis=0) / (np.abs(np.diag(covariance)) + 1e-300)
    widening = np.sqrt(np.maximum(ratios, 1.0))
    return covariance * widening * widening[:, None]


class _System:
    """The normal equations at one state, reduced to the cameras' unknowns."""

    def __init__(
        self, fit: Adjustment, cameras: Sequence[Camera], points: Array, damping: float
    ) -> None:
        residuals, by_point = (
            fit.views.residuals(cameras, points),
            fit.views.slopes(cameras, points),
        )
        by_camera = np.stack(
            [
                _camera_slopes(camera, points, slopes, weights)[..., : POSE + fit.intrinsics]
                for camera, slopes, weights in zip(
                    cameras, by_point, fit.views.weights, strict=True
                )
            ]
        )
        count, size = len(points), by_camera.shape[-1]
        self._viewed = np.einsum("cnai,cnaj->nij", by_point, by_point)
        self._in_stereo = fit.views.seen.sum(axis=0) >= 2
        information = self._viewed * (1 + damping * np.eye(3))
        self._pull = np.einsum("cnai,cna->ni", by_point, residuals)
        if fit.surveyed is not None:
            information = information + np.eye(3) / fit.survey_sd**2
            self._pull += (points - fit.surveyed) / fit.survey_sd**2
        self._point_inverse = _inverse(information)
        self._coupling = np.einsum("cnai,cnak->nick", by_point, by_camera).reshape(count, 3, -1)
        self._follow = self._point_inverse @ self._coupling
        normal = -self._coupling.reshape(3 * count, -1).T @ self._follow.reshape(3 * count, -1)
        scales = np.sqrt((by_camera**2).sum(axis=(1, 2))).ravel() + 1e-12
        for index, slopes in enumerate(by_camera.reshape(len(cameras), -1, size)):
            own = slice(index * size, (index + 1) * size)
            normal[own, own] += slopes.T @ slopes
        if fit.anchors is not None:
            held = _gauge_directions(cameras, fit.anchors, size) / scales
            held /= np.linalg.norm(held, axis=1, keepdims=True)
            normal += 1e3 * (held * scales).T @ (held * scales)
        scaled = normal / scales / scales[:, None] + (damping + 1e-12) * np.eye(len(scales))
        self.inverse = np.linalg.inv(scaled) / scales / scales[:, None]
        direct = np.einsum("cnak,cna->nck", by_camera, residuals).reshape(count, -1)
        self.gradients = direct - np.einsum("nik,ni->nk", self._follow, self._pull)

    def point_moves(self, camera_moves: Array) -> Array:
        return (
            -np.einsum("nij,nj->ni", self._point_inverse, self._pull) - self._follow @ camera_moves
        )

    def point_error(self, covariance: Array) -> float:
        if not self._in_stereo.any():
            return 0.0
        follow = _inverse(self._viewed[self._in_stereo]) @ self._coupling[self._in_stereo]
        return float(
            np.sqrt(np.abs(np.median((follow @ covariance * follow).sum(axis=(1, 2)))) / 3)
        )


def _gauge_directions(cameras: Sequence[Camera], anchors: tuple[int, int], size: int) -> Array:
    """Return the gauge freedoms (7, unknowns): a shift, turn or scaling of everything."""
    first, second = anchors
    held = np.zeros((7, len(cameras), size))
    held[:POSE, first, :POSE] = np.eye(POSE)
    held[POSE, second, :3] = cameras[second].position - cameras[first].position
    return held.reshape(7, -1)


def _camera_slopes(camera: Camera, points: Array, by_point: Array, weights: Array) -> Array:
    """Return ∂residual/∂unknowns, shape (n, 2, 12)."""
    seen = weights[:, None] > 0
    optical = np.where(seen, camera.to_optical(points), [0.0, 0.0, 1.0])
    normalised = optical[:, :2] / np.where(np.abs(optical[:, 2:]) < 1e-9, 1e-9, optical[:, 2:])
    focal, centre = np.diag(camera.lens.matrix)[:2], camera.lens.matrix[:2, 2]
    distorted = (camera.lens.project(normalised)[0] - centre) / focal
    squares = (normalised**2).sum(axis=1)[:, None, None]
    radial = (focal * normalised)[..., None] * squares
    shifts = np.broadcast_to(np.eye(2), (len(points), 2, 2))
    lens = np.concatenate([distorted[..., None] * np.eye(2), shifts, radial, radial * squares], -1)
    turns = by_point @ skew(points - camera.position)
    return np.concatenate([-by_point, turns, lens * weights[:, None, None]], axis=-1)


def _moved(camera: Camera, move: Array) -> Camera:
    pose, lens = camera.rig_from_camera, camera.lens
    pose = Transform(exp_rotation(move[3:POSE]) @ pose.rotation, pose.translation + move[:3])
    if len(move) > POSE:
        matrix = lens.matrix.copy()
        matrix[[0, 1, 0, 1], [0, 1, 2, 2]] += move[POSE : POSE + 4]
        distortion = np.array([*lens.distortion, 0, 0, 0, 0, 0][:5], dtype=float)
        distortion[: len(move) - POSE - 4] += move[POSE + 4 :]
        lens = dataclasses.replace(lens, matrix=matrix, distortion=tuple(distortion.tolist()))
    return dataclasses.replace(camera, lens=lens, rig_from_camera=pose)
