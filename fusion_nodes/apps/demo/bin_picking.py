"""The patch matcher on one rendered image of a bin."""

from pathlib import Path

import numpy as np

from fusion_nodes.apps.demo.recording import FUSED, SECOND_SENSOR
from fusion_nodes.files.figures import figure
from fusion_nodes.files.tables import write_table
from fusion_nodes.pose.core.result import FIXED
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.io.depth_images import DepthCamera
from fusion_nodes.pose.io.part_table import PART_COLUMNS, part_cells
from fusion_nodes.pose.io.pose_table import POSE_NAMES
from fusion_nodes.pose.matcher.following import PartTracker
from fusion_nodes.pose.matcher.matcher import Matcher
from fusion_nodes.pose.matcher.parameters import SequenceParameters
from fusion_nodes.pose.matcher.search import Target
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.simulation.workcells import BIN_CAMERA, bin_parts, bin_scan
from fusion_nodes.sensors.lens import Lens

TITLE = "patch_matcher: several parts in a bin, in blurred depth"


def find(table: Path, truth_table: Path, picture: Path) -> dict[str, Target]:
    """Write the parts that are found and the true ones, draw the former, and return the models."""
    points, truths = bin_scan(np.random.default_rng(0))
    lens = Lens((BIN_CAMERA.width, BIN_CAMERA.height), BIN_CAMERA.camera_matrix)
    camera, depths = DepthCamera(lens, rectified=True), points[..., 2]
    matcher = Matcher({name: make_template(mesh) for name, mesh in bin_parts().items()})
    tracker = PartTracker(matcher, PoseTracker(), SequenceParameters())
    parts = tracker.update(0, camera.image(depths))
    write_table(table, PART_COLUMNS, (part_cells(0, "", part) for part in parts))
    rows = ((0, name, *pose.translation, *pose.quaternion_xyzw) for name, pose in truths)
    write_table(truth_table, ("time", "object", *POSE_NAMES), rows)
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
    return dict(matcher.targets)
