"""Cameras from surveyed points: DLT, then bundle adjustment (Kelly et al., section 3)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.calibration.bundle import Adjustment, Bundle, Views, triangulate
from fusion_nodes.audiovisual.calibration.poses import resect
from fusion_nodes.audiovisual.calibration.results import (
    Calibration,
    camera_fits,
    refusing_singular_fits,
)
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.progress import progress
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import MAX_CAMERAS, Camera, Rig

MAX_POINTS = 2000
_FEWEST_FOR_LENS, _FEWEST_FOR_POSE = 8, 5
_FOLDS = 6
_SIGNIFICANT = 12.0
"""The fall in χ² per camera for which a distortion coefficient is added to the model."""
_OUTLIER = 5.0
_MAX_RESIDUAL = 0.02
"""The residual, as a share of the image's width, above which a calibration is refused."""
_REMEDY = "survey more points, near and far, high and low, across the whole image"


@dataclass(frozen=True, eq=False)
class Survey:
    """Known rig points (n, 3) in metres, and their pixels in each of `cameras`."""

    cameras: list[str]
    points: Array
    views: Views

    @classmethod
    def from_rows(cls, cameras: Sequence[str], points: Array, pixels: Array) -> "Survey":
        """Gather one row per sighting: its camera, point (rows, 3) and pixel (rows, 2)."""
        names = list(dict.fromkeys(cameras))
        distinct, columns = np.unique(points, axis=0, return_inverse=True)
        if len(distinct) > MAX_POINTS or not 0 < len(names) <= MAX_CAMERAS:
            raise InputError(
                f"give from 1 to {MAX_CAMERAS} cameras and at most {MAX_POINTS} points"
            )
        cells: Any = [names.index(name) for name in cameras], columns.ravel()
        counts = np.zeros((len(names), len(distinct)))
        sums = np.zeros((*counts.shape, 2))
        np.add.at(counts, cells, 1)
        np.add.at(sums, cells, pixels)
        return cls(names, distinct, Views(sums / np.maximum(counts, 1)[..., None], np.sign(counts)))

    def select(self, points: BoolArray) -> "Survey":
        return Survey(self.cameras, self.points[points], self.views.select(points))


def direct_linear_transform(points: Array, pixels: Array) -> Array:
    """Return projections (..., 3, 4) from points (..., n, 3) and pixels (..., n, 2), n ≥ 6."""
    (space, from_space), (image, from_image) = _conditioned(points), _conditioned(pixels)
    zeros = np.zeros_like(space)
    rows_u = np.concatenate([space, zeros, -image[..., :1] * space], axis=-1)
    rows_v = np.concatenate([zeros, space, -image[..., 1:2] * space], axis=-1)
    system = np.concatenate([rows_u, rows_v], axis=-2)
    solution = np.linalg.svd(system, full_matrices=False)[2][..., -1, :]
    return np.linalg.inv(from_image) @ solution.reshape(*points.shape[:-2], 3, 4) @ from_space


def _conditioned(points: Array) -> tuple[Array, Array]:
    """Return homogeneous points centred and scaled to about 1, and the matrix that does so."""
    size = points.shape[-1]
    centre = points.mean(axis=-2, keepdims=True)
    scale = np.sqrt(((points - centre) ** 2).mean(axis=(-2, -1), keepdims=True)) + 1e-12
    matrix = np.zeros((*points.shape[:-2], size + 1, size + 1))
    matrix[..., :size, :size] = np.eye(size) / scale
    matrix[..., :size, size], matrix[..., size, size] = -(centre / scale)[..., 0, :], 1
    return np.concatenate([(points - centre) / scale, np.ones_like(points[..., :1])], -1), matrix


