"""Evenly spread directions."""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array


def sphere_points(count: int) -> Array:
    """Return `count` unit vectors (count, 3) on a Fibonacci spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    turns, rings = math.pi * (3 - math.sqrt(5)) * np.arange(count), np.sqrt(1 - heights**2)
    return np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights])
