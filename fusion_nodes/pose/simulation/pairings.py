"""Small arrangements of patches whose free motions are known, and noisy sightings of them."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, log_rotation, matrix_from_quaternion
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    DIRECTION,
    IS_AXIS,
    LINE,
    PLANE,
    POINT,
    SPHERE,
    Pairings,
    Patches,
    isotropic_covariances,
)
from fusion_nodes.pose.core.result import PoseEstimate

SD_POSITION, SD_DIRECTION = 0.001, 0.01

_X, _Y, _Z = np.eye(3)
_ORIGIN = np.zeros(3)


def patches_of(*rows: tuple[int, ArrayLike, ArrayLike]) -> Patches:
    """Stack exact patches from (kind, point, direction of any length)."""
    kinds, points, directions = (
        np.array(column, dtype=float) for column in zip(*rows, strict=True)
    )
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return Patches.of(kinds, points, directions / np.where(lengths > 0, lengths, 1.0))


def faces(*normals: ArrayLike) -> Patches:
    """Return planes that each lie 0.1 m from the origin, along their normals."""
    units = np.array(normals, dtype=float)
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    return Patches.of(PLANE, 0.1 * units, units)


@dataclass(frozen=True, eq=False)
class Arrangement:
    model: Patches
    free_translations: int
    free_rotations: int
    rivals: int = 0


def _points(*places: ArrayLike) -> list[tuple[int, ArrayLike, ArrayLike]]:
    return [(POINT, place, _ORIGIN) for place in places]


_TOP, _SHAFT = (PLANE, 0.1 * _Z, _Z), (CYLINDER, _ORIGIN, _Z)
_HOLES = ((CYLINDER, 0.07 * _X, _Z), (CYLINDER, -0.07 * _X + 0.03 * _Y, _Z))
_THIRDS = [(math.cos(k * math.tau / 3), math.sin(k * math.tau / 3), 0) for k in range(3)]
ARRANGEMENTS = {
    "1 plane": Arrangement(faces(_Z), 2, 1),
    "parallel planes": Arrangement(
        patches_of(_TOP, (PLANE, (0.1, 0, 0.05), _Z), (PLANE, (0, 0.1, 0), _Z)), 2, 1
    ),
    "opposite planes": Arrangement(faces(_Z, -_Z), 2, 1),
    "2 crossing planes": Arrangement(faces(_X, _Z), 1, 0),
    "3 sides of a prism": Arrangement(faces(*_THIRDS), 1, 0),
    "3 independent planes": Arrangement(faces(_X, _Y, _Z), 0, 0),
    "1 cylinder": Arrangement(patches_of(_SHAFT), 1, 1, 1),
    "1 line": Arrangement(patches_of((LINE, 0.1 * _X, _Z)), 1, 1, 1),
    "coaxial cylinders": Arrangement(patches_of(_SHAFT, (CYLINDER, 0.1 * _Z, _Z)), 1, 1, 1),
    # Half a turn about the line that joins them.
    "2 parallel cylinders": Arrangement(patches_of(*_HOLES), 1, 0, 1),
    "2 skew cylinders": Arrangement(patches_of(_SHAFT, (CYLINDER, 0.1 * _X, (0, 2, 1))), 0, 0, 1),
    "cylinder and end plane": Arrangement(patches_of(_SHAFT, _TOP), 0, 1),
    "cylinder and parallel plane": Arrangement(patches_of(_SHAFT, (PLANE, 0.1 * _X, _X)), 1, 0, 1),
    "cylinder and oblique plane": Arrangement(patches_of(_SHAFT, (PLANE, 0.1 * _Z, _X + _Z)), 0, 0),
    "plane and 2 perpendicular holes": Arrangement(patches_of(_TOP, *_HOLES), 0, 0),
    "1 point": Arrangement(patches_of(*_points(0.1 * _X)), 0, 3),
    "1 sphere": Arrangement(patches_of((SPHERE, 0.1 * _X, _ORIGIN)), 0, 3),
    "2 points": Arrangement(patches_of(*_points(0.1 * _X, 0.1 * _Y)), 0, 1),
    "3 collinear points": Arrangement(patches_of(*_points(-0.1 * _X, 0.02 * _X, 0.1 * _X)), 0, 1),
    "3 points": Arrangement(patches_of(*_points(0.1 * _X, 0.1 * _Y, 0.1 * _Z)), 0, 0),
    "plane and point": Arrangement(patches_of(_TOP, *_points(0.1 * _X)), 0, 1),
    "plane and 2 points": Arrangement(patches_of(_TOP, *_points(0.1 * _X, 0.1 * _Y)), 0, 0),
    "cylinder and point on its axis": Arrangement(patches_of(_SHAFT, *_points(0.1 * _Z)), 0, 1, 1),
    "cylinder and point off its axis": Arrangement(patches_of(_SHAFT, *_points(0.1 * _X)), 0, 0, 1),
    "1 direction": Arrangement(patches_of((DIRECTION, _ORIGIN, _Z)), 3, 1),
    "2 directions": Arrangement(
        patches_of((DIRECTION, _ORIGIN, _Z), (DIRECTION, _ORIGIN, _X)), 3, 0
    ),
    "plane and direction within it": Arrangement(patches_of(_TOP, (DIRECTION, _ORIGIN, _X)), 2, 0),
}


def random_pose(rng: np.random.Generator) -> Transform:
    """Return a uniformly random rotation, with a shift of about a metre."""
    return Transform(matrix_from_quaternion(rng.normal(size=4)), rng.normal(0.0, 0.6, 3))


def random_patches(kinds: Sequence[int], rng: np.random.Generator) -> Patches:
    """Return patches about 0.1 m from the origin, which face every way."""
    places, directions = rng.normal(size=(2, len(kinds), 3))
    places *= 0.1 / np.linalg.norm(places, axis=1, keepdims=True)
    directions[np.isin(kinds, (POINT, SPHERE))] = 0.0
    return patches_of(*zip(kinds, places, directions, strict=True))


def jittered(
    patches: Patches, rng: np.random.Generator, sd_position: float, sd_direction: float
) -> Patches:
    """Return the patches with isotropic noise, and the covariances that say so."""
    count = len(patches)
    turns = exp_rotation(rng.normal(0.0, sd_direction, (count, 3)))
    return dataclasses.replace(
        patches,
        points=patches.points + rng.normal(0.0, sd_position, (count, 3)),
        directions=np.einsum("nij,nj->ni", turns, patches.directions),
        covariances=isotropic_covariances(sd_position, sd_direction, count),
    )


def slid(patches: Patches, rng: np.random.Generator, sd_slide: float) -> Patches:
    """Return the same surfaces, each named by another of its points; axes get a random sign."""
    offsets = rng.normal(0.0, sd_slide, patches.points.shape)
    along = (offsets * patches.directions).sum(axis=1, keepdims=True) * patches.directions
    axes, planes = IS_AXIS[patches.kinds, None], (patches.kinds == PLANE)[:, None]
    signs = np.where(axes, rng.choice([-1.0, 1.0], (len(patches), 1)), 1.0)
    return dataclasses.replace(
        patches,
        points=patches.points + axes * along + planes * (offsets - along),
        directions=signs * patches.directions,
    )


def observe(
    model: Patches, scene_from_model: Transform, rng: np.random.Generator, sd_slide: float = 0.05
) -> Pairings:
    """Pair each patch with a sighting of some part of it, with 1 mm and 0.01 rad of noise."""
    seen = slid(model.transformed(scene_from_model), rng, sd_slide)
    return Pairings.of(model, jittered(seen, rng, SD_POSITION, SD_DIRECTION))


def mispaired(pairings: Pairings, count: int, rng: np.random.Generator) -> tuple[Pairings, Array]:
    """Give `count` pairings the scene patch of another of their kind; return their rows too."""
    rows, kinds = np.arange(len(pairings)), pairings.model.kinds
    wrong = rng.permutation(len(pairings))[:count]
    for row in wrong:
        rows[row] = rng.choice(np.setdiff1d(np.flatnonzero(kinds == kinds[row]), [row]))
    return dataclasses.replace(pairings, scene=pairings.scene[rows]), np.sort(wrong)


def pose_error(estimate: PoseEstimate, truth: Transform) -> Array:
    """Return the error (6,) in the coordinates of `estimate.covariance`."""
    turn = log_rotation(truth.rotation @ estimate.pose.rotation.T)
    return np.concatenate([truth.translation - estimate.pose.translation, turn])
