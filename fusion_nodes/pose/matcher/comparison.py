"""Lay rendered aspects over a depth image, and measure how far surface and outline are off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.pose.matcher.aspects import GRAZING, Aspects
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.surfaces.surface import dot, lengths
from fusion_nodes.pose.matcher.template import Template

_SHAPE_ERROR = 0.01
"""How far a part may differ from its model unnoticed, as a share of its size."""
_STEPS = 4
_PROFILE = ((np.arange(-_STEPS, _STEPS) + 0.5) / _STEPS).astype(np.float32)
_PROBES = np.append(_PROFILE, [2.6, 2.2, 1.8, -2.625]).astype(np.float32)[:, None, None]
"""Across the outline, in reaches: the profile, then three places far outside and one far inside."""
_CHORD = (np.arange(_STEPS, 2 * _STEPS, dtype=np.float32) / (2 * _STEPS - 1))[:, None, None]
_MIDDLES = (_PROFILE[1:] + _PROFILE[:-1])[:, None, None] / 2
_CLEAR_COLOUR_EDGE = 4.0
"""In units of the image's grain."""


def tolerance_at(template: Template, image: DepthImage, ranges: Array) -> Array:
    """Return how far apart the model and the image may lie where they are the same surface."""
    surface = template.surface
    own = math.hypot(_SHAPE_ERROR * template.size, 3 * surface.noise, 0.3 * surface.spacing)
    return np.hypot(3 * image.noise_at(ranges), np.float32(own))


@dataclass(frozen=True, eq=False)
class Residuals:
    """(h, n) places of the model in the sensor's frame, and how far off the image has each."""

    places: Array
    directions: Array
    offsets: Array
    """Along `directions`; NaN where nothing was measured."""
    pixels: IntArray


def surface_residuals(
    template: Template, image: DepthImage, poses: Poses, rows: IntArray
) -> Residuals:
    """Compare each sample's tangent plane with the point that its pixel shows."""
    places = poses.apply(template.surface.points.take(rows, axis=0))
    normals = poses.turn(template.surface.normals.take(rows, axis=0))
    pixels = image.index(places)
    pixels[dot(places, normals) > -GRAZING / 2 * lengths(places)] = 0
    seen = image.at(pixels)
    x, y, z = ((seen[..., k] - places[..., k]) * normals[..., k] for k in range(3))
    return Residuals(places, normals, x + y + z, pixels)


@dataclass(frozen=True, eq=False)
class Outline(Residuals):
    """Where the image has the outline. `pixels` are just inside it."""

    outer_pixels: IntArray
    measured: BoolArray
    """Whether the sensor got a return from outside it, and nothing hides the inside."""
    runs_on: BoolArray
    """Whether the surface inside goes on level past the outline, with no edge of either kind."""
    ends_late: BoolArray
    """Whether it goes on level through the whole reach, and drops only beyond."""
    coloured: BoolArray
    """Whether the colour image has an edge there."""


def outline_residuals(
    image: DepthImage, poses: Poses, outline: Array, reach: Array, gate: Array, tolerance: Array
) -> Outline:
    """Look for the drop across each sample of outline, within `reach` (h, 1) metres to each side.

    The inner surface must be within `gate`, and the drop deeper than `tolerance`. The edge lies
    where a sharp step would enclose the same area as the profile, which blur does not change.
    """
    places, inside = poses.apply(outline[:, :, 0]), poses.apply(outline[:, :, 2])
    outward, normals = poses.turn(outline[:, :, 1]), poses.turn(outline[:, :, 3])
    starts, spans = (each.transpose(2, 0, 1)[:, None] for each in (places, outward))
    probes = np.multiply(_PROBES, reach * spans, order="C")
    probes += starts
    pixels = image.index(probes.transpose(1, 2, 3, 0))
    depths, seen = dot(inside, normals), image.bridged.take(pixels, 0)
    for axis in range(3):
        depths = depths - seen[..., axis] * normals[..., axis]
    is_outline = dot(outward, outward) > 0
    # A wall that gave no return begins where the returns end.
    for step in (2 * _STEPS + 1, 2 * _STEPS, *range(2 * _STEPS - 1, -1, -1)):
        np.copyto(depths[step], depths[step + 1], where=np.isnan(depths[step]))
    outermost, innermost = depths[2 * _STEPS], depths[-1]
    pixels, depths = pixels[: 2 * _STEPS], depths[: 2 * _STEPS]
    level = np.fmin.reduce(np.abs(depths[:_STEPS]), axis=0)
    on_surface = (level < gate) & is_outline
    top = np.fmin.reduce(depths[:_STEPS], axis=0).clip(-gate, gate)
    drop = np.fmax.reduce(depths[_STEPS:], axis=0) - top
    fallen = np.fmin((depths - top) / np.fmax(drop, tolerance / 2), 1).clip(0)
    for step in range(1, _STEPS):  # A profile only falls. This is faster than `accumulate`.
        out, back = _STEPS + step, _STEPS - 1 - step
        np.maximum(fallen[out], fallen[out - 1], out=fallen[out])
        np.minimum(fallen[back], fallen[back + 1], out=fallen[back])
    steps = _STEPS - fallen.sum(axis=0)
    # The model may curve away where the image goes straight on.
    chord = depths[0] + (depths[0] - innermost) * _CHORD
    straight = (np.abs(depths[_STEPS:] - chord) < tolerance).all(axis=0)
    if image.colour is None:  # Nothing else would tell a long soft edge from a straight run.
        straight &= top - innermost > tolerance / 2
    edged = (drop > tolerance) | ((drop > tolerance / 2) & (outermost - top > tolerance))
    edged &= on_surface & ~straight
    offsets = np.where(edged, steps * (reach / _STEPS), np.nan)
    inner, outer = depths[:_STEPS].mean(axis=0), depths[_STEPS:].mean(axis=0)
    level, beyond = np.abs(outer - inner) < 0.5 * tolerance, outermost - inner
    unbroken = on_surface & ~edged
    runs_on = unbroken & ((level & (np.abs(beyond) < tolerance)) | (straight & (drop > tolerance)))
    coloured = np.zeros(runs_on.shape, dtype=bool)
    if image.colour is not None:
        colours = image.colours_at(pixels)
        contrasts = np.sqrt(np.square(colours[:, 1:] - colours[:, :-1]).sum(axis=0))
        contrasts *= 1 - np.abs(_MIDDLES)
        coloured = on_surface & (contrasts.max(axis=0) > _CLEAR_COLOUR_EDGE * image.grain)
        if image.quality.blur > 1:
            weights = np.square(contrasts**2) + 1e-6
            sharper = reach * (weights * _MIDDLES).sum(axis=0) / weights.sum(axis=0)
            offsets = np.where(coloured & (runs_on | np.isfinite(offsets)), sharper, offsets)
    return Outline(
        places,
        outward,
        offsets,
        pixels[0],
        pixels[-1],
        np.isfinite(depths[-1]) & is_outline & ~(depths[0] < -gate),
        runs_on & ~coloured,
        unbroken & level & (beyond > tolerance) & ~coloured,
        coloured,
    )


