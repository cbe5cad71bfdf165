"""Stacked surface patches, and pairings of a model's patches with a scene's."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.geometry.transform import Transform

NAMED, PLANE, CYLINDER, LINE, POINT, SPHERE, DIRECTION = range(7)
"""The kinds of patch, numbered as in `SurfacePatch.msg`. NAMED is looked up in a model by id."""
RAY = 7
"""Only in a scene: a pixel, as the half line from the pairing's sensor along the direction."""
KIND_NAMES = ("", "plane", "cylinder", "line", "point", "sphere", "direction", "ray")

_KINDS = np.arange(len(KIND_NAMES))
IS_AXIS = np.isin(_KINDS, (CYLINDER, LINE))
IS_POINT = np.isin(_KINDS, (POINT, SPHERE))
HAS_DIRECTION = np.isin(_KINDS, (PLANE, CYLINDER, LINE, DIRECTION, RAY))
HAS_POINT = np.isin(_KINDS, (PLANE, CYLINDER, LINE, POINT, SPHERE))
"""Tables to index by kind."""

MAX_PAIRINGS = 10_000
"""In one estimate, all alternatives together."""
MAX_ALTERNATIVES = 32
MAX_OUTLINE = 1_000

_HASH_WEIGHTS = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0])
_EXACT = np.broadcast_to(0.0, (2**24, 6, 6))
"""Covariances that take no memory."""
_ISOTROPIC = np.stack([np.diag(part).ravel() for part in np.kron(np.eye(2), np.ones(3))])


def isotropic_covariances(sd_position: ArrayLike, sd_direction: ArrayLike, count: int) -> Array:
    """Return (count, 6, 6) covariances from standard deviations in metres and radians."""
    covariances = np.zeros((count, 36))
    covariances[:, :15:7] = np.square(sd_position).reshape(-1, 1)
    covariances[:, 21::7] = np.square(sd_direction).reshape(-1, 1)
    return covariances.reshape(count, 6, 6)


def part_variances(covariances: Array) -> Array:
    """Return (n, 2): the point's and the direction's variance, if `covariances` are isotropic."""
    return covariances.reshape(-1, 36)[:, ::21]


def _filled(count: int, values: ArrayLike, kind: type) -> Array:
    column: Array = np.empty(count, dtype=kind)
    column[:] = values
    return column


@dataclass(frozen=True, eq=False)
class Patches:
    """n patches in one frame, in metres. Build them with `Patches.of`, and change no array."""

    kinds: IntArray
    points: Array
    """(n, 3): a point of the plane, a point of the axis, or the centre."""
    directions: Array
    """(n, 3): unit outward normal, axis of either sign, or direction; zero for a point."""
    covariances: Array
    """(n, 6, 6) of point and direction. Zero: exact in a model, not given in a scene."""
    radii: Array
    """(n,), as are the rest. Zero means not given, here and in the next two."""
    radius_variances: Array
    half_lengths: Array
    concave: BoolArray
    ids: Array
    """Objects: text, which may be empty."""
    outlines: Array
    """Objects: None, or the (k, 3) corners of a plane's boundary in order."""

    @classmethod
    def of(
        cls,
        kinds: ArrayLike,
        points: ArrayLike,
        directions: ArrayLike | None = None,
        *,
        sd_position: ArrayLike = 0.0,
        sd_direction: ArrayLike = 0.0,
        covariances: ArrayLike | None = None,
        radii: ArrayLike = 0.0,
        radius_variances: ArrayLike = 0.0,
        half_lengths: ArrayLike = 0.0,
        concave: ArrayLike = False,
        ids: Sequence[str] | None = None,
        outlines: Sequence[Array | None] | None = None,
    ) -> "Patches":
        """Stack patches. One value stands for all; `covariances` replaces the two `sd_…`."""
        places = np.asarray(points, dtype=float).reshape(-1, 3)
        count = len(places)
        if covariances is None and not (
            np.count_nonzero(sd_position) or np.count_nonzero(sd_direction)
        ):
            covariances = _EXACT[:count]
        elif covariances is None:
            covariances = isotropic_covariances(sd_position, sd_direction, count)
        shapes = np.empty(count, dtype=object)
        for index, outline in enumerate(() if outlines is None else outlines):
            shapes[index] = outline
        sizes = np.empty((3, count))
        sizes[0], sizes[1], sizes[2] = radii, radius_variances, half_lengths
        return cls(
            _filled(count, kinds, int),
            places,
            np.zeros((count, 3))
            if directions is None
            else np.asarray(directions, dtype=float).reshape(count, 3),
            np.asarray(covariances, dtype=float).reshape(count, 6, 6),
            sizes[0],
            sizes[1],
            sizes[2],
            _filled(count, concave, bool),
            _filled(count, "", object) if ids is None else np.array(ids, dtype=object),
            shapes,
        )

    @classmethod
    def empty(cls) -> "Patches":
        return cls.of(PLANE, np.zeros((0, 3)))

    @classmethod
    def concatenate(cls, parts: Sequence["Patches"]) -> "Patches":
        if not parts:
            return cls.empty()
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, chosen: Array | slice | list[int]) -> "Patches":
        """Select by mask, indices or slice."""
        return Patches(*(column[chosen] for column in self._columns()))

    def _columns(self) -> list[Array]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    @functools.cached_property
    def exact(self) -> bool:
        """Whether every covariance is zero."""
        return not np.count_nonzero(self.covariances != 0)

    @functools.cached_property
    def isotropic(self) -> bool:
        """Whether every covariance is one variance for the point and one for the direction."""
        flat = self.covariances.reshape(-1, 36)
        with np.errstate(invalid="ignore"):
            return not np.count_nonzero(flat != flat[:, ::21].dot(_ISOTROPIC))

    def with_noise_scaled(self, scales: Array) -> "Patches":
        """Multiply the standard deviations by (n, 2): of the points, and of the directions.

        A ray's direction measures where a point is, so it takes the first.
        """
        factors = np.where((self.kinds == RAY)[:, None], scales[:, :1], scales).repeat(3, axis=1)
        scaled = self.covariances * (factors[:, :, None] * factors[:, None, :])
        unused = np.maximum(self.covariances, scaled) >= UNUSED_VARIANCE
        return dataclasses.replace(self, covariances=np.where(unused, UNUSED_VARIANCE, scaled))

    def transformed(self, target_from_source: Transform) -> "Patches":
        """Return the same patches in another frame, covariances and outlines included."""
        rotation = target_from_source.rotation
        both = np.zeros((6, 6))
        both[:3, :3] = both[3:, 3:] = rotation
        outlines = self.outlines.copy()
        for index, outline in enumerate(outlines.tolist()):
            if outline is not None:
                outlines[index] = target_from_source.apply(outline)
        return dataclasses.replace(
            self,
            points=target_from_source.apply(self.points),
            directions=self.directions @ rotation.T,
            covariances=both @ self.covariances @ both.T,
            outlines=outlines,
        )


