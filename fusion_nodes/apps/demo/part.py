"""The simulated block: its truth, and a picture of how the pose estimator did."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps.demo.recording import FIRST, FUSED, SECOND_SENSOR, TRUTH, Recording
from fusion_nodes.apps.demo.scenes import CAMERA, PLACES, TABLE, part_views
from fusion_nodes.files.figures import figure, region_outline
from fusion_nodes.files.tables import write_table
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import CYLINDER, PLANE, PoseEstimate, View, estimate_pose
from fusion_nodes.pose.io.pose_messages import estimate_from_message
from fusion_nodes.pose.io.pose_table import POSE_NAMES
from fusion_nodes.pose.simulation.parts import part_patches

TITLE = "pose_estimator: a drilled block on a turntable"

_COLOURS = (FIRST, SECOND_SENSOR, FUSED)
_MM = 1000.0


def write_truth(run: Recording, path: Path) -> None:
    views = part_views(run.start, run.duration)
    rows = ((v.stamp, v.object, *pose.translation, *pose.quaternion_xyzw) for v, pose in views)
    write_table(path, ("time", "object", *POSE_NAMES), rows)


def show(run: Recording, picture: Path) -> None:
    """Draw the first estimate."""
    stamp, _, fused = estimate_from_message(next(run.messages("/pose_estimator/estimate")))
    view, truth = next(
        each for each in part_views(run.start, run.duration) if each[0].stamp == stamp
    )
    alone = {
        "planes alone": _from_one_kind(view, PLANE),
        "cylinders alone": _from_one_kind(view, CYLINDER),
    }
    _draw(picture, truth, {**alone, "fused": fused})


def _from_one_kind(view: View, kind: int) -> PoseEstimate:
    return estimate_pose(view.pairings[view.pairings.model.kinds == kind])


def _draw(path: Path, truth: Transform, estimates: Mapping[str, PoseEstimate]) -> None:
    table_from_camera = PLACES[TABLE].inverse() @ PLACES[CAMERA]
    turn, true = table_from_camera.rotation, table_from_camera @ truth
    with figure(path, "pose_estimator: 95% regions of the block's origin", (11, 4.4)) as canvas:
        whole, *panels = canvas.subplots(1, 3)
        _draw_block(whole, table_from_camera @ estimates["fused"].pose, color=FUSED)
        _draw_block(whole, true, color=TRUTH, linestyle="--")
        whole.set(
            title="From above: true and fused", aspect="equal", xlabel="x, mm", ylabel="y, mm"
        )
        for axes, second, title in zip(panels, (1, 2), ("Level cut", "Upright cut"), strict=True):
            plane = [0, second]
            for (name, each), colour in zip(estimates.items(), _COLOURS, strict=True):
                error = turn @ (each.pose.translation - truth.translation)
                # A cut, since the shadow of an endless region would hide how narrow it is.
                information = np.linalg.inv(turn @ each.covariance[:3, :3] @ turn.T)
                cut = np.linalg.inv(information[np.ix_(plane, plane)])
                region = _MM * region_outline(error[plane], cut)
                free = " (free to slide)" if each.free_translations else ""
                axes.fill(*region, color=colour, alpha=0.35, label=name + free)
            axes.plot(0, 0, "+", color=TRUTH, markersize=12, label="truth")
            axes.set(title=title, aspect="equal", xlim=(-24, 24), ylim=(-24, 24))
            axes.set(xlabel="error in x, mm", ylabel=f"error in {'xyz'[second]}, mm")
        panels[0].legend(fontsize="small")


def _draw_block(axes: Any, table_from_part: Transform, **style: Any) -> None:
    patches = part_patches().transformed(table_from_part)
    around = np.exp(1j * np.linspace(0, 2 * np.pi, 50))
    for row, name in enumerate(patches.ids):
        if name == "top":
            corners = patches.outlines[row]
            axes.plot(*_MM * np.vstack([corners, corners[:1]])[:, :2].T, **style)
        elif patches.kinds[row] == CYLINDER:
            rim = _MM * (complex(*patches.points[row, :2]) + patches.radii[row] * around)
            axes.plot(rim.real, rim.imag, **style)
