"""Pixels as scene patches."""

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.pose.core.patches import RAY, Patches
from fusion_nodes.sensors.lens import Lens

OUTSIDE_IMAGE = "a pixel lies outside the camera's image; check that the calibration is its own"

_MARGIN = 0.1
"""The share of the image's size by which a pixel may lie outside it, as a fitted corner can."""


def rays_of(
    lens: Lens, pixels: Array, covariances: Array, rectified: bool = False
) -> tuple[Patches, BoolArray]:
    """Return the rays of pixels (n, 2) in the optical frame, and which of them the lens can give.

    `covariances` are (n, 2, 2) or (2, 2), in px².
    """
    inside = np.abs(pixels / lens.size - 0.5).max(axis=1) <= 0.5 + _MARGIN
    points, slopes, valid = lens.normalise(np.where(inside[:, None], pixels, 0.0), rectified)
    rays = np.column_stack([points, np.ones(len(points))])
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    rays /= lengths
    across = (np.eye(3) - rays[:, :, None] * rays[:, None]) / lengths[:, :, None]
    jacobians = across[:, :, :2] @ np.linalg.pinv(slopes)
    whole = np.zeros((len(rays), 6, 6))
    whole[:, 3:, 3:] = jacobians @ covariances @ jacobians.swapaxes(1, 2)
    return Patches.of(RAY, np.zeros_like(rays), rays, covariances=whole), inside & valid
