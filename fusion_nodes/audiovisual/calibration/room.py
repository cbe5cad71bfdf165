"""Cameras' poses from one person who walks about, with no surveyed point."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.calibration.bundle import POSE, Adjustment, Bundle, Views, triangulate
from fusion_nodes.audiovisual.calibration.poses import relative_poses, resect
from fusion_nodes.audiovisual.calibration.results import (
    Calibration,
    camera_fits,
    refusing_singular_fits,
)
from fusion_nodes.audiovisual.calibration.walker import (
    FEWEST_FRAMES,
    PixelTracks,
    consistent_frames,
)
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import perpendicular_basis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.progress import progress
from fusion_nodes.sensors.rig import Box, Camera, Rig

_SEARCH_FRAMES, _FINAL_FRAMES = 500, 5000
_AMBIGUITY_MARGIN = 40.0
"""The rise in χ² by which a second solution is ruled out."""
_MAX_RAY_ERROR = 0.02
"""Radians by which rays may usually miss each other."""
_ROLL_SD, _FLOOR_SD = math.radians(2.0), math.radians(1.0)
_REMEDY = "walk through all of the room that the cameras share, and crouch now and then"


@refusing_singular_fits(_REMEDY)
def calibrate_walk(
    rig: Rig, sightings: PixelTracks, ends: tuple[str, str], length: float, height: float = 1.6
) -> Calibration:
    """Find the poses of the rig's cameras, two of which, `ends`, are `length` metres apart.

    The new frame has z up, with the source at `height` on average. The first of `ends` stands
    above the origin, and the second in the direction of x. Uncertainties are against the first.
    """
    names = list(rig.cameras)
    if not set(ends) <= set(names) or ends[0] == ends[1] or not 1e-3 <= length <= 1e5:
        raise InputError(f"the length needs two of the cameras {', '.join(names)}, and metres")
    if not abs(height) <= 1e5:
        raise InputError("the source's height must be a number of metres")
    anchors = names.index(ends[0]), names.index(ends[1])
    unplaced = [_placed(camera, Transform.identity()) for camera in rig.cameras.values()]
    cameras = _search(names, unplaced, _subsampled(sightings.views, _SEARCH_FRAMES))
    views = _subsampled(sightings.views, _FINAL_FRAMES)
    bundle, _ = _refine(cameras, views, anchors, rounds=2)
    bundle, used = _refine(_levelled(bundle, anchors, length, height), views, anchors, rounds=1)
    _check_shape(bundle, used, anchors)
    fits = camera_fits(names, bundle, used, views.seen.sum(axis=1), _REMEDY)
    places = np.vstack([bundle.points, [camera.position for camera in bundle.cameras]])
    low, high = places.min(axis=0) - 1.0, places.max(axis=0) + np.array([1.0, 1.0, 0.3])
    low[2] = min(0.0, places[:, 2].min())
    found = dataclasses.replace(
        rig,
        cameras=dict(zip(names, bundle.cameras, strict=True)),
        calibration_error=max(rig.calibration_error, bundle.point_error),
        bounds=Box(np.round(low, 2), np.round(high, 2)),
        ignore={},
    )
    notes = ["bounds enclose the cameras and the walk with 1 m to spare; set them to the walls"]
    if rig.ignore:
        notes.append("the regions to ignore were in the old frame, and are left out")
    return Calibration(found, fits, notes=tuple(notes))


def _placed(camera: Camera, pose: Transform) -> Camera:
    return dataclasses.replace(camera, rig_from_camera=pose)


def _subsampled(views: Views, most: int) -> Views:
    shared = np.flatnonzero(views.seen.sum(axis=0) >= 2)
    return views.select(shared[:: math.ceil(len(shared) / most) or 1])


def _search(names: list[str], unplaced: list[Camera], views: Views) -> list[Camera]:
    """Grow a rig from each likely pose of the two cameras that share most, and keep the best."""
    rays = np.stack([c.rays(pixels) for c, pixels in zip(unplaced, views.pixels, strict=True)])
    views = Views(views.pixels, views.weights * np.isfinite(rays).all(axis=-1))
    shared = np.triu(views.seen.astype(int) @ views.seen.T, 1)
    first, second = divmod(int(shared.argmax()), len(names))
    if shared.max() < FEWEST_FRAMES:
        raise InputError(
            f"no two cameras see the source together in {FEWEST_FRAMES} frames; {_REMEDY}"
        )
    both = views.seen[first] & views.seen[second]
    solutions, failure = [], InputError(f"no poses of the cameras fit their blobs; {_REMEDY}")
    for pose in relative_poses(rays[first, both], rays[second, both]):
        cameras = list(unplaced)
        cameras[second] = _placed(cameras[second], pose)
        try:
            solutions.append(_grow(names, cameras, views, rays, (first, second)))
        except InputError as error:
            failure = error
    if not solutions:
        raise failure
    return _unambiguous_best(solutions, views)


def _grow(
    names: list[str], cameras: list[Camera], views: Views, rays: Array, seed: tuple[int, int]
) -> list[Camera]:
    placed = list(seed)
    while True:
        known = Views(views.pixels[placed], views.weights[placed])
        bundle, _ = _refine([cameras[index] for index in placed], known, (0, 1), rounds=1)
        for index, camera in zip(placed, bundle.cameras, strict=True):
            cameras[index] = camera
        if len(placed) == len(cameras):
            return cameras
        points, _, squares = triangulate(bundle.cameras, known)
        usable = views.seen & consistent_frames(known, squares)[0]
        counts = np.where(np.isin(np.arange(len(cameras)), placed), -1, usable.sum(axis=1))
        index = int(counts.argmax())
        if counts[index] < FEWEST_FRAMES // 4:
            raise InputError(
                f"camera {names[index]} hardly sees the source while two others do; {_REMEDY}"
            )
        pose = resect(points[usable[index]], rays[index, usable[index]])
        cameras[index] = _placed(cameras[index], pose)
        placed.append(index)


def _refine(
    cameras: Sequence[Camera], views: Views, anchors: tuple[int, int], rounds: int
) -> tuple[Bundle, Views]:
    """Adjust the bundle on the frames whose rays meet, and return those too."""
    for _ in progress(range(rounds), "placing cameras"):
        points, _, squares = triangulate(cameras, views)
        good, _ = consistent_frames(views, squares)
        used = views.select(good)
        if used.seen.sum(axis=1).min() < FEWEST_FRAMES // 4:
            raise InputError(f"the cameras' rays do not meet; check their clocks, and {_REMEDY}")
        bundle = Adjustment(used, anchors=anchors).solve(cameras, points[good], steps=30)
        cameras = bundle.cameras
    return bundle, used


def _unambiguous_best(solutions: list[list[Camera]], views: Views) -> list[Camera]:
    squares = np.stack([triangulate(cameras, views)[2] for cameras in solutions])
    usual = min(consistent_frames(views, row)[1] for row in squares)
    costs = np.minimum(squares / usual, 20.0).sum(axis=1)
    best = solutions[int(costs.argmin())]
    for cameras, cost in zip(solutions, costs, strict=True):
        turns = [
            a.rig_from_camera.rotation - b.rig_from_camera.rotation
            for a, b in zip(cameras, best, strict=True)
        ]
        if np.abs(turns).max() > 0.1 and cost < costs.min() + _AMBIGUITY_MARGIN:
            raise InputError(f"two arrangements of the cameras fit equally well; {_REMEDY}")
    return best


def _check_shape(bundle: Bundle, views: Views, anchors: tuple[int, int]) -> None:
    """Refuse a walk that only noise keeps from being a line, and rays that miss widely."""
    focal = np.array([camera.lens.matrix[0, 0] for camera in bundle.cameras])[:, None]
    miss = bundle.noise * float(np.median(1 / (views.weights * focal)[views.seen]))
    if miss > _MAX_RAY_ERROR:
        raise InputError(
            f"the cameras' rays miss each other by {math.degrees(miss):.1f}°; check the intrinsics "
            "and the clocks, and that every camera follows the same person"
        )
    centred = bundle.points - np.median(bundle.points, axis=0)
    across = centred @ np.linalg.svd(centred, full_matrices=False)[2][1]
    distance = np.median(
        np.linalg.norm(bundle.points - bundle.cameras[anchors[0]].position, axis=1)
    )
    if np.quantile(np.abs(across), 0.9) < 8 * miss * distance:
        raise InputError(f"the source stays on one line, which cannot fix the cameras; {_REMEDY}")
    baseline = bundle.cameras[anchors[1]].position - bundle.cameras[anchors[0]].position
    if not bundle.deviations(anchors[1])[:POSE].max() < np.linalg.norm(baseline):
        raise InputError("the measured length is too short to fix the scale; measure a longer one")


def _levelled(
    bundle: Bundle, anchors: tuple[int, int], length: float, height: float
) -> list[Camera]:
    """Return the cameras scaled, and in the frame that `calibrate_walk` promises."""
    first, second = (bundle.cameras[index].position for index in anchors)
    scale = length / max(float(np.linalg.norm(second - first)), 1e-9)
    up = _upward(bundle)
    along = (second - first) - up * (up @ (second - first))
    if np.linalg.norm(along) * scale < 0.1 * length:
        along = perpendicular_basis(up)[:, 0]
    along = along / np.linalg.norm(along)
    turn = np.stack([along, np.cross(up, along), up])
    lift = np.array([0, 0, height - scale * np.median((bundle.points - first) @ up)])
    return [
        _placed(
            camera,
            Transform(
                turn @ camera.rig_from_camera.rotation,
                scale * turn @ (camera.position - first) + lift,
            ),
        )
        for camera in bundle.cameras
    ]


def _upward(bundle: Bundle) -> Array:
    """Return the unit vertical: people walk on the level, and most cameras hang straight."""
    centred = bundle.points - np.median(bundle.points, axis=0)
    spreads, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    # Crouching here and there tilts the walk's plane, the more so the narrower the walk.
    tilt_variances = _FLOOR_SD**2 + 0.1 * spreads[0] / np.maximum(spreads[1:], 1e-12)
    rotations = np.stack([camera.rig_from_camera.rotation for camera in bundle.cameras])
    level = np.vstack([axes[:, 1:].T, rotations[:, :, 0]])
    variances = np.concatenate([tilt_variances, np.full(len(rotations), _ROLL_SD**2)])
    # Any of these directions may not be level after all, so trust the walk, then the cameras.
    candidates = []
    for trust in (1e3, 1e-3):
        weights = np.where(np.arange(len(level)) < 2, trust, 1.0) / variances
        for _ in range(6):
            up = np.linalg.eigh(level.T * weights @ level)[1][:, 0]
            weights = 1 / (variances + (level @ up) ** 2)
        candidates.append((float(np.log1p((level @ up) ** 2 / variances).sum()), up))
    up = min(candidates, key=lambda candidate: candidate[0])[1]
    # The images' tops point up, and so do the backs of cameras that look down.
    return up if (rotations[:, :, 1] + rotations[:, :, 2]).sum(axis=0) @ up < 0 else -up
