"""Trial poses from the patches alone: two pairings fix a pose but for a slide, and one a plane.

What the pairings leave open is filled by lining up the patches' ends or middles.
"""

import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.pose.clouds.fitting import basis_across, frames_of
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.segmentation import Regions
from fusion_nodes.pose.clouds.surface import Surface, dot, evenly, lengths, unit
from fusion_nodes.pose.clouds.template import Template

_MODEL_PATCHES, _SCENE_PATCHES = 24, 40
_PAIRS, _COUPLES, _SINGLES, _EDGED = 400, 400, 12, 6
_ANGLE_SLACK = math.radians(10)
_CROSSING = math.cos(math.radians(20))
"""Directions with a cosine below this fix a rotation."""


@dataclass(frozen=True, eq=False)
class _Shapes:
    """What proposing needs of n patches."""

    centres: Array
    directions: Array
    radii: Array
    extremes: Array
    """(n, 8, 3), as `Fit.extremes` gives."""
    areas: Array

    @classmethod
    def of(cls, surface: Surface, regions: Regions) -> "_Shapes":
        order = np.argsort(regions.labels, kind="stable")
        starts = np.searchsorted(regions.labels[order], np.arange(len(regions.fits) + 1))
        fits, extremes = [], []
        for fit, start, end in zip(regions.fits, starts, starts[1:], strict=False):
            points = surface.points[order[start:end][evenly(end - start, 3000)]]
            points = points if len(points) else fit.point[None]
            fits.append(fit.centred_at(points.mean(axis=0)))
            extremes.append(fits[-1].extremes(points))
        return cls(
            np.array([fit.point for fit in fits]),
            np.array([fit.direction for fit in fits]),
            np.array([fit.radius for fit in fits]),
            np.array(extremes),
            np.diff(starts) * surface.spacing**2,
        )

    def __getitem__(self, chosen: Array) -> "_Shapes":
        return _Shapes(*(column[chosen] for column in vars(self).values()))

    @property
    def spans(self) -> Array:
        return lengths(self.extremes[:, :4] - self.extremes[:, 4:]).max(axis=1) + lengths(
            self.extremes[:, 0] - self.extremes[:, 1]
        ) * (self.radii != 0)

    def with_reversed(self, mask: BoolArray) -> "_Shapes":
        """Append the masked patches once more, pointing the other way."""
        both = self[np.append(np.arange(len(mask)), np.flatnonzero(mask))]
        both.directions[len(mask) :] *= -1
        return both

    def heights(self) -> tuple[Array, Array]:
        """Return the least and greatest height (n, n) of patch j above plane i, or along axis i."""
        offsets = self.extremes[None] - self.centres[:, None, None]
        along = dot(offsets, self.directions[:, None, None])
        return along.min(axis=2), along.max(axis=2)


def propose(template: Template, surface: Surface, regions: Regions) -> Poses:
    """Return a few thousand poses, each of which lays one or two model patches on scene patches."""
    if not regions.fits:
        return Poses.of([])
    model, scene = _Shapes.of(template.surface, template.regions), _Shapes.of(surface, regions)
    model = model[np.argsort(-model.areas, kind="stable")[:_MODEL_PATCHES]]
    model = model.with_reversed((model.radii != 0) | (not template.signed))
    slack = 3 * surface.spacing
    likeness = _likeness(model, scene, slack, template)
    chosen = np.argsort(-likeness.max(axis=0), kind="stable")[:_SCENE_PATCHES]
    scene, likeness = scene[chosen], likeness[:, chosen]

    best = np.argsort(-likeness.ravel(), kind="stable")[: min(_PAIRS, np.count_nonzero(likeness))]
    m, s = np.unravel_index(best, likeness.shape)
    first, second = _couples(model, scene, m, s, likeness[m, s], slack)
    sides = [(model[m[pairs]], scene[s[pairs]]) for pairs in (first, second)]
    alone = _best_of_each(s)
    singles = [_from_single(model[m[[k]]], scene[s[[k]]]) for k in alone[:_SINGLES]]
    edged = [
        _from_edges(model[m[[k]]], scene[s[[k]]]) for k in alone[:_EDGED] if not model.radii[m[k]]
    ]
    poses = Poses.concatenate([_from_couples(*sides), *singles, *edged])
    # An edge of no length, or two axes in line, leave no rotation.
    return poses[(poses.rotations**2).sum(axis=(1, 2)) > 2.99]


