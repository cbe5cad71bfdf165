"""A model made ready for matching, from a mesh, a cloud or a model file's patches."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import perpendicular_basis
from fusion_nodes.pose.core.patches import Patches
from fusion_nodes.pose.matcher.aspects import (
    GRAZING,
    NO_OUTLINE,
    Aspects,
    Rendering,
    directions,
    facing,
    shuffled,
)
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.parameters import TemplateParameters
from fusion_nodes.pose.matcher.surfaces.facets import mesh_regions, outward_mesh, sample_mesh, strew
from fusion_nodes.pose.matcher.surfaces.fitting import Fit
from fusion_nodes.pose.matcher.surfaces.outlines import patch_areas, sample_patches
from fusion_nodes.pose.matcher.surfaces.segmentation import Regions, segment
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, Mesh
from fusion_nodes.pose.matcher.surfaces.surface import (
    MIN_POINTS,
    Surface,
    dot,
    estimate_area,
    evenly,
    lengths,
    sample_cloud,
    surface_of,
    unit,
)

VIEWS = directions(120)
"""The directions from which a whole object is rendered in advance."""

_EXACT_SAMPLES, _CLOUD_SAMPLES = 14_000, 4000
_MAX_SAMPLES = 40_000
_SMALLEST_SIZE = 1e-4
_SMALLEST_PATCH = 1 / 300
"""Of the model's area."""
_QUARTERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) / 4
_EYE_DISTANCE = 8.0
"""In radii."""
_VIEW_SAMPLES, _VIEW_EDGES = 256, 64


@dataclass(frozen=True, eq=False)
class Template:
    """The samples of a model that can be seen from outside, in metres, about their middle."""

    surface: Surface
    regions: Regions
    origin: Array
    """That middle, in the model's own frame."""
    area: float
    scan: DepthImage | None = None
    """What its sensor saw, for a single scan. None: the model is a whole object."""
    patches: Patches | None = None
    """A model file's patches, one for each fit."""
    skin: Surface | None = None
    """For a mesh: all its samples, the hidden ones too."""
    closed: bool = True
    """Whether the object ends where the model does, so that the outline can be compared."""

    @functools.cached_property
    def radius(self) -> float:
        """Of a ball about the middle that holds the model."""
        return float(lengths(self.surface.points).max())

    @functools.cached_property
    def diameter(self) -> float:
        points = self.surface.points[evenly(len(self.surface), 3000)]
        return float(np.ptp(points @ VIEWS.T, axis=0).max())

    @property
    def is_exact(self) -> bool:
        """Whether the model is the object's by definition, and no measurement."""
        return self.skin is not None or self.patches is not None

    @functools.cached_property
    def box(self) -> Array:
        """(2, 3): the least and greatest coordinates, in the model's own frame."""
        points = self.surface.points
        return self.origin + np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def size(self) -> float:
        """The length that scales the search: the diameter, but less for a slender model."""
        return min(self.diameter, math.sqrt(self.area))

    @functools.cached_property
    def spread(self) -> Array:
        """Columns (3, 3): the samples' principal axes, each as long as their sd along it."""
        variances, axes = np.linalg.eigh(np.cov(self.surface.points.T))
        return axes * np.sqrt(np.maximum(variances, 0))

    def _emphasised(self, aspect: Aspects) -> Aspects:
        """Draw from the samples so that a scan's large regions, such as a floor, do not rule."""
        labels = self.regions.labels[aspect.rows[0]] + 1
        order, count = np.argsort(labels, kind="stable"), len(labels)
        ends = np.cumsum(np.maximum(np.bincount(labels), count / 30)[labels[order]] ** -0.5)
        return aspect.of_samples(
            order[np.searchsorted(ends, (shuffled(count) + 0.5) * ends[-1] / count)]
        )

    @functools.cached_property
    def views(self) -> Aspects:
        """The aspects from each of `VIEWS`."""
        eyes = _EYE_DISTANCE * self.radius * VIEWS[: 1 if self.scan else None]
        return Aspects.stack([self.aspect(eye) for eye in eyes], _VIEW_SAMPLES, _VIEW_EDGES)

    def nearest_aspects(self, eyes: Array, samples: int, edges: int) -> Aspects:
        """Return so much of the aspects, rendered in advance, that are nearest `eyes` (h, 3)."""
        nearest = (eyes @ VIEWS[: len(self.views.areas)].T).argmax(axis=1)
        return self.views.first(samples, edges)[nearest]

    def aspect(self, eye: Array, rows: IntArray | None = None) -> Aspects:
        """Render the samples `rows`, or all that face `eye`. A single scan has no outline."""
        if self.scan:
            rows = np.arange(len(self.surface))[None]
            margins = np.full(rows.shape, self.size, dtype=np.float32)
            return self._emphasised(Aspects(rows, margins, np.array([self.area]), NO_OUTLINE))
        rows = facing(self.surface, eye) if rows is None else rows
        aspect = Rendering(self.surface, eye, rows).aspect(self.size)
        return aspect if self.is_exact else self._emphasised(aspect)


