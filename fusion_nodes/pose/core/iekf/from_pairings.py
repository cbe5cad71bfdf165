"""The paper's filter on the project's pairings: `--method iekf`."""

import itertools

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation, left_jacobian, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.iekf import applications, large_variances
from fusion_nodes.pose.core.iekf.applications import UNKNOWN_TRANSLATION_SD, Pair
from fusion_nodes.pose.core.iekf.filter import Gaussian
from fusion_nodes.pose.core.patches import (
    DIRECTION,
    HAS_DIRECTION,
    HAS_POINT,
    IS_AXIS,
    PLANE,
    Pairings,
    Patches,
)

MAX_FILTERED = 2000
"""The filter takes pairings one at a time, at about a millisecond each."""

_POINT_WEIGHT = 1e-3
_PLAUSIBLE = 50.0


def filter_pose(pairings: Pairings) -> tuple[Transform, Array]:
    """Return `scene_from_model`, and the covariance (6, 6) of its origin and of a small turn.

    The turn r is about the scene's axes: true rotation = exp(r) · estimate. As in the paper, a
    free slide has about the variance of a patch's size. The paper takes each axis's sign as
    given; here the signs are tried, and the best fit is kept.
    """
    if len(pairings) > MAX_FILTERED:
        raise InputError(f"method iekf takes at most {MAX_FILTERED} pairings; use method batch")
    model, scene = pairings.model, pairings.scene
    placed = HAS_POINT[model.kinds] & HAS_POINT[scene.kinds]
    # About the patches' middles, the paper's start of zero translation is always near.
    model_middle, scene_middle = (
        side.points[placed].mean(axis=0) if placed.any() else np.zeros(3) for side in (model, scene)
    )
    points = _point_pairs(pairings[placed], model_middle, scene_middle)
    directed = pairings[_are_parallel(model, scene)]
    fits = []
    for start, signs in _starts(directed, points):
        directions = _direction_pairs(directed, signs)
        pose = applications.estimate_pose(directions, points, start)
        fits.append((_misfit(pose, directions, points), pose))
    pose = min(fits, key=lambda fit: fit[0])[1]

    rotation = exp_rotation(pose.mean[:3])
    lever, turn = rotation @ model_middle, left_jacobian(pose.mean[:3])
    to_output = np.block([[skew(lever) @ turn, np.eye(3)], [turn, np.zeros((3, 3))]])
    covariance = to_output @ pose.covariance @ to_output.T
    translation = pose.mean[3:] + scene_middle - lever
    return Transform(rotation, translation), (covariance + covariance.T) / 2


def _are_parallel(model: Patches, scene: Patches) -> BoolArray:
    """Say which pairings match directions. An edge in a plane does not: section 3.3, case 2."""
    directed = HAS_DIRECTION[model.kinds] & HAS_DIRECTION[scene.kinds]
    return np.asarray(directed & ((model.kinds == PLANE) == (scene.kinds == PLANE)))


def _point_pairs(pairings: Pairings, model_middle: Array, scene_middle: Array) -> list[Pair]:
    """Give the larger feature of each pairing its large variances, the model's if alike."""
    model, scene = pairings.model, pairings.scene
    offsets = np.vstack([scene.points - scene_middle, model.points - model_middle])
    reach = 2 * np.linalg.norm(offsets, axis=1).max(initial=0.0)
    pairs = []
    for row in range(len(pairings)):
        seen, modelled = (
            Gaussian(side.points[row], _bounded(side.covariances[row, :3, :3]))
            for side in (scene, model)
        )
        stated = np.sqrt(pairings.slide_variances[row])
        anywhere = max(reach, 100 * np.sqrt(np.linalg.eigvalsh(seen.covariance).clip(0)[0]))
        slide = min(stated or anywhere, UNKNOWN_TRANSLATION_SD)
        if _dimension(scene.kinds[row]) > _dimension(model.kinds[row]):
            # Far from where it was seen, a table's height is as uncertain as its tilt.
            tilt = min(np.linalg.eigvalsh(scene.covariances[row, 3:, 3:])[-1], 1.0)
            seen = Gaussian(seen.mean, seen.covariance + slide**2 * tilt * np.eye(3))
            seen = _spread(seen, scene, row, slide, by_shape=False)
        else:
            by_shape = not stated and not pairings.known[row]
            modelled = _spread(modelled, model, row, slide, by_shape)
        pairs.append(
            (
                Gaussian(seen.mean - scene_middle, seen.covariance),
                Gaussian(modelled.mean - model_middle, modelled.covariance),
            )
        )
    return pairs


