"""First guesses at cameras' poses. All work for points in one plane, as a walker's mouth is."""

import numpy as np

from fusion_nodes.audiovisual.calibration.multistart import (
    descend,
    distinct_best,
    misfit,
    random_rotation_vectors,
    spread_sample,
)
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, skew
from fusion_nodes.geometry.transform import Transform

_SAMPLE = 120


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def resect(points: Array, rays: Array) -> Transform:
    """Return rig_from_camera, given rig points (n, 3) and their unit rays in the optical frame."""
    random = np.random.default_rng(len(points))
    rows = spread_sample(len(points), _SAMPLE, random)
    centre = np.median(points, axis=0)
    size = np.median(np.linalg.norm(points - centre, axis=1)) + 1e-12
    local, seen = (points[rows] - centre) / size, rays[rows]

    def residuals(unknowns: Array) -> Array:
        optical = local @ exp_rotation(unknowns[:, :3]) + unknowns[:, None, 3:]
        return (_unit(optical) - seen).reshape(len(unknowns), -1)

    middle = _unit(seen.mean(axis=0))
    distance = 1 / (np.median(np.linalg.norm(seen - middle, axis=1)) + 1e-3)
    turns = random_rotation_vectors(32, random)
    found = descend(
        residuals, np.hstack([turns, np.tile(distance * middle, (len(turns), 1))]), 30, 0.7
    )
    best = found[misfit(residuals(found), 0.7).argmin()]
    rotation = exp_rotation(best[:3])
    return Transform(rotation, centre - size * rotation @ best[3:])


def relative_poses(first: Array, second: Array, most: int = 3) -> list[Transform]:
    """Return the likeliest poses first_from_second, one metre apart, from matching unit rays."""
    random = np.random.default_rng(len(first))
    rows = spread_sample(len(first), _SAMPLE, random)
    a, b = first[rows], second[rows]

    def residuals(unknowns: Array) -> Array:
        """Sampson's distance from the epipolar constraint, in radians."""
        essential = skew(_unit(unknowns[:, 3:])) @ exp_rotation(unknowns[:, :3])
        in_first, in_second = b @ essential.transpose(0, 2, 1), a @ essential
        slopes = (in_first**2 + in_second**2).sum(axis=-1)
        return (a * in_first).sum(axis=-1) / np.sqrt(slopes + 1e-12)

    # Cameras that see one person both face that person, which leaves few starts to try.
    count, middle_a, middle_b = 96, _unit(a.mean(axis=0)), _unit(b.mean(axis=0))
    turns = random_rotation_vectors(count, random)
    baselines = _unit(middle_a - exp_rotation(turns) @ middle_b)
    found = descend(residuals, np.hstack([turns, baselines]), 35)
    rotations, baselines = exp_rotation(found[:, :3]), _unit(found[:, 3:])
    costs = np.tile(misfit(residuals(found)), 4)
    # Each solution stands for four: the baseline reversed, and a half turn about it.
    twisted = exp_rotation(np.pi * baselines) @ rotations
    rotations = np.concatenate([rotations, rotations, twisted, twisted])
    baselines = np.concatenate([baselines, -baselines, baselines, -baselines])
    costs[_share_in_front(a, b @ rotations.transpose(0, 2, 1), baselines) < 0.8] = np.inf
    costs[costs > costs.min() + 0.5] = np.inf
    features = np.hstack([rotations.reshape(-1, 9), baselines])
    return [
        Transform(rotations[i], baselines[i]) for i in distinct_best(costs, features, 0.1, most)
    ]


def _share_in_front(first: Array, second: Array, baselines: Array) -> Array:
    """Return how many of the rays meet ahead of both cameras, for each pose."""
    cosines = (first * second).sum(axis=-1)
    along_first, along_second = baselines @ first.T, np.einsum("si,sni->sn", baselines, second)
    return ((along_first > cosines * along_second) & (cosines * along_first > along_second)).mean(1)
