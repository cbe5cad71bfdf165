"""A frame with five meshes against OpenCV's point pairs; following a part against small_gicp."""

import math
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks._scans import pose_error
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.io import frames
from fusion_nodes.pose.io.clouds.templates import read_all_templates
from fusion_nodes.pose.io.depth_images import DepthCamera, depths_from_pixels
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.matcher import Instance, Matcher
from fusion_nodes.pose.matcher.parameters import TemplateParameters
from fusion_nodes.pose.matcher.surfaces.surface import evenly, sample_cloud
from fusion_nodes.pose.matcher.template import Template, make_template
from fusion_nodes.pose.simulation.scans import machined_part
from fusion_nodes.pose.simulation.workcells import TABLE_CAMERA, table_scan
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.streams.rejections import Rejections


def run() -> None:
    _following()
    _searching()


def _following() -> None:
    """The part has moved by 5 mm and 3°. Both sides start from the same image of points."""
    import small_gicp

    template, rng = make_template(machined_part()), np.random.default_rng(0)
    matcher, model = Matcher({"part": template}), template.surface.points + template.origin
    lens = Lens((TABLE_CAMERA.width, TABLE_CAMERA.height), TABLE_CAMERA.camera_matrix)
    camera, views = DepthCamera(lens, rectified=True), []
    for _ in range(24):
        points, truth = table_scan(machined_part(), rng, clutter=1)
        shift, turn = (each / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
        before = truth @ Transform(exp_rotation(np.radians(3) * turn), 0.005 * shift)
        views.append((camera.image(points[..., 2]), before, truth))
    quality = views[0][0].quality
    matcher.prepare()
    target, tree = small_gicp.preprocess_points(model, 0.002)

    def ours(view: tuple[DepthImage, Transform, Transform]) -> Transform:
        last = [Instance("part", view[1], score=0.5)]
        found = matcher.follow(view[0], last, quality).instances
        return estimate_pose(found[0].pairings).pose if found else view[1]

    def theirs(view: tuple[DepthImage, Transform, Transform]) -> Transform:
        inverse = view[1].inverse()
        points = view[0].points
        pixels = camera.pixels(view[1].apply(model[::50]))
        (left, top), (right, bottom) = (
            (pixels.min(0) - 10).astype(int),
            (pixels.max(0) + 10).astype(int),
        )
        near = inverse.apply(points[max(top, 0) : bottom, max(left, 0) : right].reshape(-1, 3))
        inside = ((near > template.box[0] - 0.006) & (near < template.box[1] + 0.006)).all(axis=1)
        source = small_gicp.preprocess_points(near[inside], 0.002)[0]
        change = small_gicp.align(target, source, tree, max_correspondence_distance=0.008)
        matrix = change.T_target_source
        return (Transform(matrix[:3, :3], matrix[:3, 3]) @ inverse).inverse()

    results = [harness.timed(work, views) for work in (ours, theirs)]
    for name, (durations, poses) in zip(("Ours", "small_gicp"), results, strict=True):
        errors = [pose_error(pose, view[2])[0] for pose, view in zip(poses, views, strict=True)]
        print(f"    {name}: {harness.timing(durations)}, median error {np.median(errors):.2f} mm")
    ratio = float(np.median(results[0][0]) / np.median(results[1][0]))
    harness.figure("Following a part, over small_gicp's time", f"{ratio:.2g}", "3", ratio <= 3)


def _searching() -> None:
    folder = harness.shared_data() / "parts" / "bin"
    templates = read_all_templates([folder / "models"], "", TemplateParameters(0.001), Rejections())
    matcher, images = Matcher(templates), []
    matcher.prepare()
    for frame in frames.bop_frames(folder):
        depths = depths_from_pixels(frames.read_pixels(frame.path), frame.unit)
        camera = DepthCamera(Lens(depths.shape[::-1], frame.matrix), rectified=True)
        images.append(camera.image(depths, frames.read_pixels(frame.colour)))

    def ours(image: Any) -> list[Any]:
        return [estimate_pose(each.pairings) for each in matcher.search(image).instances]

    durations = harness.timed(ours, images)[0]
    harness.figure("A frame of the bin and five meshes", harness.timing(durations))
    import cv2

    if not hasattr(cv2, "ppf_match_3d"):
        raise harness.Unavailable("the peer needs opencv-contrib-python-headless")
    cv2.setNumThreads(1)
    peers = [_point_pairs(cv2, template, images[0].points) for template in templates.values()]
    ratio = sum(peers) / durations[0]
    harness.figure("OpenCV's point pairs with ICP, first frame", f"{sum(peers):.3g} s")
    harness.figure("Their time over ours", f"{ratio:.2g}", "1", ratio > 1)


def _point_pairs(cv2: Any, template: Template, points: Array) -> float:
    """Return the seconds for one trained mesh, with the steps of OpenCV's own sample."""
    surface = template.surface
    # Training takes 20 s on so many points, and grows faster than their square.
    model = np.hstack([surface.points, surface.normals])[evenly(len(surface), 2000)]
    detector = cv2.ppf_match_3d.PPF3DDetector(0.05, 0.05)
    detector.trainModel(model)
    known = points[np.isfinite(points[..., 2])]
    sampled = sample_cloud(known.astype(float), 0.04 * template.diameter, np.zeros(3), 10**6)
    scene = np.hstack([sampled.points, sampled.normals]).astype(np.float32)
    step = 0.05 * template.diameter / math.dist(known.min(axis=0), known.max(axis=0))

    def match(_: None) -> None:
        poses = detector.match(scene, 1 / 40, step)[:6]
        cv2.ppf_match_3d.ICP(100, 0.005, 2.5, 8).registerModelToScene(model, scene, poses)

    return harness.timed(match, [None])[0][0]
