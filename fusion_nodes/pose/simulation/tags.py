"""Square tags before a camera whose lens distorts."""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import Pairings, Patches
from fusion_nodes.pose.core.pixels import rays_of
from fusion_nodes.sensors.lens import Lens

LENS = Lens.pinhole((640, 480), 600.0, -0.25, 0.08, 0.001, -0.0005)
SD_PIXEL = 0.4
FACING = np.diag([1.0, -1.0, -1.0])
"""The rotation of an upright tag that faces along the camera's axis."""


def random_tag_pose(
    rng: np.random.Generator, ranges: tuple[float, float] = (0.5, 2.5), max_tilt: float = 1.0
) -> Transform:
    """Return `camera_from_tag` somewhere in the image, with any roll and a uniform tilt."""
    way = np.array([rng.uniform(-0.3, 0.3), rng.uniform(-0.2, 0.2), 1.0])
    heading, roll = rng.uniform(0, math.tau, 2)
    tilt = rng.uniform(0, max_tilt) * np.array([math.cos(heading), math.sin(heading), 0.0])
    rotation = FACING @ exp_rotation(tilt) @ exp_rotation([0.0, 0.0, roll])
    return Transform(rotation, way * rng.uniform(*ranges) / np.linalg.norm(way))


def photograph(points: Array, rng: np.random.Generator, sd_pixel: float = SD_PIXEL) -> Array:
    """Return the noisy raw pixels (n, 2) of points (n, 3) in the optical frame."""
    pixels = LENS.project(points[:, :2] / points[:, 2:])[0]
    return pixels + rng.normal(0.0, sd_pixel, pixels.shape)


def paired(model: Patches, pixels: Array) -> Pairings:
    """Pair model points with raw pixels that state `SD_PIXEL`."""
    return Pairings.of(model, rays_of(LENS, pixels, SD_PIXEL**2 * np.eye(2))[0])
