"""What is drawn for each kind of message. `pose` takes its frame into the scene's."""

import numpy as np

from fusion_nodes.apps.report.content import Shape, shape
from fusion_nodes.audiovisual import Blobs, Rig, Source
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import Patches
from fusion_nodes.pose.core.result import STATUS_NAMES, PoseEstimate
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.motion import transformed

_VELOCITY_TIME = 0.5
"""Seconds of travel that a velocity's line shows."""
_RAY_LENGTH = 200.0
_BOX_EDGES = np.array([(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit])


def track_shapes(tracks: t.Tracks, pose: Transform, named: bool) -> list[Shape]:
    tracks = transformed(tracks, pose)
    shapes = []
    for mean, covariance, flags, name in zip(
        tracks.mean, tracks.covariance, tracks.flags.tolist(), tracks.ids, strict=True
    ):
        at, ahead = [*mean[:2], 0.0], [*(mean[:2] + _VELOCITY_TIME * mean[5:7]), 0.0]
        shapes.append(
            shape(
                at,
                covariance[:2, :2] if covariance[0, 0] > 0 else None,
                None if flags & (t.SIZE_UNKNOWN | t.AXIS_UNKNOWN) else mean[[3, 4, 2]],
                [[at, ahead]] if named and flags & t.VELOCITY_KNOWN else None,
                name if named else "",
            )
        )
    return shapes


def source_shapes(sources: list[Source], pose: Transform, speaker: str | None) -> list[Shape]:
    """Draw positions; with a `speaker`, even an empty one, name them too."""
    return [
        shape(
            pose.apply(source.position),
            _turned(source.covariance, pose),
            text="" if speaker is None else source.id + " (speaker)" * (source.id == speaker),
        )
        for source in sources
    ]


def ray_shapes(rig: Rig, name: str, blobs: Blobs, pose: Transform) -> list[Shape]:
    camera = rig.cameras[name]
    pixels = blobs.pixels
    if camera.detector_size:
        pixels = pixels * np.divide(camera.lens.size, camera.detector_size)
    rays = camera.rays(pixels[np.isfinite(pixels).all(axis=1)], blobs.rectified)
    shapes = []
    for ray in rays[np.isfinite(rays).all(axis=1)]:
        chord = rig.bounds.chord(camera.position, ray) if rig.bounds else None
        end = camera.position + ray * (chord[1] if chord else _RAY_LENGTH)
        shapes.append(shape(paths=[pose.apply([camera.position, end])]))
    return shapes


def rig_shapes(rig: Rig) -> list[Shape]:
    shapes = [shape(camera.position, text=name) for name, camera in rig.cameras.items()]
    for name, array in rig.arrays.items():
        shapes.append(
            shape(array.centre, paths=[[*array.positions, array.positions[0]]], text=name)
        )
    for box in filter(None, [rig.bounds, *rig.ignore.values()]):
        corners = np.where(np.arange(8)[:, None] & [1, 2, 4], box.high, box.low)
        shapes.append(shape(paths=corners[_BOX_EDGES]))
    return shapes


def patch_shapes(patches: Patches, pose: Transform, size: float) -> list[Shape]:
    """Draw each patch's point with its region, and its outline or its direction."""
    patches = patches.transformed(pose)
    shapes = []
    for point, direction, covariance, outline in zip(
        patches.points, patches.directions, patches.covariances, patches.outlines, strict=True
    ):
        path = [point, point + size * direction] if outline is None else [*outline, outline[0]]
        shapes.append(shape(point, covariance[:3, :3], paths=[path]))
    return shapes


def pose_shapes(estimate: PoseEstimate, pose: Transform, size: float, name: str) -> list[Shape]:
    """Draw the model's axes and its origin's region, each rival's axes, and the free motions."""
    if estimate.reason:
        return []
    placed = pose @ estimate.pose
    covariance = _turned(estimate.covariance[:3, :3], pose)
    fixed = not estimate.free_motions
    shapes = [
        shape(placed.translation, covariance if fixed else None, None, _axes(placed, size), name)
    ]
    shapes += [shape(paths=_axes(pose @ rival, size / 2)) for rival in estimate.rivals]
    for motion in estimate.free_motions:
        ends = motion.point + 4 * size * np.outer([-1, 1], motion.direction)
        shapes.append(shape(paths=[pose.apply(ends)]))
    return shapes


def pose_caption(name: str, estimate: PoseEstimate) -> str:
    facts = [estimate.reason or STATUS_NAMES[estimate.status], *map(str, estimate.free_motions)]
    facts.append(f"inliers: {estimate.inliers}, outliers: {estimate.outliers}")
    return f"{name}: " * bool(name) + "; ".join([*facts, *estimate.warnings])


def _axes(pose: Transform, size: float) -> list[list[Array]]:
    """Return the x, y and z axes, told apart by their falling lengths."""
    tips = pose.apply(size * np.diag([1.0, 0.7, 0.4]))
    return [[pose.translation, tip] for tip in tips]


def _turned(covariance: Array, pose: Transform) -> Array:
    return pose.rotation @ covariance @ pose.rotation.T