@refusing_singular_fits(_REMEDY)
def calibrate_cameras(
    survey: Survey,
    size: tuple[int, int] | None = None,
    rig: Rig | None = None,
    survey_sd: float = 0.002,
    test: Survey | None = None,
) -> Calibration:
    """Find the cameras, and their error on `test` or else by cross-validation.

    With an image `size` the lenses are found too, with as much radial distortion as the points
    show; without, they are those of `rig`. `survey_sd` is the points' own error in metres.
    """
    base = rig or Rig("room", calibration_error=0.0)
    cameras = [_first_guess(name, survey, size, base.cameras) for name in survey.cameras]
    given = survey.views.seen.sum(axis=1)
    cleaned, bundle, intrinsics = _fit_without_outliers(survey, cameras, bool(size), survey_sd)
    _check_misfit(cleaned, bundle)
    fits = camera_fits(survey.cameras, bundle, cleaned.views, given, _REMEDY)
    found = dict(zip(survey.cameras, bundle.cameras, strict=True))
    if test is None:
        errors = _cross_validate(cleaned, bundle.cameras, intrinsics, survey_sd)
    elif unknown := set(test.cameras) - set(found):
        raise InputError(f"the test points name camera {min(unknown)}, which was not calibrated")
    else:
        errors = _errors([found[name] for name in test.cameras], test)
    notes = tuple(
        f"left out as wrong: the point {survey.points[point].tolist()} in {survey.cameras[camera]}"
        for camera, point in np.argwhere(survey.views.seen & ~cleaned.views.seen)
    )
    result = dataclasses.replace(
        base,
        cameras={**base.cameras, **found},
        calibration_error=max(base.calibration_error, bundle.point_error),
    )
    return Calibration(result, fits, {}, *errors, notes)


def _check_misfit(survey: Survey, bundle: Bundle) -> None:
    squares = (survey.views.residuals(bundle.cameras, survey.points) ** 2).sum(axis=(1, 2))
    misses = np.sqrt(squares / survey.views.seen.sum(axis=1))
    for name, camera, miss in zip(survey.cameras, bundle.cameras, misses, strict=True):
        if miss > _MAX_RESIDUAL * camera.lens.size[0]:
            raise InputError(
                f"no camera fits the points of {name}: they miss by {miss:.0f} px; check that "
                "each pixel belongs to its point, and that x, y, z are right-handed"
            )


def _first_guess(
    name: str, survey: Survey, size: tuple[int, int] | None, known: Mapping[str, Camera]
) -> Camera:
    index = survey.cameras.index(name)
    seen = survey.views.seen[index]
    points, pixels = survey.points[seen], survey.views.pixels[index, seen]
    if size is None and name not in known:
        raise InputError(f"camera {name} has no intrinsics in the rig; add them, or give --size")
    width, height = size or known[name].lens.size
    if (pixels < -1).any() or (pixels > [width + 1, height + 1]).any():
        raise InputError(f"camera {name} has pixels outside its {width} × {height} image")
    fewest = _FEWEST_FOR_LENS if size else _FEWEST_FOR_POSE
    if len(points) < fewest:
        raise InputError(f"camera {name} sees {len(points)} points, but needs at least {fewest}")
    offsets = points - np.median(points, axis=0)
    radii = np.linalg.norm(offsets, axis=1, keepdims=True)
    # One mistyped coordinate must not make the rest look flat.
    offsets /= np.maximum(radii / (3 * np.median(radii)), 1)
    spreads = np.linalg.svd(offsets - offsets.mean(axis=0), compute_uv=False)
    if spreads[2 if size else 1] < 0.02 * spreads[0]:
        shape = "in one plane, which cannot fix a lens" if size else "on one line"
        raise InputError(f"the points of camera {name} lie {shape}; {_REMEDY}")
    if size:
        camera = _by_dlt(name, size, points, pixels)
        lens, pose = camera.lens, camera.rig_from_camera
    else:
        lens = known[name].lens
        rays = Camera(lens, Transform.identity()).rays(pixels)
        if not np.isfinite(rays).all():
            raise InputError(
                f"camera {name} has pixels that its lens cannot give; check distortion"
            )
        pose = resect(points, rays)
    if name in known:
        return dataclasses.replace(known[name], lens=lens, rig_from_camera=pose)
    return Camera(lens, pose)


