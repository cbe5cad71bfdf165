"""Rigid transforms. Name them `target_from_source`, so that `a_from_b @ b_from_c` reads well."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.rotations import (
    exp_rotation,
    log_rotation,
    matrix_from_quaternion,
    quaternion_from_matrix,
)


@dataclass(frozen=True, eq=False)
class Transform:
    """The map x ↦ rotation x + translation, with shapes (3, 3) and (3,), in metres."""

    rotation: Array
    translation: Array

    @classmethod
    def identity(cls) -> "Transform":
        return cls(np.eye(3), np.zeros(3))

    @classmethod
    def from_quaternion(cls, quaternion_xyzw: ArrayLike, translation: ArrayLike) -> "Transform":
        """Build a transform from outside data, raising `InputError` where it is not one."""
        quaternion = np.asarray(quaternion_xyzw, dtype=float)
        shift = np.array(translation, dtype=float)
        if quaternion.shape != (4,) or shift.shape != (3,):
            raise InputError("a pose needs 3 coordinates and 4 quaternion values")
        if not abs(math.hypot(*quaternion.tolist()) - 1) < 0.1:
            raise InputError("quaternion is not of unit length; for no rotation set w = 1")
        if not all(abs(value) <= MAX_COORDINATE for value in shift.tolist()):
            raise InputError("translation is not finite or lies beyond 1e9 m")
        return cls(matrix_from_quaternion(quaternion), shift)

    @classmethod
    def planar(cls, x: float, y: float, yaw: float) -> "Transform":
        """Turn by `yaw` about z, then shift by (x, y)."""
        return cls(exp_rotation([0.0, 0.0, yaw]), np.array([x, y, 0.0]))

    @property
    def quaternion_xyzw(self) -> Array:
        return quaternion_from_matrix(self.rotation)

    @property
    def yaw(self) -> float:
        """The direction of the source's x axis in the target's xy plane."""
        return math.atan2(self.rotation[1, 0], self.rotation[0, 0])

    def apply(self, points: ArrayLike) -> Array:
        """Map points of shape (..., 3) from the source frame into the target frame."""
        return np.asarray(points, dtype=float) @ self.rotation.T + self.translation

    def inverse(self) -> "Transform":
        return Transform(self.rotation.T, -(self.translation @ self.rotation))

    def __matmul__(self, other: "Transform") -> "Transform":
        return Transform(
            self.rotation @ other.rotation, self.rotation @ other.translation + self.translation
        )

    def interpolate(self, other: "Transform", fraction: float) -> "Transform":
        """Go `fraction` of the way to `other` as tf2 does: straight, and by the shortest turn."""
        turn = exp_rotation(fraction * log_rotation(other.rotation @ self.rotation.T))
        shift = fraction * (other.translation - self.translation)
        return Transform(turn @ self.rotation, self.translation + shift)
