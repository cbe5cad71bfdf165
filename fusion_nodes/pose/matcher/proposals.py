"""Trial poses for any shape, by voting in the local coordinates of Drost et al. (2010).

Laying one oriented point of the model on one of the scene, an *anchor*, leaves only a turn about
the normal. Cells on rings round the anchor vote on that turn: for it where both have surface, and
against it where the sensor saw through the model. The sum over the cells is a normalised
circular correlation, so all pairs of anchors and all turns take a few matrix products.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import exp_rotation, perpendicular_basis
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.surfaces.surface import (
    dot,
    flattest_directions,
    lengths,
    unit,
    voxel_keys,
)
from fusion_nodes.pose.matcher.template import Template

_TURNS = 24
_RADII = np.array([0.09, 0.18, 0.28, 0.39, 0.52])
_HEIGHTS = np.array([-0.36, -0.24, -0.15, -0.085, -0.04, 0.0, 0.045, 0.11, 0.2])
"""The cells' places, as shares of the model's size."""
_ANGLES = np.arange(_TURNS) * math.tau / _TURNS
_CELLS = np.array(
    [(r * math.cos(a), r * math.sin(a), h) for a in _ANGLES for r in _RADII for h in _HEIGHTS],
    dtype=np.float32,
)
_THICKNESS = np.tile(0.6 * np.gradient(_HEIGHTS), _TURNS * len(_RADII)).astype(np.float32)
_FREQUENCIES = np.arange(10)
_WAVES = np.outer(_FREQUENCIES, _ANGLES)
_FOURIER = np.stack([np.cos(_WAVES), np.sin(_WAVES)], axis=1).reshape(-1, _TURNS).astype(np.float32)
_INVERSE = _FOURIER.T * np.repeat(np.where(_FREQUENCIES, 2, 1) / _TURNS, 2).astype(np.float32)

_MODEL_ANCHORS, _SCENE_ANCHORS, _TRIED_PIXELS = 350, 900, 10_000
_NORMAL_REACH = 0.06
_LEAST_PIXELS = 16
"""Across a model, for its votes to be worth counting."""
_PER_MODEL_ANCHOR, _PER_SCENE_ANCHOR = 6, 24
"""The most proposals."""
_CHUNK, _COMPONENTS = 32, 32
_STENCIL = np.array([(u, v) for u in range(-2, 3) for v in range(-2, 3) if abs(u * v) < 4]) / 2


@dataclass(frozen=True, eq=False)
class Anchors:
    """n oriented points, each with the spectrum round the normal of what its cells hold."""

    points: Array
    frames: Array
    """(n, 3, 3): axes as columns, the normal last."""
    spectra: Array
    """(frequencies, n, values): the cosine terms, then the sine terms."""

    @classmethod
    def of(cls, points: Array, frames: Array, surface: Array, free: Array) -> "Anchors":
        """Take two values (n, cells): for a surface, and for free space, in each cell."""
        rings = np.concatenate(
            [each.reshape(len(points), _TURNS, -1) for each in (surface, free)], 2
        )
        spectra = (_FOURIER @ rings.astype(np.float32)).reshape(len(points), len(_FREQUENCIES), -1)
        return cls(points, frames, np.ascontiguousarray(spectra.transpose(1, 0, 2)))

    @functools.cached_property
    def components(self) -> Array:
        """(frequencies, values, k): an orthonormal basis for most of the spectra, at any turn."""
        cosines, sines = np.split(self.spectra, 2, axis=2)
        waves = cosines + 1j * sines
        axes = np.linalg.eigh(waves.transpose(0, 2, 1) @ waves.conj())[1][..., -_COMPONENTS:]
        return np.block([[axes.real, -axes.imag], [axes.imag, axes.real]])


def _frames(normals: Array) -> Array:
    first = perpendicular_basis(normals)[..., 0]
    return np.stack([first, np.cross(normals, first), normals], axis=2)


def _cells(points: Array, frames: Array, size: float) -> Array:
    return Poses(frames, points).apply(size * _CELLS)


def _one_to_a_cube(points: Array, merit: Array, spacing: float, most: int) -> IntArray:
    """Return the best of the points in each cube; the cubes grow until there are few enough."""
    order = np.argsort(-merit, kind="stable")
    while True:
        rows = order[np.unique(voxel_keys(points[order], spacing), return_index=True)[1]]
        if len(rows) <= most:
            return rows
        spacing *= 1.1


def model_anchors(template: Template, size: float) -> Anchors:
    """Return anchors all over a model, with the vote that each cell gives to what the scene has."""
    surface, points = template.surface, template.surface.points
    smooth = surface.normals[surface.neighbours].mean(axis=1)
    rows = np.flatnonzero(lengths(smooth) >= min(0.9, float(np.median(lengths(smooth)))))
    # Cubes that are set off along the normal keep both sides of a thin wall.
    apart = points[rows] + 0.05 * size * smooth[rows]
    squares = template.area / min(size, template.size) ** 2 if template.closed else math.inf
    most = round(_MODEL_ANCHORS * min(squares, 3))
    middling = -lengths(apart / (0.04 * size) % 1 - 0.5)
    rows = rows[_one_to_a_cube(apart, middling, 0.04 * size, most)]
    frames = _frames(unit(smooth[rows]).astype(float))
    cells = _cells(points[rows], frames, size)

    step = max(0.02 * size, template.diameter / 100)
    low = points.min(axis=0) - 2 * step
    voxels = tuple(((points - low) / step).astype(int).T)
    owners = np.full([axis.max() + 3 for axis in voxels], -1)
    owners[voxels] = np.arange(len(points))
    owners = owners[tuple(ndimage.distance_transform_edt(owners < 0, None, False, True))]
    places = ((cells - low) / step).clip(0, np.array(owners.shape) - 1).astype(int)
    nearest = owners[places[..., 0], places[..., 1], places[..., 2]]
    offsets, normals = cells - points[nearest], surface.normals[nearest]
    heights = dot(offsets, normals)
    gaps = np.maximum(lengths(offsets) - max(step, surface.spacing) / 2, np.abs(heights))
    gaps /= size * _THICKNESS
    on = np.maximum(1 - gaps**2 / 2, 0)
    shell = (heights > 0) * (1 - on) * (gaps * _THICKNESS < 0.15) * template.closed
    inside = (heights < 0) * (1 - on) * (template.is_exact | (gaps < 2))
    shown = (dot(normals, frames[:, None, :, 2]) + 0.6).clip(0, 1)
    votes = np.array([on * shown - 0.2 * shell, shell - on - 2 * inside])
    votes /= np.sqrt((votes**2).sum(axis=(0, 2)))[:, None] + 1e-9
    return Anchors.of(points[rows], frames, *votes)


def scene_anchors(
    image: DepthImage, wanted: BoolArray, background: BoolArray, size: float, longest: float
) -> Anchors | None:
    """Return anchors on the `wanted` pixels, but not on a flat that is longer than `longest`.

    The `background` has no anchors, and votes only for the free space before it.
    """
    pixels = np.flatnonzero(wanted & ~background & np.isfinite(image.ranges))
    pixels = np.random.default_rng(0).choice(pixels, min(len(pixels), _TRIED_PIXELS), False)
    pixels = pixels[image.ranges.take(pixels) * image.pixel_angle < size / _LEAST_PIXELS]
    if math.isfinite(longest):
        pixels = pixels[~_on_long_flat(image, pixels, longest)]
    points = image.at(pixels)
    # Every third normal is taken from close by, for a model of narrow faces.
    radii = size * _NORMAL_REACH / np.resize([1, 1, 4], len(pixels))
    reach = np.maximum(radii / (lengths(points) * image.pixel_angle), 2)[:, None]
    near = image.beside(pixels, reach * _STENCIL[:, 0], reach * _STENCIL[:, 1]) - points[:, None]
    near /= (reach * lengths(points)[:, None] * image.pixel_angle)[..., None]
    usable = lengths(near) < 3
    counts = usable.sum(axis=1)
    near[~usable] = 0
    middles = near.sum(axis=1) / counts[:, None]
    scatter = near.transpose(0, 2, 1) @ near / counts[:, None, None]
    normals, spreads = flattest_directions(scatter - middles[:, None] * middles[..., None])
    rows = np.flatnonzero((counts >= 7) & (spreads[:, 0] < 0.5 * spreads[:, 1]))
    if not len(rows):
        return None
    flatness = counts[rows] / len(_STENCIL) - 4 * spreads[rows, 0]
    rows = rows[_one_to_a_cube(points[rows], flatness, 0.07 * size, _SCENE_ANCHORS)]
    points, normals = points[rows], normals[rows]
    slants = dot(normals, unit(points))
    frames = _frames(-normals * np.where(slants < 0, -1, 1)[:, None])

    cells = _cells(points, frames, size)
    pixels = image.index(cells)
    beyond = image.ranges.take(pixels) - lengths(cells)
    beyond *= np.maximum(np.abs(slants), 0.5).astype(np.float32)[:, None] / (size * _THICKNESS)
    on = np.fmax(1 - beyond**2 / 2, 0)
    return Anchors.of(points, frames, on * ~background.take(pixels), (beyond > 0) * (1 - on))


def _on_long_flat(image: DepthImage, pixels: IntArray, length: float) -> BoolArray:
    """Tell which pixels lie on two straight lines of surface that are longer than `length`."""
    points = image.at(pixels)
    ranges = lengths(points)
    tolerance = 3 * image.noise_at(ranges) + 0.005 * length
    slack = tolerance**2 + (ranges * image.pixel_angle) ** 2
    reach = np.outer([0.3, 0.6, 0.85, 1.1], length / (ranges * image.pixel_angle))
    rows, columns = np.add(np.divmod(pixels, image.shape[1]), 0.5)
    lines = np.zeros(len(pixels), dtype=int)
    for angle in np.arange(12) * math.tau / 12:
        ends = image.index_at(columns + reach * math.cos(angle), rows + reach * math.sin(angle))
        along = np.subtract(image.at(ends).transpose(2, 0, 1), points.T[:, None], order="C")
        squares, shadows = (along**2).sum(axis=0), (along[:, :3] * along[:, 3:]).sum(axis=0)
        lines += (squares[:3] - shadows**2 / np.maximum(squares[3], 1e-30) < slack).all(axis=0)
    return lines >= 2


def propose(model: Anchors, scene: Anchors) -> tuple[Poses, Array, IntArray]:
    """Return the best few poses for each of the scene's anchors, their votes, and that anchor."""
    # Neighbouring cells vote alike, so the model's principal components stand for them all.
    basis = model.components
    scene_spectra, model_spectra = scene.spectra @ basis, (model.spectra @ basis).swapaxes(1, 2)
    count, found = len(model.points), []
    most = min(max(_PER_MODEL_ANCHOR * count // len(scene.points), 3), _PER_SCENE_ANCHOR, count)
    # Where there is room for many, each side of the model gets its share, however small it is.
    sides = np.rint(model.frames[:, :, 2] * 0.85) @ [1, 3, 9]
    groups = np.array_split(np.argsort(sides, kind="stable"), max(most // 2, 1))
    each = most // len(groups)
    for start in range(0, len(scene.points), _CHUNK):
        spectra = scene_spectra[:, start : start + _CHUNK]
        cosines, sines = np.split(spectra, 2, axis=2)
        both = np.concatenate([spectra, np.concatenate([sines, -cosines], axis=2)], axis=1)
        products = both @ model_spectra
        votes = (_INVERSE @ products.reshape(2 * len(_FREQUENCIES), -1)).reshape(_TURNS, -1, count)
        worst = -votes.max(axis=0)
        partners = np.hstack([g[np.argpartition(worst[:, g], each - 1)[:, :each]] for g in groups])
        best = np.take_along_axis(votes, partners[None], axis=2)
        found.append((partners.ravel(), best.argmax(axis=0).ravel(), best.max(axis=0).ravel()))
    partners, turns, scores = map(np.concatenate, zip(*found, strict=True))
    anchors = np.repeat(np.arange(len(scene.points)), each * len(groups))
    spins = exp_rotation(np.outer(_ANGLES, [0, 0, 1]))
    rotations = scene.frames[anchors] @ spins[turns] @ model.frames[partners].transpose(0, 2, 1)
    translations = scene.points[anchors] - dot(rotations, model.points[partners, None])
    return Poses(rotations, translations), scores, anchors