def _best_of_each(scene_patches: IntArray) -> list[int]:
    """Return the first two pairings of each scene patch, so that no large patch takes them all."""
    earlier = np.tril(scene_patches[:, None] == scene_patches, -1).sum(axis=1)
    return np.flatnonzero(earlier < 2).tolist()


def _likeness(model: _Shapes, scene: _Shapes, slack: float, template: Template) -> Array:
    """Return (models, scenes): how much each pairing would explain; zero if it cannot hold."""
    ours, theirs = model.radii[:, None], scene.radii
    if not template.signed:
        ours, theirs = np.abs(ours), np.abs(theirs)
    same_kind = (np.sign(ours) == np.sign(theirs)) & (
        np.abs(ours - theirs) < 0.2 * np.abs(ours) + slack / 3
    )
    smaller, larger = (f(model.areas[:, None], scene.areas) for f in (np.minimum, np.maximum))
    likeness = np.sqrt(smaller) * (smaller / np.maximum(larger, 1e-300)) ** 0.25 * same_kind
    if template.view is None:
        # A whole object's face may be partly hidden, but seldom runs on into something else.
        likeness *= np.minimum((model.spans[:, None] + slack) / (scene.spans + 1e-12), 1) ** 3
    return likeness


def _couples(
    model: _Shapes, scene: _Shapes, m: IntArray, s: IntArray, likeness: Array, slack: float
) -> tuple[IntArray, IntArray]:
    """Return the best two-by-two choices among the pairings (m, s) that could hold together."""
    on_model, on_scene = np.ix_(m, m), np.ix_(s, s)
    cosines = [(side.directions @ side.directions.T).clip(-1, 1) for side in (model, scene)]
    fits = np.abs(np.arccos(cosines[0])[on_model] - np.arccos(cosines[1])[on_scene]) < _ANGLE_SLACK
    fits &= (m[:, None] != m) & (s[:, None] != s)
    is_plane = model.radii[m] == 0
    gaps = [lengths(side.centres[:, None] - side.centres) for side in (model, scene)]
    reach = (model.spans[m] + scene.spans[s]) / 2 + slack / 2
    fits &= np.abs(gaps[0][on_model] - gaps[1][on_scene]) < reach[:, None] + reach
    apart = ~is_plane[:, None] & ~is_plane & (gaps[0][on_model] > slack)
    fits &= (np.abs(cosines[0][on_model]) < _CROSSING) | apart

    # The two sightings of one patch must lie at heights above the other that overlap.
    (model_low, model_high), (scene_low, scene_high) = model.heights(), scene.heights()
    low = np.maximum(model_low[on_model], scene_low[on_scene])
    high = np.minimum(model_high[on_model], scene_high[on_scene])
    longer = np.maximum((model_high - model_low)[on_model], (scene_high - scene_low)[on_scene])
    overlap = np.where(is_plane[:, None], np.maximum(high - low + slack, 0) / (longer + slack), 1.0)
    merit = np.triu(fits * likeness[:, None] * likeness * overlap * overlap.T)
    first, second = np.nonzero(merit)
    best = np.argsort(-merit[first, second], kind="stable")[:_COUPLES]
    return first[best], second[best]