def make_template(
    model: Cloud | Mesh | Patches, parameters: TemplateParameters | None = None
) -> Template:
    """Sample a model and cut it into patches, or raise `InputError` if it has no surface."""
    parameters = parameters or TemplateParameters()
    if isinstance(model, Patches):
        return _from_patches(model)
    if isinstance(model, Mesh):
        return _from_mesh(model.scaled(parameters.model_scale))
    return _from_cloud(model.scaled(parameters.model_scale), parameters)


def _centred(surface: Surface, regions: Regions, area: float) -> Template:
    origin = surface.points.mean(axis=0)
    points, normals = (
        (surface.points - origin).astype(np.float32),
        surface.normals.astype(np.float32),
    )
    fits = [replace(fit, point=fit.point - origin) for fit in regions.fits]
    surface = replace(surface, points=points, normals=normals, tree=cKDTree(points))
    return Template(surface, Regions(fits, regions.labels), origin, area)


def _check_size(points: Array) -> None:
    if np.abs(points).max() > MAX_COORDINATE:
        raise InputError("the scaled model reaches beyond 1e9 m; check model_scale")
    if np.ptp(points, axis=0).max() < _SMALLEST_SIZE:
        raise InputError("the model is less than 0.1 mm across; check model_scale")


def _exact_surface(points: Array, normals: Array, spacing: float) -> Surface:
    if len(points) < MIN_POINTS:
        raise InputError("the model is too thin to have a surface")
    surface = surface_of(points, np.ones(len(points)), spacing)
    return replace(surface, normals=normals, spacing=spacing, noise=0.0)


def _sightings(surface: Surface, signed: bool) -> Array:
    """Count (2, n) the views from outside that show each sample's front, and its back."""
    points = (surface.points - surface.points.mean(axis=0)).astype(np.float32)
    centred, counts = replace(surface, points=points), np.zeros((2, len(points)))
    for eye in _EYE_DISTANCE * lengths(points).max() * directions(40):
        shown = Rendering(centred, eye, facing(centred, eye) if signed else np.arange(len(points)))
        rows = shown.front[shown.front >= 0]
        cosines = dot(unit(eye - points[rows]), surface.normals[rows])
        counts[:, rows] += [cosines > GRAZING, cosines < -GRAZING]
    return counts


def _outside(surface: Surface) -> BoolArray:
    """Tell which samples can be seen. A pixel shows one of several, which stands for its like."""
    seen = _sightings(surface, signed=True)[0] > 0
    alike = dot(surface.normals[surface.neighbours], surface.normals[:, None]) > 0.9
    return (seen[surface.neighbours] & alike).sum(axis=1) >= 0.25 * alike.sum(axis=1)


def _crowding(mesh: Mesh) -> float:
    """Return a mesh's area over that of the box round it."""
    sides = np.ptp(mesh.triangles.reshape(-1, 3), axis=0)
    return float(lengths(mesh.area_vectors).sum() / max(2 * sides @ np.roll(sides, 1), 1e-30))


def _without_inner_faces(mesh: Mesh) -> Mesh:
    """Drop what an assembly has inside, if that is so much that it would use up the samples."""
    for _ in range(5):
        if _crowding(mesh) < 3:
            break
        areas = mesh.area_vectors
        area = float(lengths(areas).sum())
        points, owners = strew(mesh, 2 * _EXACT_SAMPLES)
        surface = _exact_surface(points, unit(areas)[owners], math.sqrt(1.5 * area / len(points)))
        sightings = np.bincount(owners, _sightings(surface, signed=True)[0], len(areas))
        hidden = sightings < 0.2 * np.bincount(owners, minlength=len(areas))
        if hidden[owners].mean() < 0.2 or hidden.all():
            break
        mesh = Mesh(mesh.triangles[~hidden])
    return mesh


def _from_mesh(mesh: Mesh) -> Template:
    mesh = outward_mesh(mesh)
    if not len(mesh.triangles):
        raise InputError("the model has no triangle with an area")
    _check_size(mesh.triangles.reshape(-1, 3))
    mesh = _without_inner_faces(mesh)
    area = float(lengths(mesh.area_vectors).sum())
    # A frame of many boards has much area for its size, and needs more samples.
    spacing = math.sqrt(area / (_EXACT_SAMPLES * min(max(1.5 * _crowding(mesh) - 1, 1), 2.5)))
    points, owners = sample_mesh(mesh, spacing)
    normals = unit(mesh.area_vectors)[owners]
    skin = _exact_surface(points, normals, spacing)
    outside = _outside(skin)
    surface = _exact_surface(points[outside], normals[outside], spacing)
    exact = mesh_regions(mesh, _SMALLEST_PATCH * area)
    regions = Regions(exact.fits, exact.labels[owners[outside]])
    template = _centred(surface, regions, area * outside.mean())
    points = points - template.origin
    return replace(template, skin=replace(skin, points=points, tree=cKDTree(points)))