def edge_reach(image: DepthImage, poses: Poses, least: float) -> Array:
    """Return (h, 1): how far to look to each side of an outline, so as to get past the blur."""
    pixel = lengths(poses.translations)[:, None] * image.pixel_angle
    width = image.edge_width + 1
    if image.colour is None:  # Only the depth can tell, and smoothing gives an edge long tails.
        width += 2 * image.quality.shared * image.quality.blur
    return np.maximum(width * pixel, least).astype(np.float32)


def align(
    template: Template, image: DepthImage, poses: Poses, aspects: Aspects, gates: Sequence[float]
) -> Poses:
    """Take one Gauss-Newton step on surface and outline for each gate, a share of the size."""
    size = template.size
    tolerance = tolerance_at(template, image, lengths(poses.translations))[:, None]
    for share in gates:
        gate = np.maximum(np.float32(share * size), tolerance)
        found = surface_residuals(template, image, poses, aspects.rows)
        weights = _tukey(found.offsets / (1.5 * gate)) / found.offsets.shape[1]
        weights /= 1 + (3 * image.smear.take(found.pixels) / gate) ** 2
        if not share:  # What stands on a face may lie within the tolerance, but not the noise.
            misfits = np.where(weights > 0, np.abs(found.offsets), 0)
            usual = (weights * misfits).sum(axis=1) / (weights.sum(axis=1) + 1e-9)
            weights *= _tukey(misfits / (4 * usual[:, None] + 1e-9))
        parts = [(found, weights)]
        if template.closed:
            reach = edge_reach(image, poses, 1.5 * share * size)
            edges = outline_residuals(image, poses, aspects.outline, reach, gate, tolerance)
            parts.append(
                (edges, 0.3 * _tukey(edges.offsets / (1.2 * reach)) / edges.offsets.shape[1])
            )
        information, pull = np.zeros((len(poses), 6, 6)), np.zeros((len(poses), 6, 1))
        for part, weights in parts:
            levers = (part.places - poses.translations[:, None].astype(np.float32)) / size
            (x, y, z), (u, v, w) = levers.transpose(2, 0, 1), part.directions.transpose(2, 0, 1)
            jacobian = np.stack([u, v, w, y * w - z * v, z * u - x * w, x * v - y * u], axis=1)
            weighted = jacobian * weights[:, None]
            information += weighted @ jacobian.transpose(0, 2, 1)
            pull += weighted @ np.where(weights > 0, part.offsets, 0)[..., None]
        # The damping keeps a pose still along the motions that the image does not fix.
        damping = np.diag([1e-3] * 3 + [1e-4] * 3)
        steps = np.linalg.solve(information + damping, pull)[..., 0]
        rotations = exp_rotation(steps[:, 3:].squeeze() / size) @ poses.rotations
        poses = Poses(rotations, poses.translations + steps[:, :3])
    return poses


def _tukey(ratios: Array) -> Array:
    """Return the biweight, which is zero beyond one and for NaN."""
    return np.fmax(1 - ratios**2, 0) ** 2
