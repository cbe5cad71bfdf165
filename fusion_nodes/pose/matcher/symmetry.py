"""The turns that leave a model as it was, or nearly so. A pose's rivals are among the latter."""

import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.aspects import shuffled
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.surfaces.fitting import basis_across, frames_of
from fusion_nodes.pose.matcher.surfaces.surface import dot, lengths
from fusion_nodes.pose.matcher.template import Template

_AXES, _HIGHEST_ORDER, _LARGEST_GROUP, _TWINS = 8, 60, 120, 23
_NEARLY = 0.04
"""Of the model's size. A near symmetry keeps most samples this close to the model."""
_DISTINCT = 0.025
"""Of the size. Turns that differ by less are one."""
_EXACTLY = 0.5
"""In spacings of the samples. A symmetry keeps all of them this close."""


@dataclass(frozen=True, eq=False)
class Symmetries:
    """Turns of a template onto itself. Only a mesh is known well enough to have exact ones."""

    group: Poses
    """The exact turns, the identity first, but for those about `axes`."""
    axes: Array
    """(k, 3): one axis of revolution, or three for a ball."""
    hub: Array
    """A point on all axes."""
    twins: Poses
    """Turns that keep most of the model, but not all."""

    def nearest(self, pose: Transform, other: Transform) -> Transform:
        """Return the pose, of all that are the same placement, that is turned most like `other`."""
        options = Poses.of([pose]).then(self.group)
        rotations = options.rotations
        if len(self.axes) == 1:
            frame = np.vstack([basis_across(self.axes[0]), self.axes])
            m = frame @ rotations.transpose(0, 2, 1) @ other.rotation @ frame.T
            angles = np.arctan2(m[:, 1, 0] - m[:, 0, 1], m[:, 0, 0] + m[:, 1, 1])
            rotations = rotations @ exp_rotation(np.outer(angles, self.axes[0]))
        elif len(self.axes):
            rotations = other.rotation[None]
        best = int((rotations * other.rotation).sum(axis=(1, 2)).argmax())
        hub = options.transform(best).apply(self.hub)
        return Transform(rotations[best], hub - rotations[best] @ self.hub)


def symmetries_of(template: Template) -> Symmetries:
    """Try turns through the model's middle, about its principal axes and patches' directions."""
    identity, none = Poses.of([Transform.identity()]), Poses.of([])
    if template.scan:
        return Symmetries(identity, np.zeros((0, 3)), np.zeros(3), none)
    principal = np.linalg.svd(template.spread)[0].T
    turns = _trial_turns(template, principal)
    kept = _share_kept(template, turns, 100, _NEARLY * template.size)
    # Among equally good turns the earlier ones, of low order, come first.
    chosen = turns.distinct(template.spread, kept.round(1), 3 * _TWINS, 0.1 * template.size)
    twins = _refined(template, turns[chosen[kept[chosen] > 0.7][1:]])
    if template.skin is None:
        return Symmetries(identity, np.zeros((0, 3)), np.zeros(3), twins[:_TWINS])

    axes, hub = _revolution(template, principal)
    if len(axes) > 1:
        return Symmetries(identity, axes, hub, none)
    if len(axes):
        flip = _refined(template, _about(basis_across(axes[0])[:1], np.array([math.pi])))
        exact = _are_exact(template, flip)
        return Symmetries(Poses.concatenate([identity, flip[exact]]), axes, hub, flip[~exact])
    close = np.flatnonzero(kept == 1)[1:]
    close = close[turns[close].distinct(template.spread, -close, 200, _DISTINCT * template.size)]
    group, apart = identity, _DISTINCT * template.size
    for index in close:
        if _gap(template, group, turns[[index]]) > apart:
            turn = _refined(template, turns[[index]])
            if _gap(template, group, turn) > apart and _are_exact(template, turn)[0]:
                group = _closure(template, Poses.concatenate([group, turn]))
    others = group
    for index in range(len(twins)):
        if _gap(template, others, twins[[index]]) > 0.05 * template.size:
            others = Poses.concatenate([others, twins[[index]].then(group)])
    return Symmetries(group, axes, hub, others[len(group) :: len(group)][:_TWINS])