def _by_dlt(name: str, size: tuple[int, int], points: Array, pixels: Array) -> Camera:
    """Fit all points but those that the best of many small samples finds far off."""
    random = np.random.default_rng(len(points))
    samples = random.random((200, len(points))).argsort(axis=1)[:, :7]
    projections = direct_linear_transform(points[samples], pixels[samples])
    image = points @ projections[:, :, :3].transpose(0, 2, 1) + projections[:, None, :, 3]
    errors = np.linalg.norm(image[..., :2] / image[..., 2:] - pixels, axis=-1)
    errors = np.nan_to_num(errors, nan=np.inf)
    typical = np.sort(errors, axis=1)[:, max(len(points) * 2 // 3, _FEWEST_FOR_LENS - 1)]
    near = errors[typical.argmin()] <= 4 * typical.min() + 2
    try:
        camera = Camera.from_projection(size, direct_linear_transform(points[near], pixels[near]))
    except InputError as error:
        raise InputError(f"the points cannot determine camera {name}; {_REMEDY}") from error
    if np.median(camera.to_optical(points)[:, 2]) < 0:
        raise InputError(
            f"the points lie behind camera {name}: x, y, z must be right-handed, u must run to the "
            "right and v down"
        )
    matrix = camera.lens.matrix.copy()
    matrix[0, 1] = 0.0
    return Camera(Lens(size, matrix), camera.rig_from_camera)


def _adjust(survey: Survey, cameras: list[Camera], intrinsics: int, survey_sd: float) -> Bundle:
    fit = Adjustment(survey.views, intrinsics, survey.points, max(survey_sd, 1e-6))
    return fit.solve(cameras, survey.points)


def _fit_without_outliers(
    survey: Survey, cameras: list[Camera], free_lenses: bool, survey_sd: float
) -> tuple[Survey, Bundle, int]:
    """Return the survey without its wrong pixels, the bundle, and how many intrinsics it frees."""
    fewest = _FEWEST_FOR_LENS if free_lenses else _FEWEST_FOR_POSE
    kept = survey
    # The first guess has no distortion, so it can only tell gross errors.
    for limit in (3 * _OUTLIER, _OUTLIER, _OUTLIER):
        errors = np.linalg.norm(survey.views.residuals(cameras, survey.points), axis=-1)
        good = survey.views.seen
        for index, seen in enumerate(survey.views.seen):
            typical = max(float(np.median(errors[index, seen])), 1.0)
            good[index] &= errors[index] <= max(
                limit * typical, np.sort(errors[index, seen])[fewest - 1]
            )
        kept = Survey(survey.cameras, survey.points, Views(survey.views.pixels, 1.0 * good))
        intrinsics = 4 * free_lenses
        start = [_without_distortion(camera) for camera in cameras] if free_lenses else cameras
        bundle = _adjust(kept, start, intrinsics, survey_sd)
        while free_lenses and intrinsics < 6 and good.sum(axis=1).min() > 2 * intrinsics + 2:
            richer = _adjust(kept, bundle.cameras, intrinsics + 1, survey_sd)
            if bundle.cost - richer.cost < _SIGNIFICANT * len(cameras) * richer.noise**2:
                break
            bundle, intrinsics = richer, intrinsics + 1
        cameras = bundle.cameras
    return kept, bundle, intrinsics


def _without_distortion(camera: Camera) -> Camera:
    return dataclasses.replace(camera, lens=Lens(camera.lens.size, camera.lens.matrix))


def _cross_validate(
    survey: Survey, cameras: list[Camera], intrinsics: int, survey_sd: float
) -> tuple[Array, Array]:
    folds = np.arange(len(survey.points)) % _FOLDS
    errors = []
    for fold in progress(np.unique(folds), "cross-validating"):
        bundle = _adjust(survey.select(folds != fold), cameras, intrinsics, survey_sd)
        errors.append(_errors(bundle.cameras, survey.select(folds == fold)))
    in_space, in_images = zip(*errors, strict=True)
    return np.concatenate(in_space), np.concatenate(in_images)


def _errors(cameras: list[Camera], survey: Survey) -> tuple[Array, Array]:
    """Return the 3D errors of the points that two cameras see, and all errors in pixels."""
    points, _, squares = triangulate(cameras, survey.views)
    distances = np.linalg.norm(points - survey.points, axis=1)
    misses = np.linalg.norm(survey.views.residuals(cameras, survey.points), axis=-1)
    return distances[np.isfinite(squares)], misses[survey.views.seen]
