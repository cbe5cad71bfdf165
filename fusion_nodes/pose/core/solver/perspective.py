"""Minimum and covariance of a pose that is seen in perspective.

The image of a flat object that faces the camera changes only with the square of its tilt. There
Gauss-Newton oscillates, and the inverse information is no covariance.
"""

import functools

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.pose.core.solver.constraints import (
    Constraints,
    curvatures_of,
    states_of,
    tangents_of,
)
from fusion_nodes.pose.core.solver.small_matrices import eigen, inverse_root, is_positive_definite

_MAX_ITERATIONS = 40
_CONVERGED = 1e-4
_TURNS = np.diag([0.0, 0.0, 0.0, 1.0, 1.0, 1.0])
_WIDEST_TURN = 0.25
"""Radians: the largest standard deviation that turns are sampled with, before widening."""
_WIDENING = 1.7


def minimise(constraints: Constraints, rotation: Array, translation: Array) -> tuple[Array, Array]:
    """Return the minimum near a centred pose, by Newton's method with Levenberg's damping."""
    quadratic, damping = constraints.quadratic, 1.0
    for _ in range(_MAX_ITERATIONS):
        tangents = tangents_of(rotation, translation)
        normal = tangents.T @ quadratic @ tangents
        curvature = curvatures_of(rotation, translation, np.eye(6)) @ (quadratic @ tangents[:, 6])
        hessian = normal[:6, :6] + 2 * curvature
        for _ in range(_MAX_ITERATIONS):
            if is_positive_definite(hessian + damping * _TURNS):
                break
            damping *= 4
        step = -np.linalg.solve(hessian + damping * _TURNS, normal[:6, 6])
        turn = exp_rotation(step[3:])
        tried = turn @ rotation, turn @ translation + step[:3]
        tried = tried[0], tried[1] + _best_shifts(quadratic, *tried)[0]
        state = states_of(*tried)
        if state @ quadratic @ state < normal[6, 6]:
            (rotation, translation), damping = tried, damping / 4
        else:
            damping = 8 * max(damping, 1.0)
        if -step @ normal[:6, 6] < _CONVERGED:
            break
    return rotation, translation


def sampled_covariance(
    constraints: Constraints, rotation: Array, translation: Array, linear: Array
) -> Array:
    """Return the likelihood's second moment (6, 6) about a minimum, by importance sampling.

    Only turns are sampled, about as `linear` spreads them: given one, the shift is Gaussian.
    """
    variances, axes = eigen(linear[3:, 3:])
    normals = _normal_samples()
    turns = normals * _WIDENING * np.sqrt(variances.clip(0, _WIDEST_TURN**2)) @ axes.T
    turned = exp_rotation(turns)
    rotations, translations = turned @ rotation, turned @ translation
    shifts, costs = _best_shifts(constraints.quadratic, rotations, translations)
    exponents = ((normals**2).sum(axis=1) - costs) / 2
    weights = np.exp(exponents - exponents.max())
    motions = np.hstack([shifts, turns])
    moment = motions.T * (weights / weights.sum()) @ motions
    slides = tangents_of(rotation, translation)[:, :3]
    root = inverse_root(slides.T @ constraints.quadratic @ slides)
    moment[:3, :3] += root @ root.T
    return moment


def _best_shifts(quadratic: Array, rotations: Array, translations: Array) -> tuple[Array, Array]:
    """Return the shifts (..., 3) that minimise the cost at given rotations, and those costs."""
    tangents = tangents_of(rotations, translations)[..., (0, 1, 2, 6)]
    normal = tangents.swapaxes(-1, -2) @ quadratic @ tangents
    shifts = -np.linalg.solve(normal[..., :3, :3], normal[..., :3, 3:])[..., 0]
    return shifts, normal[..., 3, 3] + (shifts * normal[..., :3, 3]).sum(axis=-1)


@functools.cache
def _normal_samples(count: int = 500) -> Array:
    """Return even samples (count, 3) of the standard normal, from a Kronecker sequence."""
    from scipy.special import ndtri

    steps = 1.2207440846057596 ** -np.arange(1.0, 4.0)  # The root of x⁴ = x + 1.
    return ndtri((0.5 + np.arange(count)[:, None] * steps) % 1)
