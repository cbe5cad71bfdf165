"""Pair each model patch with what the scan shows in the region that a pose predicts for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.edges import sides_from_outline
from fusion_nodes.pose.clouds.evidence import tolerance_of, visible
from fusion_nodes.pose.clouds.fitting import Measurement, measure
from fusion_nodes.pose.clouds.parameters import MatcherParameters
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.scene import Scene
from fusion_nodes.pose.clouds.segmentation import MIN_SAMPLES, SAME_NORMAL
from fusion_nodes.pose.clouds.surface import dot, evenly, lengths
from fusion_nodes.pose.clouds.template import Template
from fusion_nodes.pose.patches import CYLINDER, PLANE, Pairings, Patches

MAX_PATCHES = 40

_MAX_SAMPLES = 6000
_SAME_NORMAL_ON_CURVE = math.cos(math.radians(45))
_MAX_TILT = math.radians(12)
_SMALLEST_SD = 1e-4
"""In spacings and in radians, so that a flawless scan still has a covariance."""

_Pair = tuple[Measurement, Measurement]
"""A patch in the model, and in the scene."""


@dataclass(frozen=True, eq=False)
class Reading:
    """One pose's pairings."""

    pose: Transform
    pairings: Pairings
    warp: float
    """How far the paired surfaces are from being planes and cylinders, in tolerances."""

    def allows(self, pose: Transform, tolerance: float) -> bool:
        """Tell whether the pairings hold at `pose` too, as they do after a free motion."""
        model, scene = self.pairings.model, self.pairings.scene
        offsets = pose.apply(model.points) - scene.points
        along = dot(offsets, scene.directions)
        across = lengths(offsets - along[:, None] * scene.directions)
        cosines = dot(model.directions @ pose.rotation.T, scene.directions)
        distances = np.where(scene.kinds == PLANE, np.abs(along), across)
        return bool((distances < tolerance).all() and (cosines > 0.95).all())


def pair_patches(
    template: Template,
    scene: Scene,
    pose: Transform,
    parameters: MatcherParameters,
) -> Reading | None:
    """Pair each model patch that the scan shows near where `pose` puts it."""
    rows, partners = _overlap(template, scene, pose)
    labels = template.regions.labels[partners]
    counts = np.bincount(labels + 1, minlength=2)[1:]
    largest = np.argsort(-counts, kind="stable")[:MAX_PATCHES]
    pairs: dict[int, _Pair] = {}
    for label in largest[counts[largest] >= MIN_SAMPLES].tolist():
        mine = labels == label
        if pair := _pair(template, scene, pose, label, rows[mine], partners[mine]):
            pairs[label] = pair
    if not pairs:
        return None
    # A cylinder's residuals also hold the facets of a mesh, so planes tell more of the sensor.
    telling = [label for label in pairs if template.regions.fits[label].is_plane] or list(pairs)
    warps = [sum(side.warp**2 for side in pairs[label]) for label in telling]
    warp = math.sqrt(np.average(warps, weights=counts[telling])) / tolerance_of(template, scene)
    pairs.update(_pair_edge_on(template, scene, pose, pairs))

    models, scenes = zip(*pairs.values(), strict=True)
    # With the two points side by side, neither patch's tilt acts on a lever.
    centres = pose.inverse().apply([each.fit.point for each in scenes])
    model = _stack(
        [
            replace(each, fit=each.fit.centred_at(centre))
            for each, centre in zip(models, centres, strict=True)
        ]
    )
    if template.patches is not None:
        named = template.patches[list(pairs)]
        model = replace(
            model, ids=named.ids, outlines=named.outlines, covariances=named.covariances
        )
    seen_patches = _with_distortion(_stack(scenes), model, scene, pose, parameters)
    return Reading(pose, Pairings.of(model, seen_patches), warp)


def _overlap(template: Template, scene: Scene, pose: Transform) -> tuple[IntArray, IntArray]:
    """Return the scene samples that lie on the visible model, and their model samples."""
    model, surface = template.surface, scene.surface
    seen = np.flatnonzero(visible(template, scene, Poses.of([pose]), np.arange(len(model)))[0])
    if not len(seen):
        return seen, seen
    reach = math.hypot(1.2 * model.spacing, tolerance_of(template, scene))
    ours = model.points[seen]
    theirs = pose.inverse().apply(surface.points)
    rows = np.flatnonzero(
        ((theirs > ours.min(axis=0) - reach) & (theirs < ours.max(axis=0) + reach)).all(axis=1)
    )
    rows = rows[evenly(len(rows), _MAX_SAMPLES)]
    tree = cKDTree(ours, balanced_tree=False, compact_nodes=False)
    nearest = tree.query(theirs[rows], distance_upper_bound=reach)[1]
    return rows[nearest < len(ours)], seen[nearest[nearest < len(ours)]]