def _from_patches(patches: Patches) -> Template:
    areas = patch_areas(patches)
    patches, area = patches[areas > 0], float(areas.sum())
    if not len(patches):
        raise InputError(
            "the model has no plane with an outline and no cylinder with a radius and a length; "
            "give these, or a mesh"
        )
    spacing = math.sqrt(area / _EXACT_SAMPLES)
    points, normals, labels = sample_patches(patches, spacing)
    _check_size(points)
    radii = np.where(patches.concave, -patches.radii, patches.radii).tolist()
    fits = [Fit(*fit) for fit in zip(patches.points, patches.directions, radii, strict=True)]
    surface = _exact_surface(points, normals, spacing)
    return replace(_centred(surface, Regions(fits, labels), area), patches=patches)


def _from_cloud(cloud: Cloud, parameters: TemplateParameters) -> Template:
    points = cloud.points
    if len(points) < MIN_POINTS:
        raise InputError(f"the model has {len(points)} usable points, but needs {MIN_POINTS}")
    _check_size(points)
    given = np.array(parameters.model_viewpoint) if parameters.model_viewpoint else cloud.viewpoint
    sensor = np.zeros(3) if given is None else given
    area, finest = estimate_area(points, _CLOUD_SAMPLES)
    spacing = max(math.sqrt(area / _CLOUD_SAMPLES), finest)
    surface = sample_cloud(points, spacing, sensor, _MAX_SAMPLES)
    if len(surface) < MIN_POINTS or np.median(surface.roughness) > 0.9:
        raise InputError("the model's points form no surface")
    if given is not None or _could_be_scan(surface):
        scan = DepthImage.from_cloud(points, sensor)
        return replace(_centred(surface, segment(surface), area), scan=scan, closed=False)
    sided = _turned_outward(surface)
    regions = segment(sided)
    if len(sided) < 1.3 * len(surface):
        return _centred(sided, regions, area)
    regions = Regions(regions.fits, regions.labels.repeat(len(_QUARTERS)))
    return replace(_centred(_quartered(sided), regions, area), closed=False)


def _quartered(surface: Surface) -> Surface:
    """Split each sample in four within its tangent plane, so that a close view holds enough."""
    steps = (surface.spacing * _QUARTERS) @ perpendicular_basis(surface.normals).transpose(0, 2, 1)
    points = (surface.points[:, None] + steps).reshape(-1, 3)
    normals = surface.normals.repeat(len(_QUARTERS), axis=0)
    # With the two sides of a sheet set apart, a sample's neighbours are of its own side.
    apart = _exact_surface(points + 0.4 * surface.spacing * normals, normals, surface.spacing / 2)
    return replace(apart, points=points, noise=math.hypot(surface.noise, 0.08 * surface.spacing))


def _turned_outward(surface: Surface) -> Surface:
    """Turn each normal to the side from which it is seen; an open sheet gets both sides."""
    front, back = _sightings(surface, signed=False)[:, surface.neighbours]
    same = dot(surface.normals[surface.neighbours], surface.normals[:, None]) > 0
    front, back = (np.where(same, a, b).sum(axis=1) for a, b in ((front, back), (back, front)))
    sides = np.flatnonzero(front >= 0.4 * back), np.flatnonzero(back > 0.4 * front)
    rows = np.concatenate(sides)
    normals = np.concatenate([surface.normals[sides[0]], -surface.normals[sides[1]]])
    points = surface.points[rows]
    apart = points + 0.7 * surface.spacing * normals
    neighbours = cKDTree(apart).query(apart, surface.neighbours.shape[1])[1]
    own = surface.weights[rows], neighbours, surface.roughness[rows]
    return Surface(points, normals, *own, surface.spacing, surface.noise, cKDTree(points))


def _could_be_scan(surface: Surface) -> bool:
    """Tell whether a sensor at the origin could have seen all this, and is not enclosed by it."""
    rays, some = unit(surface.points), evenly(len(surface), 500)
    if np.mean(np.abs(dot(rays, surface.normals)) < 0.03) > 0.15:
        return False  # The origin lies in one of the faces.
    # Where a surface has two layers, half the neighbouring rays end on the other one.
    beside = cKDTree(rays, balanced_tree=False).query(rays[some], 2)[1][:, 1]
    steps = np.abs(dot(surface.points[beside] - surface.points[some], surface.normals[some]))
    # Equal steps in height and azimuth cut a sphere into equal areas.
    zones = np.histogram2d(
        rays[:, 2], np.arctan2(rays[:, 1], rays[:, 0]), (6, 12), ((-1, 1), (-math.pi, math.pi))
    )[0]
    return bool(np.mean(steps > 2 * surface.spacing) < 0.25 and np.mean(zones > 0) < 0.8)
