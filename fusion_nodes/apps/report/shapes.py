"""What is drawn for each kind of message. `pose` takes its frame into the scene's."""

import math

import numpy as np

from fusion_nodes.apps.report.content import Shape, shape
from fusion_nodes.apps.report.timeline import SPEAKING
from fusion_nodes.audiovisual import Blobs, Rig, Source
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.rotations import log_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import Patches
from fusion_nodes.pose.core.result import STATUS_NAMES, PoseEstimate
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.readings import image_boxes
from fusion_nodes.tracks.core.scans import Scan

_VELOCITY_TIME = 0.5
"""Seconds of travel that a velocity's line shows."""
_RAY_LENGTH = 200.0
_BOX_EDGES = np.array([(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit])


def track_shapes(tracks: t.Tracks, is_output: bool) -> list[Shape]:
    shapes = []
    for row, (mean, flags) in enumerate(zip(tracks.mean, tracks.flags.tolist(), strict=True)):
        at, ahead = [*mean[:2], 0.0], [*(mean[:2] + _VELOCITY_TIME * mean[5:7]), 0.0]
        covariance, moves = tracks.covariance[row, :2, :2], is_output and flags & t.VELOCITY_KNOWN
        is_point = flags & (t.SIZE_UNKNOWN | t.AXIS_UNKNOWN) or not mean[3:5].any()
        behind = tracks.sources[row] if tracks.sources else ()
        facts = {
            "Label": tracks.labels[row][:80],
            "Speed": f"{math.hypot(*mean[5:7]):.2f} m/s" if flags & t.VELOCITY_KNOWN else "",
            "Score": f"{tracks.score[row]:.0%}" if flags & t.SCORE_KNOWN else "",
            "Sources": ", ".join(dict.fromkeys(each.sensor for each in behind))[:200],
        }
        shapes.append(
            shape(
                at,
                covariance if covariance[0, 0] > 0 else None,
                None if is_point else mean[[3, 4, 2]],
                [[at, ahead]] if moves else None,
                tracks.ids[row] * is_output,
                id=tracks.ids[row] or None,
                facts={name: text for name, text in facts.items() if text} or None,
            )
        )
    return shapes


def scan_shapes(scan: Scan) -> list[Shape]:
    """Draw an image box as the wedge between its sides, and a lone bearing or range as a line."""
    shapes, rest = (
        track_shapes(scan.tracks.select(scan.placed), False),
        scan.tracks.select(~scan.placed),
    )
    readings = image_boxes(rest), rest.reading("bearing"), rest.reading("range"), rest.labels
    for box, bearing, distance, label in zip(*readings, strict=True):
        if scan.camera and np.isfinite(box).all():
            middle = (box[1] + box[3]) / 2
            rays = scan.camera.rays([[box[0], middle], [box[2], middle]])
            wedge = scan.camera.position + _RAY_LENGTH * np.vstack([np.zeros(3), rays])
            shapes.append(shape(paths=[wedge], box=box.round(1).tolist(), label=label[:40]))
        else:
            angles = np.linspace(0, math.tau, 49) if np.isnan(bearing) else np.full(2, bearing)
            radii = distance if np.isnan(bearing) else np.array([0.0, _RAY_LENGTH])
            line = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 0 * angles])
            shapes.append(shape(paths=[scan.pose.apply(line)]))
    return shapes


def source_shapes(sources: list[Source], pose: Transform, is_output: bool) -> list[Shape]:
    shapes = []
    for each in sources:
        facts = {
            "Speaking": f"{each.speaking:.0%}",
            "Sources": ", ".join(sorted(each.sensors))[:200],
        }
        shapes.append(
            shape(
                pose.apply(each.position),
                _turned(each.covariance, pose),
                text=(each.id + " speaks" * bool(each.speaking > SPEAKING)) * is_output,
                id=each.id or None,
                facts=facts if is_output else None,
                cone=_cone(each, pose),
            )
        )
    return shapes


def _cone(source: Source, pose: Transform) -> Shape | None:
    """Return the 95% region of a source with an open range, which never runs behind its sensor.

    The shape has the sensor's place, and the bearing's region at the source. `span` is the least
    and greatest range, in multiples of the source's.
    """
    if source.range_known or not source.bearing_covariance.any():
        return None
    variance = source.bearing @ source.covariance @ source.bearing
    reach = math.sqrt(chi_square_quantile(0.95, 3) * variance) / source.range
    across = _turned(source.bearing_covariance, pose) * source.range**2
    cone = shape(pose.apply(source.bearing_origin), across, span=[max(1 - reach, 0.0), 1 + reach])
    return cone if {"at", "region"} <= cone.keys() and math.isfinite(reach) else None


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
    shapes = [shape(camera.position, text=name, id=name) for name, camera in rig.cameras.items()]
    for name, array in rig.arrays.items():
        shapes.append(
            shape(array.centre, paths=[[*array.positions, array.positions[0]]], text=name, id=name)
        )
    for box in filter(None, [rig.bounds, *rig.ignore.values()]):
        shapes.append(shape(paths=_corners(box.low, box.high)[_BOX_EDGES]))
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


def pose_shapes(
    estimate: PoseEstimate,
    pose: Transform,
    size: float,
    name: str,
    is_output: bool,
    box: Array | None,
) -> list[Shape]:
    """Draw the model's axes, its `box` and its origin's region; rivals; and the free motions."""
    if estimate.reason:
        return []
    placed = pose @ estimate.pose
    covariance = None if estimate.free_motions else _turned(estimate.covariance[:3, :3], pose)
    paths = _axes(placed, size)
    if box is not None:
        paths += map(list, placed.apply(_corners(*box))[_BOX_EDGES])
    angles = ", ".join(f"{angle:.1f}°" for angle in np.degrees(log_rotation(placed.rotation)))
    facts = {"Rotation vector": angles}
    if is_output:
        facts["State"] = "; ".join([pose_caption("", estimate), *estimate.warnings])
        facts["Pairings"] = f"{estimate.inliers} fit, {estimate.outliers} outliers"
    shapes = [
        shape(placed.translation, covariance, None, paths, name * is_output, id=name, facts=facts)
    ]
    shapes += [shape(paths=_axes(pose @ rival, size / 2)) for rival in estimate.rivals]
    for motion in estimate.free_motions:
        ends = motion.point + 4 * size * np.outer([-1, 1], motion.direction)
        shapes.append(shape(paths=[pose.apply(ends)]))
    return shapes


def pose_caption(name: str, estimate: PoseEstimate) -> str:
    facts = [estimate.reason or STATUS_NAMES[estimate.status], *map(str, estimate.free_motions)]
    return f"{name}: " * bool(name) + "; ".join(facts)


def _corners(low: Array, high: Array) -> Array:
    return np.where(np.arange(8)[:, None] & [1, 2, 4], high, low)


def _axes(pose: Transform, size: float) -> list[list[Array]]:
    """Return the x, y and z axes, told apart by their falling lengths."""
    tips = pose.apply(size * np.diag([1.0, 0.7, 0.4]))
    return [[pose.translation, tip] for tip in tips]


def _turned(covariance: Array, pose: Transform) -> Array:
    return pose.rotation @ covariance @ pose.rotation.T