def _pair(
    template: Template,
    scene: Scene,
    pose: Transform,
    label: int,
    rows: IntArray,
    partners: IntArray,
) -> _Pair | None:
    surface, fit = scene.surface, template.regions.fits[label]
    heights, cosines = fit.transformed(pose).compare(surface.points[rows], surface.normals[rows])
    if not template.signed and cosines.sum() < 0:
        fit, cosines = fit.inside_out(), -cosines
    agree = np.abs(heights) < 1.5 * tolerance_of(template, scene)
    agree &= cosines > (SAME_NORMAL if fit.is_plane else _SAME_NORMAL_ON_CURVE)
    # Near an edge, noise mixes in the next face and tilts the fit.
    inner = agree & template.inner[partners]
    if np.count_nonzero(inner) >= max(2 * MIN_SAMPLES, 0.3 * np.count_nonzero(agree)):
        agree = inner
    rows, partners = rows[agree], np.unique(partners[agree])
    if len(rows) < MIN_SAMPLES:
        return None

    if label < template.exact:
        model = Measurement(fit)
    elif len(partners) < MIN_SAMPLES:
        return None
    else:  # A scanned patch is fitted again over just the part that both scans show.
        model = measure(template.surface.points[partners], template.surface.weights[partners], fit)
    predicted = model.fit.transformed(pose)
    seen = measure(surface.points[rows], surface.weights[rows], predicted, keep_radius=True)
    tilt = float(np.linalg.norm(seen.fit.direction - predicted.direction))
    doubt = math.sqrt(np.trace(seen.covariance[3:, 3:] + model.covariance[3:, 3:]))
    return (model, seen) if tilt < _MAX_TILT and doubt < _MAX_TILT else None


def _pair_edge_on(
    template: Template, scene: Scene, pose: Transform, pairs: dict[int, _Pair]
) -> dict[int, _Pair]:
    """Where the planes leave a slide free, add an exact model's sides from the faces' outlines."""
    faces = [label for label, (model, _) in pairs.items() if model.fit.is_plane]
    normals = np.array([pairs[label][0].fit.direction for label in faces]).reshape(-1, 3)
    found: dict[int, _Pair] = {}
    if np.linalg.eigvalsh(normals.T @ normals)[0] < 0.1:
        for face in (label for label in faces[:2] if label < template.exact):
            taken = {*pairs, *found}
            for label, seen in sides_from_outline(
                template, scene, pose, face, pairs[face][1].fit, taken
            ):
                found[label] = Measurement(template.regions.fits[label]), seen
    return found


def _stack(measured: Sequence[Measurement]) -> Patches:
    radii = np.array([each.fit.radius for each in measured])
    ends = [each.fit.point[None] if each.extremes is None else each.extremes for each in measured]
    reach = [lengths(end - each.fit.point).max() for end, each in zip(ends, measured, strict=True)]
    return Patches.of(
        np.where(radii == 0, PLANE, CYLINDER),
        [each.fit.point for each in measured],
        [each.fit.direction for each in measured],
        covariances=[each.covariance for each in measured],
        radii=np.abs(radii),
        radius_variances=[each.radius_variance for each in measured],
        half_lengths=np.where(radii == 0, 0.0, reach),
        concave=radii < 0,
        outlines=[each.extremes if each.fit.is_plane else None for each in measured],
    )


def _with_distortion(
    seen: Patches, model: Patches, scene: Scene, pose: Transform, parameters: MatcherParameters
) -> Patches:
    """Add the errors that a fit cannot see: as declared, or as the misfit at `pose` shows."""
    predicted = model.transformed(pose)
    covariances = seen.covariances.copy()
    both = np.einsum("nii->ni", seen.covariances + predicted.covariances)
    ranges = lengths(seen.points - scene.sensor)
    position = np.maximum(parameters.range_error * ranges, _SMALLEST_SD * scene.surface.spacing)
    direction = max(parameters.direction_error, _SMALLEST_SD)
    spacing = scene.surface.spacing
    for row, outline in enumerate(seen.outlines):
        if seen.kinds[row] == CYLINDER and seen.half_lengths[row]:
            # Sampling blurs a tight curve, and shifts its axis.
            shift = spacing * min(1.0, 2 * spacing / seen.radii[row])
            tilt = math.hypot(shift, position[row]) / max(seen.half_lengths[row], spacing)
            covariances[row] += np.diag(np.repeat([shift, min(tilt, _MAX_TILT)], 3) ** 2)
        elif outline is not None:
            # The same warp tilts a narrow patch more than a wide one.
            spokes = outline - outline.mean(axis=0)
            widths, axes = np.linalg.eigh(spokes.T @ spokes / 2)
            tilts = position[row] ** 2 / (widths[1:] + spacing**2)
            covariances[row, 3:, 3:] += (axes[:, 1:] * tilts) @ axes[:, 1:].T
    for part, misfits, declared in (
        (slice(0, 3), lengths(seen.points - predicted.points), position),
        (slice(3, 6), lengths(seen.directions - predicted.directions), direction),
    ):
        # No patch is left more than two standard deviations from a pose that the whole scan fits.
        extra = np.maximum(declared**2, misfits**2 / 4 - both[:, part].sum(axis=1))
        covariances[:, part, part] += extra[:, None, None] * np.eye(3)
    return replace(seen, covariances=covariances)
