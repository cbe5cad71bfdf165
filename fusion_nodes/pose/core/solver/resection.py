"""Starting poses and depths for model points that were seen along rays."""

import dataclasses
import itertools
import math

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import nearest_rotation
from fusion_nodes.pose.core.patches import HAS_POINT, RAY, Pairings

_MAX_TRIPLES = 150
"""With 70% of the rays wrong, one triple of these is right in 98% of views."""
_MAX_SCORED = 200
_ROUGH_GATE = 200.0
"""The chi-square within which a ray agrees with the pose of a triple."""
_NODES = np.linspace(0.0, 2.0, 5)
_COEFFICIENTS = np.linalg.inv(np.vander(_NODES)).T
"""From a quartic's values at the nodes to its coefficients, the highest first."""


def resect(pairings: Pairings, chosen: BoolArray, limit: int) -> tuple[Array, Array]:
    """Return the likeliest poses that triples of the `chosen` rays give, the best first.

    They are rotations (k, 3, 3) and translations (k, 3), with k from 0 to `limit`.
    """
    rows = np.flatnonzero(chosen & (pairings.scene.kinds == RAY))
    model, scene = pairings.model, pairings.scene
    rows = rows[np.lexsort(model.points[rows].T)]
    triples = _triples(rows, pairings.sensors)
    rotations, translations, origins = _three_point_poses(
        model.points[triples], scene.directions[triples]
    )
    translations += pairings.sensors[triples[origins, 0]]
    rows = rows[:: 1 + len(rows) // _MAX_SCORED]
    offsets = model.points[rows] @ rotations.swapaxes(1, 2)
    offsets += translations[:, None] - pairings.sensors[rows]
    errors = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) - scene.directions[rows]
    variances = np.einsum("nii->n", scene.covariances[rows, 3:, 3:]) / 2
    costs = np.fmin((errors**2).sum(axis=2) / variances, _ROUGH_GATE).sum(axis=1)
    best = np.argsort(costs, kind="stable")[:limit]
    return rotations[best], translations[best]


def with_depths(pairings: Pairings) -> Pairings:
    """Give each ray a point about where its model point lies, since its noise grows with depth."""
    model, scene = pairings.model, pairings.scene
    rays = scene.kinds == RAY
    if not np.count_nonzero(rays):
        return pairings
    sensors, directions = pairings.sensors[rays], scene.directions[rays]
    rotations, translations = resect(pairings, rays, 1)
    if len(rotations):
        places = model.points[rays] @ rotations[0].T + translations[0]
    elif (placed := HAS_POINT[scene.kinds]).any():
        places = np.median(scene.points[placed], axis=0)
    else:  # Weak perspective; a lone point has no size, and is put a metre away.
        size, angle = (math.sqrt(each.var(axis=0).sum()) for each in (model.points, directions))
        places = sensors + directions * (size / angle if min(size, angle) > 1e-9 else 1.0)
    points = scene.points.copy()
    points[rays] = sensors + directions * np.linalg.norm(places - sensors, axis=1, keepdims=True)
    return dataclasses.replace(pairings, scene=dataclasses.replace(scene, points=points))


def _triples(rows: IntArray, sensors: Array) -> IntArray:
    """Return (k, 3) of `rows`, from the camera that has most of them."""
    if len(rows) < 3:
        return np.zeros((0, 3), dtype=int)
    cameras = np.unique(sensors[rows], axis=0, return_inverse=True)[1].ravel()
    rows = rows[cameras == np.bincount(cameras).argmax()]
    if math.comb(len(rows), 3) <= _MAX_TRIPLES:
        return np.array(list(itertools.combinations(rows, 3)), dtype=int).reshape(-1, 3)
    return np.random.default_rng(len(rows)).choice(rows, (_MAX_TRIPLES, 3))


def _three_point_poses(points: Array, rays: Array) -> tuple[Array, Array, IntArray]:
    """Solve P3P by Grunert's quartic, for k triples of points and of unit rays, each (k, 3, 3).

    Returns the rotations and translations with all depths positive, and each one's triple. The
    depths are s, u s and v s. Noise can make two close roots complex, so real parts count too.
    """
    first, second = (1, 0, 0), (2, 2, 1)
    a, b, c = ((points[:, first] - points[:, second]) ** 2).sum(axis=2).T[:, :, None]
    cos_a, cos_b, cos_c = (rays[:, first] * rays[:, second]).sum(axis=2).T[:, :, None]

    def span(v: Array) -> Array:
        return (1 + v * v - 2 * v * cos_b) / b  # 1 / s², by the law of cosines.

    with np.errstate(all="ignore"):
        above, below = _NODES**2 - 1 - (a - c) * span(_NODES), 2 * (_NODES * cos_a - cos_c)
        values = above**2 - 2 * cos_c * above * below + (1 - c * span(_NODES)) * below**2
        quartics = values @ _COEFFICIENTS
        companions = np.tile(np.eye(4, k=-1), (len(points), 1, 1))
        companions[:, 0] = np.nan_to_num(-quartics[:, 1:] / quartics[:, :1], posinf=0, neginf=0)
        roots = np.linalg.eigvals(companions)
        v = roots.real
        # Of the two u that fit side c, take the one that fits side a.
        both = cos_c + np.multiply.outer((1, -1), np.sqrt((cos_c**2 - 1 + c * span(v)).clip(0)))
        misfits = np.abs(both**2 + v * v - 2 * both * v * cos_a - a * span(v))
        u = np.where(misfits[0] <= misfits[1], *both)
        depths = np.stack([np.ones_like(u), u, v], axis=2) / np.sqrt(span(v))[:, :, None]
    valid = ((depths > 0) & (depths < np.inf)).all(axis=2) & (roots.imag >= 0) & (a * b * c > 0)
    origins = valid.nonzero()[0]
    seen, modelled = depths[valid][:, :, None] * rays[origins], points[origins]
    seen_middle, middle = seen.mean(axis=1), modelled.mean(axis=1)
    rotations = nearest_rotation(seen.swapaxes(1, 2) @ (modelled - middle[:, None]))
    return rotations, seen_middle - np.einsum("kij,kj->ki", rotations, middle), origins
