"""A model made ready for matching, from a mesh, a cloud or a model file's patches."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.pose.clouds.apron import Apron, apron_of
from fusion_nodes.pose.clouds.facets import mesh_regions, outward_mesh, sample_mesh
from fusion_nodes.pose.clouds.fitting import Fit
from fusion_nodes.pose.clouds.lookup import RangeImage
from fusion_nodes.pose.clouds.outlines import patch_areas, sample_patches
from fusion_nodes.pose.clouds.parameters import TemplateParameters
from fusion_nodes.pose.clouds.segmentation import MIN_SAMPLES, Regions, segment
from fusion_nodes.pose.clouds.shapes import Cloud, Mesh
from fusion_nodes.pose.clouds.surface import (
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
from fusion_nodes.pose.patches import Patches

_SAMPLES = 3000
_JUDGED_SAMPLES = 4000
_MAX_SAMPLES = 40_000
_SMALLEST_SIZE = 1e-4


@dataclass(frozen=True, eq=False)
class Template:
    """A model's samples and regions, in its own frame and in metres."""

    surface: Surface
    regions: Regions
    exact: int
    """The first so many fits are the model's by definition, not measurements."""
    signed: bool
    """Whether the normals are known to point outward."""
    view: RangeImage | None = None
    """What its sensor saw, for a single scan. None: the model is a whole object."""
    patches: Patches | None = None
    """A model file's patches, one for each fit."""

    @functools.cached_property
    def centre(self) -> Array:
        return self.surface.points.mean(axis=0)

    @functools.cached_property
    def radius(self) -> float:
        """Of a ball about `centre` that holds the model."""
        return float(lengths(self.surface.points - self.centre).max())

    @functools.cached_property
    def spread(self) -> Array:
        """Columns (3, 3): the samples' principal axes, each as long as their sd along it."""
        variances, axes = np.linalg.eigh(np.cov(self.surface.points.T))
        return axes * np.sqrt(np.maximum(variances, 0))

    @functools.cached_property
    def inner(self) -> BoolArray:
        """Which samples have only their own region round them."""
        labels = self.regions.labels
        return (labels[self.surface.neighbours] == labels[:, None]).all(axis=1)

    @functools.cached_property
    def apron(self) -> Apron:
        return apron_of(self.surface, self.regions, self.exact, self.judged)

    @functools.cached_property
    def judged(self) -> IntArray:
        """The samples, in order, by which a pose is judged."""
        return evenly(len(self.surface), _JUDGED_SAMPLES)

    @functools.cached_property
    def emphasis(self) -> Array:
        """Weights (n,) of mean one that keep a large region, such as a floor, from ruling alone."""
        labels = self.regions.labels + 1
        weights = np.maximum(np.bincount(labels), len(labels) / 30)[labels] ** -0.5
        return weights / weights.mean()

    def probes(self, count: int) -> IntArray:
        """Return about `count` judged samples, spread over the regions by their emphasis."""
        order = self.judged[np.argsort(self.regions.labels[self.judged], kind="stable")]
        ends = np.cumsum(self.emphasis[order])
        return np.unique(order[np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)])


def make_template(
    model: Cloud | Mesh | Patches, parameters: TemplateParameters | None = None
) -> Template:
    """Cut a model into patches, or raise `InputError` if it has none to match."""
    parameters = parameters or TemplateParameters()
    if isinstance(model, Patches):
        template = _from_patches(model, parameters)
    elif isinstance(model, Mesh):
        template = _from_mesh(model.scaled(parameters.model_scale), parameters)
    else:
        template = _from_cloud(model.scaled(parameters.model_scale), parameters)
    if not template.regions.fits:
        raise InputError("the model has no planar or cylindrical patch to match")
    return template


def _check_size(points: Array) -> None:
    if np.abs(points).max() > MAX_COORDINATE:
        raise InputError("the scaled model reaches beyond 1e9 m; check model_scale")
    if np.ptp(points, axis=0).max() < _SMALLEST_SIZE:
        raise InputError("the model is less than 0.1 mm across; check model_scale")


