"""Turn the residuals of an aligned pose into pairings, whose covariances the residuals give."""

import math
from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import CYLINDER, PLANE, POINT, Pairings, Patches
from fusion_nodes.pose.matcher.aspects import EDGE_REACH, GRAZING, Aspects
from fusion_nodes.pose.matcher.comparison import (
    edge_reach,
    outline_residuals,
    surface_residuals,
    tolerance_at,
)
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.search import Candidate
from fusion_nodes.pose.matcher.surfaces.fitting import Fit, Measurement, measure
from fusion_nodes.pose.matcher.surfaces.surface import dot, lengths, unit, voxel_keys
from fusion_nodes.pose.matcher.template import Template

_MOST_REGIONS, _MOST_TILES = 24, 40
_REGION_SAMPLES, _TILE_SAMPLES = 20, 5
_TILE = 0.25
"""A tile's side, as a share of the model's size."""
_MAX_TILT = math.radians(12)
_FLAT, _TILE_TILT = 0.18, 0.3
"""Radians. A tile whose normals spread by less has a direction, which is known this roughly."""
_LASTING, _LASTING_IF_SHARED = 0.03, 0.3
"""The least share of a pixel's noise that does not average out over a patch; and what comes on
top of that where neighbouring pixels err alike."""
_EDGE_SD = 0.2
"""Of an edge's place, as a share of the pixel, the blur and the samples' spacing together."""
_SMALLEST_SD = 1e-5
"""Of the model's size, so that a flawless scan still has a covariance."""


def pair_patches(candidate: Candidate, image: DepthImage) -> Pairings:
    """Pair the template's patches with the image's, both in their own frames.

    A plane or cylinder is fitted whole. Other surface, and the outline, are paired tile by tile.
    """
    template, pose, aspects = candidate.target.template, candidate.pose, candidate.aspects
    poses = Poses.of([pose])
    found = surface_residuals(template, image, poses, aspects.rows)
    places, normals, offsets, pixels = (each[0] for each in vars(found).values())
    ranges, smear = lengths(places), image.smear.take(pixels)
    noise, tolerance = image.noise_at(ranges), tolerance_at(template, image, ranges)
    rows = np.flatnonzero((candidate.evidence.pixels[0] > 0) & (smear < tolerance))
    rows = rows[np.unique(pixels[rows], return_index=True)[1]]
    if not len(rows):
        return Pairings.empty()
    floor = _SMALLEST_SD * template.size
    noise = np.maximum(noise, floor)
    usual = np.maximum(noise, np.median(np.abs(offsets[rows])))
    weights = 1 / (1 + (2 * smear / noise) ** 2) / (1 + (offsets / (3 * usual)) ** 4)
    lasting = _LASTING + _LASTING_IF_SHARED * image.quality.shared
    # Blur moves the pixels of a bent surface the same way, by anything up to the smear.
    biases = smear / math.sqrt(3)
    blurred = float(np.average(biases[rows], weights=weights[rows]))
    shared = max(math.hypot(lasting * float(np.median(noise[rows])), blurred), floor)

    labels, loose = template.regions.labels[aspects.rows[0]], np.zeros(len(places), dtype=bool)
    loose[rows] = True
    counts = np.bincount(labels[rows] + 1, minlength=2)[1:]
    largest = np.argsort(-counts, kind="stable")[:_MOST_REGIONS]
    fitted: dict[int, Measurement] = {}
    for label in largest[counts[largest] >= _REGION_SAMPLES].tolist():
        mine, fit = rows[labels[rows] == label], template.regions.fits[label].transformed(pose)
        if seen := _fitted(fit, places[mine], offsets[mine], weights[mine]):
            fitted[label], loose[mine] = seen, False
    parts = [_regions(template, pose, fitted)] if fitted else []
    columns = places, normals, offsets, weights, biases
    parts.append(_tiles(template, *(column[loose] for column in columns)))
    surfaces = _with_shared_error(Pairings.concatenate(parts), shared, template.surface.spacing)
    pairings = Pairings.concatenate([surfaces, _outline(template, image, poses, aspects)])
    return pairings.with_model_in(pose.inverse())


def _fitted(fit: Fit, places: Array, offsets: Array, weights: Array) -> Measurement | None:
    """Fit the residuals laid on the ideal surface, so that a mesh's facets do not count."""
    places = places.astype(float)
    normals = fit.direction if fit.is_plane else np.sign(fit.radius) * unit(fit.radial(places))
    points = places + (offsets - fit.compare(places, places)[0])[:, None] * normals
    seen = measure(points, weights, fit, keep_radius=True)
    tilt = math.dist(seen.fit.direction, fit.direction)
    return seen if max(tilt, math.sqrt(np.trace(seen.covariance[3:, 3:]))) < _MAX_TILT else None


def _regions(template: Template, pose: Transform, fitted: dict[int, Measurement]) -> Pairings:
    measured = list(fitted.values())
    radii = np.array([each.fit.radius for each in measured])
    reach = [lengths(each.extremes - each.fit.point).max() for each in measured]
    scene = Patches.of(
        np.where(radii == 0, PLANE, CYLINDER),
        [each.fit.point for each in measured],
        [each.fit.direction for each in measured],
        covariances=[each.covariance for each in measured],
        radii=np.abs(radii),
        half_lengths=np.where(radii == 0, 0.0, reach),
        concave=radii < 0,
        outlines=[each.extremes if each.fit.is_plane else None for each in measured],
    )
    # With the two points side by side, neither patch's tilt acts on a lever.
    fits = [
        template.regions.fits[label].transformed(pose).centred_at(each.fit.point)
        for label, each in fitted.items()
    ]
    model = replace(
        scene,
        points=np.array([fit.point for fit in fits]),
        directions=np.array([fit.direction for fit in fits]),
        covariances=np.zeros_like(scene.covariances),
    )
    if template.patches is not None:
        centred = pose @ Transform(np.eye(3), -template.origin)
        named = template.patches[list(fitted)].transformed(centred)
        model = replace(
            model, ids=named.ids, outlines=named.outlines, covariances=named.covariances
        )
    return Pairings.of(model, scene)