def _from_couples(first: tuple[_Shapes, _Shapes], second: tuple[_Shapes, _Shapes]) -> Poses:
    parallel = np.abs(dot(first[0].directions, second[0].directions)) >= _CROSSING
    frames = []
    for a, b in zip(first, second, strict=True):
        # Two parallel axes take their second direction from the gap between them.
        other = np.where(parallel[:, None], b.centres - a.centres, b.directions)
        frames.append(frames_of(a.directions, other))
    rotations = frames[1] @ frames[0].transpose(0, 2, 1)

    stiffness, pull = np.zeros((len(rotations), 3, 3)), np.zeros((len(rotations), 3))
    for model, scene in (first, second):
        along = scene.directions[:, :, None] * scene.directions[:, None]
        fixed = np.where(
            (scene.radii == 0)[:, None, None], along, np.eye(3) - along
        ) + 1e-3 * np.eye(3)
        stiffness += fixed
        pull += dot(fixed, (scene.centres - dot(rotations, model.centres[:, None]))[:, None])
    translations = np.linalg.solve(stiffness, pull[..., None])[..., 0]

    slide = np.linalg.eigh(stiffness)[1][..., 0]
    in_model = dot(rotations.transpose(0, 2, 1), slide[:, None])
    shifts = [np.zeros(len(slide))]
    for model, scene in (first, second):
        ours = dot(model.extremes, in_model[:, None]) + dot(translations, slide)[:, None]
        theirs = dot(scene.extremes, slide[:, None])
        shifts += [theirs.min(axis=1) - ours.min(axis=1), theirs.max(axis=1) - ours.max(axis=1)]
    slid = translations[:, None] + np.array(shifts).T[..., None] * slide[:, None]
    return Poses(np.repeat(rotations, len(shifts), axis=0), slid.reshape(-1, 3))


def _from_single(model: _Shapes, scene: _Shapes) -> Poses:
    """Spin one patch on the other, with their middles or each of their corners together."""
    frames = [_boxed_frame(side) for side in (model, scene)]
    is_plane = model.radii[0] == 0
    angles = np.arange(0, 360, 15 if is_plane else 90)
    spins = exp_rotation(np.outer(np.radians(angles), [0, 0, 1]))
    rotations = frames[1] @ spins @ frames[0].T
    ours = model.extremes[0] @ (spins @ frames[0].T).transpose(0, 2, 1)
    theirs = scene.extremes[0] @ frames[1]
    low, high = theirs.min(axis=0) - ours.min(axis=1), theirs.max(axis=0) - ours.max(axis=1)
    shares = np.array([[0.5, 0.5, 0.5], [0, 0, 0], [0, 1, 0], [1, 0, 1], [1, 1, 1]])
    translations = (low[:, None] + shares * (high - low)[:, None]) @ frames[1].T
    wanted = (angles % 90 == 0)[:, None] | (np.arange(len(shares)) == 0)
    return Poses(np.repeat(rotations, len(shares), axis=0), translations.reshape(-1, 3))[
        wanted.ravel()
    ]


def _from_edges(model: _Shapes, scene: _Shapes) -> Poses:
    """Lay two planes together along each of their longest edges; a cut-off view keeps some."""
    frames, places = [], []
    for shape in (model, scene):
        corners, normal = shape.extremes[0], shape.directions[0]
        edges = np.roll(corners, -1, axis=0) - corners
        longest = np.argsort(-lengths(edges), kind="stable")[:4]
        along = unit(edges[longest])
        frames.append(np.stack([along, np.cross(normal, along), np.tile(normal, (4, 1))], axis=2))
        places.append(corners[longest, None] + np.linspace(0, 1, 3)[:, None] * edges[longest, None])
    rotations = frames[1][:, None] @ frames[0].transpose(0, 2, 1)
    translations = places[1][:, None] - places[0] @ rotations.transpose(0, 1, 3, 2)
    return Poses(np.repeat(rotations.reshape(-1, 3, 3), 3, axis=0), translations.reshape(-1, 3))


def _boxed_frame(shape: _Shapes) -> Array:
    """Return axes as columns: z is the patch's direction, and x and y box it most tightly."""
    across = basis_across(shape.directions[0])
    angles = np.radians(np.arange(0, 180, 2))
    sides = np.column_stack([np.cos(angles), np.sin(angles)]) @ across
    widths = np.ptp((shape.extremes[0] - shape.centres[0]) @ sides.T, axis=0)
    best = int((widths[:45] * widths[45:]).argmin())
    return np.column_stack([sides[best], sides[best + 45], shape.directions[0]])