def _spacing(area: float, points: Array, parameters: TemplateParameters) -> float:
    """Return the spacing for a model of that area; a flat one gets up to four times the samples."""
    usual = math.sqrt(area / _SAMPLES)
    offsets = points - points.mean(axis=0)
    thickness = float(np.ptp(offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, 0]))
    chosen = parameters.resolution or min(usual, max(thickness / 10, usual / 2))
    return max(chosen, math.sqrt(area / _MAX_SAMPLES), 1e-6)


def _from_mesh(mesh: Mesh, parameters: TemplateParameters) -> Template:
    mesh = outward_mesh(mesh)
    if not len(mesh.triangles):
        raise InputError("the model has no triangle with an area")
    corners = mesh.triangles.reshape(-1, 3)
    _check_size(corners)
    spacing = _spacing(float(lengths(mesh.area_vectors).sum()), corners, parameters)
    points, owners = sample_mesh(mesh, spacing)
    surface = _exact_surface(points, unit(mesh.area_vectors)[owners], spacing)
    exact = mesh_regions(mesh, MIN_SAMPLES * spacing**2)
    regions = _populated(Regions(exact.fits, exact.labels[owners]))
    count = len(regions.fits)
    if np.mean(regions.labels < 0) > 0.1:
        # A scanned mesh has no exact faces, and is cut as a cloud is.
        measured = surface_of(points, surface.weights, spacing)
        measured.normals[dot(measured.normals, surface.normals) < 0] *= -1
        rest = segment(measured, among=regions.labels < 0)
        labels = np.where(rest.labels < 0, regions.labels, rest.labels + count)
        regions = Regions(regions.fits + rest.fits, labels)
    return Template(surface, regions, count, signed=True)


def _from_patches(patches: Patches, parameters: TemplateParameters) -> Template:
    areas = patch_areas(patches)
    patches = patches[areas > 0]
    if not len(patches):
        raise InputError(
            "the model has no plane with an outline and no cylinder with a radius and a length; "
            "give these, or a mesh"
        )
    coarse = sample_patches(patches, math.sqrt(areas.sum() / _SAMPLES))[0]
    _check_size(coarse)
    spacing = _spacing(float(areas.sum()), coarse, parameters)
    points, normals, labels = sample_patches(patches, spacing)
    radii = np.where(patches.concave, -patches.radii, patches.radii).tolist()
    fits = [Fit(*fit) for fit in zip(patches.points, patches.directions, radii, strict=True)]
    surface = _exact_surface(points, normals, spacing)
    return Template(surface, Regions(fits, labels), len(fits), signed=True, patches=patches)


def _exact_surface(points: Array, normals: Array, spacing: float) -> Surface:
    if len(points) < MIN_POINTS:
        raise InputError("the model is too small or thin for the resolution; set a finer one")
    surface = surface_of(points, np.ones(len(points)), spacing)
    return replace(surface, normals=normals, spacing=spacing, noise=0.0)


def _populated(regions: Regions) -> Regions:
    """Drop the fits that too few samples lie on."""
    kept = regions.sizes >= MIN_SAMPLES
    places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    return Regions([regions.fits[index] for index in np.flatnonzero(kept)], places[regions.labels])


def _from_cloud(cloud: Cloud, parameters: TemplateParameters) -> Template:
    points = cloud.points
    if len(points) < MIN_POINTS:
        raise InputError(f"the model has {len(points)} usable points, but needs {MIN_POINTS}")
    _check_size(points)
    given = np.array(parameters.model_viewpoint) if parameters.model_viewpoint else cloud.viewpoint
    sensor = np.zeros(3) if given is None else given
    area, finest = estimate_area(points, _SAMPLES)
    spacing = parameters.resolution or max(
        _spacing(area, points[evenly(len(points), 5000)], parameters), finest
    )
    surface, _ = sample_cloud(points, spacing, sensor, _MAX_SAMPLES)

    is_scan = given is not None or _could_be_scan(surface)
    view = RangeImage(points, sensor, surface.spacing) if is_scan else None
    # A sensor amid its points may as well be the middle of an open shell, seen from outside.
    signed = is_scan and (
        given is not None or float(lengths(unit(surface.points).mean(axis=0))) > 0.7
    )
    return Template(surface, segment(surface, signed), 0, signed, view)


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