def _tiles(
    template: Template, places: Array, normals: Array, offsets: Array, weights: Array, biases: Array
) -> Pairings:
    """Pair small pieces by their mean residuals: the scene's point lies in the tangent plane.

    `biases` are the sds of errors that do not average out over a piece.
    """
    if not len(places):
        return Pairings.empty()
    sides = (np.rint(1.3 * normals) + 1).astype(int) @ [1, 3, 9]
    keys = voxel_keys(places - places.min(axis=0), _TILE * template.size) * 27 + sides
    _, tiles, counts = np.unique(keys, return_inverse=True, return_counts=True)
    totals = np.bincount(tiles, weights)
    kept = np.argsort(-totals, kind="stable")[:_MOST_TILES]
    kept = kept[(counts[kept] >= _TILE_SAMPLES) & (totals[kept] > 1)]
    means = (tiles == kept[:, None]) * weights / totals[kept, None]
    points, directions, shifts = means @ places, means @ normals, means @ offsets
    spreads = np.sqrt(np.maximum(1 - dot(directions, directions), 0))
    variances = np.maximum(means @ offsets**2 - shifts**2, 0) / totals[kept] + (means @ biases) ** 2
    directions, flat = unit(directions), spreads < _FLAT
    # How ill the tile's normal is known tells the solver which motions only seem to be fixed.
    model = Patches.of(PLANE, points, directions, sd_direction=np.maximum(spreads / 4, 0.01))
    scene = Patches.of(
        np.where(flat, PLANE, POINT),
        points + shifts[:, None] * directions,
        directions * flat[:, None],
        sd_position=np.sqrt(variances),
        sd_direction=_TILE_TILT * flat,
    )
    return Pairings.of(model, scene)


def _outline(template: Template, image: DepthImage, poses: Poses, aspects: Aspects) -> Pairings:
    """Pair the planes through the sensor that touch the outline, which fix a part seen flat."""
    if not template.closed:
        return Pairings.empty()
    distance = lengths(poses.translations)
    reach, tolerance = (
        edge_reach(image, poses, 0.5 * EDGE_REACH * template.size),
        tolerance_at(template, image, distance),
    )
    found = outline_residuals(image, poses, aspects.outline, reach, tolerance, tolerance)
    limit = 0.7 * float(reach[0, 0])
    usable = np.abs(found.offsets) < limit
    pixel = float(distance[0]) * image.pixel_angle
    sd = _EDGE_SD * math.hypot(pixel, pixel * image.quality.blur, template.surface.spacing)
    # Beside a wall that is seen at a grazing angle, the edge may show anywhere down that wall.
    doubts = limit / math.sqrt(3) * _wall_slants(template, poses, aspects.outline[usable])
    columns = found.places[usable], found.directions[usable], found.offsets[usable]
    tiles = _tiles(template, *columns, np.ones(len(doubts)), doubts)
    return _with_shared_error(tiles, sd, template.surface.spacing)


def _wall_slants(template: Template, poses: Poses, outline: Array) -> Array:
    """Return how far the wall at each point of outline faces the sensor: 1 from `GRAZING` on."""
    surface, edges = template.surface, outline[:, 0]
    normals = surface.normals[surface.tree.query(edges, 8)[1]]
    walls = normals[np.arange(len(edges)), dot(normals, outline[:, 1, None]).argmax(axis=1)]
    return (dot(walls, unit(poses.eyes - edges)) / GRAZING).clip(0, 1)


def _with_shared_error(pairings: Pairings, least: float, spacing: float) -> Pairings:
    """Add the error that a patch's points share: at least `least`, and what the misfits show.

    Its variance is the random effect of DerSimonian and Laird (1986), from the patches' offsets.
    It tilts a narrow patch more than a wide one.
    """
    if not len(pairings):
        return pairings
    model, scene = pairings.model, pairings.scene
    covariances = scene.covariances.copy()
    moves = scene.points - model.points
    turns = (scene.directions - model.directions) * (scene.kinds != POINT)[:, None]
    own = np.linalg.eigvalsh(covariances[:, :3, :3])[:, 2]
    weights = 1 / (own + least**2)
    shared = max(least**2, float(weights @ (dot(moves, moves) - own) / weights.sum()))
    for row, outline in enumerate(scene.outlines):
        if outline is not None:
            spokes = outline - outline.mean(axis=0)
            widths, axes = np.linalg.eigh(spokes.T @ spokes / len(outline))
            covariances[row, 3:, 3:] += axes * (shared / (widths + spacing**2)) * [0, 1, 1] @ axes.T
        elif scene.kinds[row] == CYLINDER:
            covariances[row, 3:, 3:] += (
                shared / (scene.half_lengths[row] ** 2 / 3 + spacing**2) * np.eye(3)
            )
    covariances[:, :3, :3] += shared * np.eye(3)
    # No patch is left more than two standard deviations from a pose that the whole image fits.
    for part, misfits in ((slice(0, 3), moves), (slice(3, 6), turns)):
        covariances[:, part, part] += misfits[:, None] * misfits[..., None] / 4
    return replace(pairings, scene=replace(scene, covariances=covariances))
