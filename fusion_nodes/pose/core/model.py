"""What is known about an object before it is seen."""

import copy
import dataclasses
import difflib
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import NAMED, POINT, Pairings, Patches

MAX_SYMMETRIC_POSES = 120
MAX_TAG_SIZE = 5.0
"""Metres. A larger number is in other units."""


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A turn by 2π / `order` about a line of the model changes nothing. Order 0: any turn."""

    point: Array
    direction: Array
    order: int

    def turn(self, angle: float) -> Transform:
        rotation = exp_rotation(angle * self.direction)
        return Transform(rotation, self.point - rotation @ self.point)


def tag_corners(size: float, name: str = "") -> Patches:
    """Return a square tag's corners in AprilTag's order: anticlockwise from the bottom left.

    The tag's frame is `apriltag_ros`'s: from its middle, x to the right, y up, z out of its face.
    """
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * size / 2
    return Patches.of(POINT, corners, ids=[f"{name}/{number}" for number in range(4)])


@dataclass(frozen=True, eq=False)
class Tag:
    """A tag on an object. With an empty `family`, its id may be of any."""

    id: int
    family: str
    corners: Patches


@dataclass(frozen=True, eq=False)
class Model:
    """One object. Everything is in its own frame, but for the scene side of `priors`."""

    name: str = ""
    patches: Patches = field(default_factory=Patches.empty)
    """Subcomponents' patches included, with ids such as `lid/top`."""
    subcomponents: Mapping[str, Transform] = field(default_factory=dict)
    """`model_from_subcomponent` by path, such as `lid` or `lid/knob`."""
    symmetries: tuple[Symmetry, ...] = ()
    priors: Pairings = field(default_factory=Pairings.empty)
    """Prior knowledge, as pairings that are marked `known`."""
    prior_frame: str = ""
    """The frame of the priors' scene side. Empty: that of the estimate."""
    map_from_model: Transform | None = None
    """Where the object stands, if that is known."""
    tags: tuple[Tag, ...] = ()
    """Their corners are among `patches` too."""

    @functools.cached_property
    def _rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.patches.ids.tolist())}

    def resolve(self, pairings: Pairings) -> Pairings:
        """Replace each NAMED model patch by this model's; an unknown name stays NAMED."""
        named = (pairings.model.kinds == NAMED).nonzero()[0]
        if not len(named):
            return pairings
        rows = np.array([self._rows.get(name, -1) for name in pairings.model.ids[named]])
        chosen = np.arange(len(pairings))
        chosen[named[rows >= 0]] = len(pairings) + np.arange(np.count_nonzero(rows >= 0))
        model = Patches.concatenate([pairings.model, self.patches[rows[rows >= 0]]])[chosen]
        kinds = np.where(pairings.scene.kinds == NAMED, model.kinds, pairings.scene.kinds)
        scene = dataclasses.replace(pairings.scene, kinds=kinds)
        return dataclasses.replace(pairings, model=model, scene=scene)

    def from_subcomponent(self, path: str, pairings: Pairings) -> Pairings:
        """Restate the pairings of the subcomponent at `path` as pairings of this model."""
        if not path:
            return pairings
        with np.errstate(all="ignore"):  # Faulty numbers are refused later, one by one.
            model = pairings.model.transformed(self.subcomponents[path])
        ids = np.array([name and f"{path}/{name}" for name in model.ids], dtype=object)
        return dataclasses.replace(pairings, model=dataclasses.replace(model, ids=ids))

    def with_priors_in(self, target_from_priors: Transform | None) -> "Model":
        """Return the model with its priors in another frame; with no transform, without them."""
        moved = copy.copy(self)  # Unlike `replace`, this keeps what has been cached.
        priors = target_from_priors and self.priors.with_scene_in(target_from_priors)
        object.__setattr__(moved, "priors", Pairings.empty() if priors is None else priors)
        return moved

    @functools.cached_property
    def symmetry_group(self) -> tuple[Transform, ...]:
        """Every product of the finite symmetries, the identity first."""
        turns = [each.turn(math.tau / each.order) for each in self.symmetries if each.order]
        hubs = np.array([each.point for each in self.symmetries])
        group = [Transform.identity()]
        for member in group:
            for product in (turn @ member for turn in turns):
                if not any(_same(product, other, hubs) for other in group):
                    group.append(product)
            if len(group) > MAX_SYMMETRIC_POSES:
                raise InputError(
                    f"the symmetries combine into over {MAX_SYMMETRIC_POSES} poses; "
                    "their axes must meet in one point, at the angles of a regular solid"
                )
        return tuple(group)


def find_model(models: Mapping[str, Model], name: str) -> tuple[Model, str]:
    """Return the model that an object's name refers to, and the path of a subcomponent in it.

    `valve/handle` is a subcomponent. A lone model answers to the empty name, and one without a
    name to any. An object with no model gets an empty one.
    """
    if name in models:
        return models[name], ""
    if not name and len(models) == 1:
        return next(iter(models.values())), ""
    parent, _, path = name.partition("/")
    if parent in models and path in models[parent].subcomponents:
        return models[parent], path
    return models.get("", _UNKNOWN), ""


def describe_unknown(models: Mapping[str, Model], name: str, patch_id: str) -> str:
    """Say which of an object's name and a patch's id is unknown, and what may have been meant."""
    model, path = find_model(models, name)
    if model is _UNKNOWN:
        kind, word, known = "object", name, list(models)
    else:
        kind, word, known = "id", f"{path}/{patch_id}".lstrip("/"), model.patches.ids.tolist()
    close = difflib.get_close_matches(word[:100], known, n=1)
    return f"no {kind} {word}" + (f"; did you mean {close[0]}?" if close else "")


_UNKNOWN = Model()


def _same(first: Transform, second: Transform, hubs: Array) -> bool:
    """Compare two symmetries at the points `hubs`, allowing for axes typed with three digits."""
    return bool(
        np.abs(first.rotation - second.rotation).max() < 0.02
        and np.abs(first.apply(hubs) - second.apply(hubs)).max()
        < 1e-4 + 0.02 * np.ptp(hubs, axis=0).max()
    )
