"""Stacks of trial poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.surfaces.surface import dot


@dataclass(frozen=True, eq=False)
class Poses:
    """h transforms `sensor_from_template`: rotations (h, 3, 3) and translations (h, 3)."""

    rotations: Array
    translations: Array

    @classmethod
    def of(cls, transforms: Sequence[Transform]) -> "Poses":
        return cls(
            np.array([each.rotation for each in transforms]).reshape(-1, 3, 3),
            np.array([each.translation for each in transforms]).reshape(-1, 3),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Poses"]) -> "Poses":
        return cls(
            np.concatenate([part.rotations for part in parts]),
            np.concatenate([part.translations for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.rotations)

    def __getitem__(self, chosen: Array | slice | list[int]) -> "Poses":
        return Poses(self.rotations[chosen], self.translations[chosen])

    def transform(self, index: int) -> Transform:
        return Transform(self.rotations[index], self.translations[index])

    def turn(self, vectors: Array) -> Array:
        """Return vectors (n, 3) or (h, n, 3) under each rotation, as (h, n, 3), in their type."""
        # Each coordinate lies in a row of its own, which makes all later arithmetic faster.
        return (self.rotations.astype(vectors.dtype) @ vectors.swapaxes(-1, -2)).swapaxes(-1, -2)

    def apply(self, points: Array) -> Array:
        """Return points (n, 3) or (h, n, 3) under each pose, as (h, n, 3), in their type."""
        return self.turn(points) + self.translations[:, None].astype(points.dtype)

    def then(self, turns: "Poses") -> "Poses":
        """Return each of these poses of a model after each of its `turns`, pose by pose."""
        rotations = self.rotations[:, None] @ turns.rotations
        return Poses(rotations.reshape(-1, 3, 3), self.apply(turns.translations).reshape(-1, 3))

    @property
    def eyes(self) -> Array:
        """(h, 3): where the sensor is, in the template's frame."""
        return -dot(self.rotations.transpose(0, 2, 1), self.translations[:, None])

    def features(self, spread: Array) -> Array:
        """Return (h, 12), whose distances are the RMS displacements of a model of that spread."""
        return np.hstack([self.translations, (self.rotations @ spread).reshape(-1, 9)])

    def distinct(self, spread: Array, scores: Array, most: int, apart: float) -> IntArray:
        """Return the best poses that differ by an RMS displacement of the model above `apart`."""
        order = np.argsort(-scores, kind="stable")
        features = self[order].features(spread)
        halves, is_left = dot(features, features) / 2, np.ones(len(order), dtype=bool)
        chosen: list[int] = []
        while is_left.any() and len(chosen) < most:
            chosen.append(best := int(is_left.argmax()))
            is_left &= halves - features @ features[best] > apart**2 / 2 - halves[best]
        return order[chosen]
