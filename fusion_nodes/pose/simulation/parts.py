"""A machined part that turns before a depth camera: true poses and noisy pairings."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, perpendicular_basis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    IS_AXIS,
    PLANE,
    Pairings,
    Patches,
    View,
    isotropic_covariances,
)
from fusion_nodes.pose.core.shared_errors import SHARED_SHIFT, SHARED_TURN
from fusion_nodes.pose.simulation.scans import MACHINED_HOLES, MACHINED_SIZE, looking_at
from fusion_nodes.streams.stamps import SECOND, nanoseconds

OBJECT = "part"

_FACES = ("right", "back", "top", "left", "front", "bottom")
_GRAZING = 0.15
"""A face is not seen once the cosine between its normal and the way to the camera is below this."""


def part_patches() -> Patches:
    """Return the six faces and three holes of `scans.machined_part`, with ids and outlines."""
    half = np.array(MACHINED_SIZE) / 2
    normals = np.concatenate([np.eye(3), -np.eye(3)])
    centres = normals * half + [0, 0, half[2]]
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    corners = centres[:, None] + square @ perpendicular_basis(normals).transpose(0, 2, 1) * half
    faces = Patches.of(PLANE, centres, normals, ids=_FACES, outlines=list(corners))
    holes = Patches.of(
        CYLINDER,
        [(x, y, half[2]) for x, y, _ in MACHINED_HOLES],
        [(0, 0, 1)] * len(MACHINED_HOLES),
        radii=[radius for *_, radius in MACHINED_HOLES],
        half_lengths=half[2],
        concave=True,
        ids=[f"hole_{number + 1}" for number in range(len(MACHINED_HOLES))],
    )
    return Patches.concatenate([faces, holes])


def part_pose(time: float, distance: float = 0.4) -> Transform:
    """Return `camera_from_part` at `time` seconds: an optical frame looks down on a turntable."""
    camera_from_table = looking_at([0.0, 0.0, 0.0], distance, -math.pi / 2, math.radians(45))
    angle = 0.6 + 0.4 * time
    offset = 0.1 * distance
    return camera_from_table @ Transform.planar(
        offset * math.cos(angle), offset * math.sin(angle), angle
    )


def sight(
    model: Patches,
    camera_from_model: Transform,
    rng: np.random.Generator,
    sd_position: float = 0.001,
    sd_direction: float = 0.01,
    wrong_share: float = 0.0,
) -> Pairings:
    """Pair each patch that faces the camera with a noisy sighting, whose covariance is honest.

    With probability `wrong_share` a sighting is paired with another model patch of its kind.
    """
    true = model.transformed(camera_from_model)
    slant = -(true.points * true.directions).sum(axis=1) / np.linalg.norm(true.points, axis=1)
    rows = np.flatnonzero((true.kinds != PLANE) | (slant > _GRAZING))
    seen, count = true[rows], len(rows)
    turns = exp_rotation(rng.normal(0.0, sd_direction, (count, 3)))
    signs = np.where(IS_AXIS[seen.kinds], rng.choice([-1.0, 1.0], count), 1.0)
    scene = dataclasses.replace(
        seen,
        points=seen.points + rng.normal(0.0, sd_position, (count, 3)),
        directions=np.einsum("nij,nj->ni", turns, seen.directions) * signs[:, None],
        covariances=isotropic_covariances(sd_position, sd_direction, count),
    )
    for place in np.flatnonzero(rng.random(count) < wrong_share):
        rows[place] = _mistaken_for(model.kinds, rows[place], rng)
    return Pairings.of(model[rows], scene)


def sensor_error(rng: np.random.Generator, distance: float) -> Transform:
    """Return what a sensor's calibration and clock do to all that it sees at about `distance`."""
    shift = rng.normal(0.0, SHARED_SHIFT * distance, 3)
    return Transform(exp_rotation(rng.normal(0.0, SHARED_TURN, 3)), shift)


def _mistaken_for(kinds: Array, row: int, rng: np.random.Generator) -> int:
    others = np.setdiff1d(np.flatnonzero(kinds == kinds[row]), [row])
    return int(rng.choice(others)) if len(others) else row


def simulate_part(
    duration: float,
    rate: float = 10.0,
    seed: int = 0,
    start: int = SECOND,
    wrong_share: float = 0.0,
    sd_position: float = 0.001,
) -> Iterator[tuple[View, Transform]]:
    """Yield each frame's pairings with the true `camera_from_part`, from the stamp `start` on.

    Beside their own noise, a frame's patches share an error, as those of a real camera do.
    """
    rng, model = np.random.default_rng(seed), part_patches()
    for frame in range(round(duration * rate)):
        truth = part_pose(frame / rate)
        seen = sensor_error(rng, float(np.linalg.norm(truth.translation))) @ truth
        pairings = sight(model, seen, rng, sd_position, wrong_share=wrong_share)
        yield View(start + nanoseconds(frame / rate), OBJECT, pairings), truth
