"""The patch matcher on one rendered image of a bin."""

from pathlib import Path

import numpy as np

from fusion_nodes.apps.demo.recording import FUSED, SECOND_SENSOR, number
from fusion_nodes.files.figures import figure, print_table
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import FIXED, STATUS_NAMES
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.io.depth_images import DepthCamera
from fusion_nodes.pose.matcher.following import Part, PartTracker
from fusion_nodes.pose.matcher.matcher import Matcher
from fusion_nodes.pose.matcher.parameters import SequenceParameters
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.simulation.workcells import BIN_CAMERA, bin_parts, bin_scan
from fusion_nodes.sensors.lens import Lens


def show(picture: Path) -> None:
    """Find the parts, print how far off each is, and draw them."""
    points, truths = bin_scan(np.random.default_rng(0))
    lens = Lens((BIN_CAMERA.width, BIN_CAMERA.height), BIN_CAMERA.camera_matrix)
    camera, depths = DepthCamera(lens, rectified=True), points[..., 2]
    matcher = Matcher({name: make_template(mesh) for name, mesh in bin_parts().items()})
    tracker = PartTracker(matcher, PoseTracker(), SequenceParameters())
    parts = tracker.update(0, camera.image(depths))
    print_table(
        f"patch_matcher: {len(parts)} parts found of {len(truths)} in a bin, in blurred depth",
        ("", "status", "score", "RMS error, mm"),
        [_row(matcher, part, truths) for part in parts],
    )
    with figure(picture, "patch_matcher: the parts found in a depth image", (8, 6)) as canvas:
        axes = canvas.subplots()
        canvas.colorbar(axes.imshow(depths, cmap="gray_r"), label="depth, m", shrink=0.8)
        for part in parts:
            outline = camera.pixels(part.instance.outline)
            colour = FUSED if part.estimate.status == FIXED else SECOND_SENSOR
            axes.plot(*outline.T, ".", color=colour, markersize=2)
            place = outline[:, 0].mean(), outline[:, 1].min() - 4
            axes.text(*place, part.label, ha="center", backgroundcolor="white", fontsize="small")
        axes.set_axis_off()


def _row(matcher: Matcher, part: Part, truths: list[tuple[str, Transform]]) -> tuple[str, ...]:
    target = matcher.targets[part.instance.name]
    found, centring = part.estimate.pose, target.model_from_template
    own = (pose for name, pose in truths if name == target.name)
    error = min(target.distance(pose @ centring, found @ centring) for pose in own)
    status = STATUS_NAMES[part.estimate.status]
    return part.label, status, f"{part.instance.score:.2f}", number(error, 1000, 2)