def _revolution(template: Template, principal: Array) -> tuple[Array, Array]:
    """Return the axes (k, 3) about which any turn changes nothing, and a point of them."""
    halves = _refined(template, _about(principal, np.full(3, math.pi)))
    # A turn's axis is what it leaves alone, and a half turn shifts by twice the axis's offset.
    axes, hubs = np.linalg.svd(halves.rotations - np.eye(3))[2][:, 2], halves.translations / 2
    round_about = np.ones(3, dtype=bool)
    for angle in (0.37, 1.0):
        turns = exp_rotation(angle * axes[round_about])
        shifts = hubs[round_about] - dot(turns, hubs[round_about, None])
        round_about[round_about] = _are_exact(template, Poses(turns, shifts))
    if np.count_nonzero(round_about) > 1:
        return np.eye(3), hubs.sum(axis=0) / 2
    return axes[round_about], hubs[round_about].sum(axis=0)


def _about(axes: Array, angles: Array) -> Poses:
    return Poses(exp_rotation(axes * angles[:, None]), np.zeros((len(axes), 3)))


def _trial_turns(template: Template, principal: Array) -> Poses:
    """Return the identity, then turns of each order, then half turns all round the main axes."""
    largest = np.argsort(-template.regions.sizes, kind="stable")[:_AXES]
    axes = np.array([*(template.regions.fits[label].direction for label in largest), *principal])
    angles = math.tau / np.array([1, 2, 4, -4, 3, -3, *range(5, _HIGHEST_ORDER + 1)])
    parts = [_about(np.tile(axes, (len(angles), 1)), np.repeat(angles, len(axes)))]
    crossing = axes[np.abs(axes @ axes[0]).argmin()]
    box = frames_of(axes[:1], crossing[None])[0].T
    quarters = _about(np.repeat(box, 4, axis=0), np.tile(np.arange(4), 3) * math.pi / 2)
    parts.append(quarters.then(quarters))
    around = np.radians(np.arange(0, 180, 3))
    for axis in principal:
        across = np.column_stack([np.cos(around), np.sin(around)]) @ basis_across(axis)
        parts.append(_about(across, np.full(len(around), math.pi)))
    return Poses.concatenate(parts)


def _probes(template: Template, count: int) -> Array:
    return template.surface.points[shuffled(len(template.surface))[:count]].astype(float)


def _share_kept(template: Template, turns: Poses, count: int, reach: float) -> Array:
    places = turns.apply(_probes(template, count))
    reach = math.hypot(reach, template.surface.spacing)
    return np.isfinite(template.surface.tree.query(places, distance_upper_bound=reach)[0]).mean(1)


def _refined(template: Template, turns: Poses) -> Poses:
    """Draw each turn onto the model by a few point-to-plane steps."""
    surface, probes, size = template.surface, _probes(template, 300), template.size
    for reach in (4, 2, 1, 0.5, 0.25):
        places = turns.apply(probes)
        near = surface.tree.query(places, distance_upper_bound=0.1 * size)[1] % len(surface)
        normals = surface.normals[near]
        heights = dot(surface.points[near] - places, normals)
        weights = 1 / (1 + (heights / (reach * surface.spacing)) ** 2) ** 2
        jacobian = np.concatenate([normals, np.cross(places / size, normals)], axis=2)
        weighted = (jacobian * weights[..., None]).transpose(0, 2, 1)
        steps = np.linalg.solve(
            weighted @ jacobian + 0.1 * np.eye(6), weighted @ heights[..., None]
        )
        change = exp_rotation(steps[:, 3:, 0] / size)
        shifts = dot(change, turns.translations[:, None]) + steps[:, :3, 0]
        turns = Poses(change @ turns.rotations, shifts)
    return turns


def _are_exact(template: Template, turns: Poses) -> Array:
    """Tell which turns lay every sample in the tangent plane of another that is close by."""
    surface = template.skin or template.surface
    exact = np.ones(len(turns), dtype=bool)
    for count in (300, len(surface)):
        places = turns[exact].apply(_probes(template, count))
        gaps, near = surface.tree.query(places, 4, distance_upper_bound=2 * surface.spacing)
        near %= len(surface)
        heights = dot(surface.points[near] - places[:, :, None], surface.normals[near])
        on = (np.isfinite(gaps) & (np.abs(heights) < _EXACTLY * surface.spacing)).any(axis=2)
        # The samples happen to leave a gap here and there.
        exact[exact] = np.count_nonzero(~on, axis=1) <= 2
    return exact


def _gap(template: Template, turns: Poses, turn: Poses) -> float:
    return float(lengths(turns.features(template.spread) - turn.features(template.spread)).min())


def _closure(template: Template, turns: Poses) -> Poses:
    """Return all products of the turns, of which the first is the identity."""
    while True:
        products = turns.then(turns)
        in_order, apart = -np.arange(len(products)), _DISTINCT * template.size
        products = products[products.distinct(template.spread, in_order, _LARGEST_GROUP, apart)]
        if len(products) <= len(turns):
            return turns
        turns = products