@dataclass(frozen=True, eq=False)
class Pairings:
    """n claims that `scene[i]` is a sighting of `model[i]`. Build them with `Pairings.of`.

    Where the two kinds differ, the smaller feature lies in the larger one.
    """

    model: Patches
    scene: Patches
    slide_variances: Array
    """(n,) in m², of the scene point's offset along the plane or axis. Zero: anywhere."""
    alternatives: IntArray
    """(n,). Equal numbers form one complete reading of the scene; the lowest is preferred."""
    known: BoolArray
    """(n,). True for prior knowledge, which is never set aside as an outlier."""
    sensors: Array
    """(n, 3): where each scene patch was seen from, in the scene's frame."""

    @classmethod
    def of(
        cls,
        model: Patches,
        scene: Patches,
        slide_variances: ArrayLike = 0.0,
        alternatives: ArrayLike = 0,
        known: ArrayLike = False,
    ) -> "Pairings":
        """Pair two stacks row by row. One value stands for all rows.

        The sensor is taken to be at the scene's origin; `with_scene_in` moves it along.
        """
        count = len(model)
        if len(scene) != count:
            raise ValueError(f"expected as many scene patches as {count}, got {len(scene)}")
        return cls(
            model,
            scene,
            _filled(count, slide_variances, float),
            _filled(count, alternatives, int),
            _filled(count, known, bool),
            np.zeros((count, 3)),
        )

    @classmethod
    def empty(cls) -> "Pairings":
        return cls.of(Patches.empty(), Patches.empty())

    @classmethod
    def concatenate(cls, parts: Sequence["Pairings"]) -> "Pairings":
        if len(parts) < 2:
            return parts[0] if parts else cls.empty()
        return cls(
            Patches.concatenate([part.model for part in parts]),
            Patches.concatenate([part.scene for part in parts]),
            np.concatenate([part.slide_variances for part in parts]),
            np.concatenate([part.alternatives for part in parts]),
            np.concatenate([part.known for part in parts]),
            np.concatenate([part.sensors for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.slide_variances)

    def __getitem__(self, chosen: Array | slice | list[int]) -> "Pairings":
        """Select by mask, indices or slice."""
        return Pairings(*(column[chosen] for column in vars(self).values()))

    def originals(self) -> IntArray | None:
        """Return for each pairing the first one that it is a copy of, or None if none repeats."""
        model, scene = self.model, self.scene
        places = np.concatenate([model.points, scene.points, scene.directions], axis=1)
        hashes = (places * _HASH_WEIGHTS).sum(axis=1) + self.alternatives
        hashes.sort()
        if not np.count_nonzero(hashes[1:] == hashes[:-1]):
            return None
        rest = (model.directions, model.kinds, scene.kinds, self.alternatives, scene.radii)
        rows = np.column_stack([places, *rest, scene.covariances.reshape(-1, 36)]) + 0.0
        _, firsts, groups = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return firsts[groups.ravel()] if len(firsts) < len(self) else None

    def with_noise_scaled(self, scales: ArrayLike) -> "Pairings":
        """Multiply both sides' standard deviations by (2,) or (n, 2): of points, of directions."""
        factors = np.broadcast_to(scales, (len(self), 2))
        return dataclasses.replace(
            self,
            model=self.model if self.model.exact else self.model.with_noise_scaled(factors),
            scene=self.scene.with_noise_scaled(factors),
            slide_variances=self.slide_variances * factors[:, 0] ** 2,
        )

    def with_scene_in(self, target_from_scene: Transform) -> "Pairings":
        """Return the pairings with their scene patches and sensors in another frame."""
        scene = self.scene.transformed(target_from_scene)
        return dataclasses.replace(self, scene=scene, sensors=target_from_scene.apply(self.sensors))

    def with_model_in(self, target_from_model: Transform) -> "Pairings":
        """Return the pairings with their model patches in another frame."""
        return dataclasses.replace(self, model=self.model.transformed(target_from_model))


@dataclass(frozen=True, eq=False)
class View:
    """The pairings of one object at one stamp, in nanoseconds."""

    stamp: int
    object: str
    pairings: Pairings
    sensor: str = ""
    """Views of one name share the factor by which their noise is understated."""