def _dimension(kind: int) -> int:
    return 2 if kind == PLANE else int(IS_AXIS[kind])


def _spread(point: Gaussian, side: Patches, row: int, slide: float, by_shape: bool) -> Gaussian:
    """Sections 3.1 to 3.3: let a patch's point lie anywhere on the patch."""
    direction, outline = side.directions[row], side.outlines[row]
    if IS_AXIS[side.kinds[row]]:
        length = side.half_lengths[row] if by_shape and side.half_lengths[row] else slide
        patch = large_variances.cylindrical_patch(point.mean, direction, length)
    elif side.kinds[row] != PLANE:
        return point
    elif by_shape and outline is not None and len(outline) >= 3:
        patch = large_variances.planar_patch(outline, direction)
        lift = direction * (direction @ (point.mean - patch.mean))
        patch = Gaussian(patch.mean + lift, patch.covariance)
    else:
        patch = large_variances.somewhere_on_plane(point.mean, direction, slide, 0.0)
    return Gaussian(patch.mean, patch.covariance + point.covariance)


def _bounded(covariance: Array) -> Array:
    """Bring an "unused" variance, which has no correlations, within the filter's precision."""
    return np.minimum(covariance, UNKNOWN_TRANSLATION_SD**2)


def _direction_pairs(pairings: Pairings, signs: Array) -> list[Pair]:
    model, scene = pairings.model, pairings.scene
    return [
        (
            Gaussian(sign * scene.directions[row], _bounded(scene.covariances[row, 3:, 3:])),
            Gaussian(model.directions[row], _bounded(model.covariances[row, 3:, 3:])),
        )
        for row, sign in enumerate(signs)
    ]


def _starts(directed: Pairings, points: list[Pair]) -> list[tuple[Array, Array]]:
    """Return each plausible SVD start, with the signs that it gives the scene's directions."""
    seen, modelled = directed.scene.directions, directed.model.directions
    kinds = np.stack([directed.model.kinds, directed.scene.kinds])
    signed = ((kinds == PLANE) | (kinds == DIRECTION)).all(axis=0)
    tried = np.flatnonzero(~signed)
    if len(tried) > 2:
        tried = tried[[0, 1 + np.abs(modelled[tried[1:]] @ modelled[tried[0]]).argmin()]]
    # The points decide only what the directions leave open.
    places = np.reshape([[q.mean, p.mean] for q, p in points], (-1, 2, 3))
    places *= _POINT_WEIGHT / max(np.abs(places).max(initial=0.0), 1e-12)
    noise = directed.scene.covariances[:, 3:, 3:] + directed.model.covariances[:, 3:, 3:]
    variances = np.einsum("nii->n", noise) + 1e-18

    def svd_start(signs: Array) -> Array:
        scene = np.vstack([seen * signs[:, None], places[:, 0]])
        return applications.svd_rotation(scene, np.vstack([modelled, places[:, 1]]))

    starts = {}
    for choice in itertools.product((1.0, -1.0), repeat=len(tried)):
        signs = signed.astype(float)
        signs[tried] = choice
        agreement = (seen * (modelled @ exp_rotation(svd_start(signs)).T)).sum(axis=1)
        signs = np.where(signed | (agreement >= 0), 1.0, -1.0)
        start = svd_start(signs)
        errors = seen * signs[:, None] - modelled @ exp_rotation(start).T
        starts[signs.tobytes()] = (errors**2).sum(axis=1) @ (1 / variances), start, signs
    limit = 2 * min(misfit for misfit, _, _ in starts.values()) + _PLAUSIBLE
    return [(start, signs) for misfit, start, signs in starts.values() if misfit <= limit]


def _misfit(pose: Gaussian, directions: list[Pair], points: list[Pair]) -> float:
    """Return the sum of all pairs' squared residuals, each in its own variances."""
    rotation, total = exp_rotation(pose.mean[:3]), 0.0
    for pairs, shift in ((directions, np.zeros(3)), (points, pose.mean[3:])):
        for seen, modelled in pairs:
            noise = seen.covariance + rotation @ modelled.covariance @ rotation.T
            noise += (1e-18 + 1e-12 * noise.trace()) * np.eye(3)
            total += float(squared_mahalanobis(seen.mean - rotation @ modelled.mean - shift, noise))
    return total
