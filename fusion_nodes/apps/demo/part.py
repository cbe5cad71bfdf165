"""How the pose estimator did on the simulated block."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps.demo.recording import (
    FIRST,
    FUSED,
    SECOND_SENSOR,
    TRUTH,
    Recording,
    number,
    percent,
)
from fusion_nodes.apps.demo.scenes import CAMERA, PLACES, TABLE, part_views
from fusion_nodes.files.figures import figure, print_table, region_outline
from fusion_nodes.files.tables import write_table
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import CYLINDER, PLANE, PoseEstimate, View, estimate_pose
from fusion_nodes.pose.core.result import FIXED
from fusion_nodes.pose.io.pose_messages import estimate_from_message
from fusion_nodes.pose.io.pose_table import POSE_NAMES, PoseRow
from fusion_nodes.pose.scores import error_in_fixed_directions
from fusion_nodes.pose.simulation.parts import part_patches

_COLOURS = (FIRST, SECOND_SENSOR, FUSED)
_MM = 1000.0


def summarise(run: Recording, picture: Path, truth_table: Path) -> None:
    """Print the errors, draw the scene and write its truth."""
    views = list(part_views(run.start, run.duration))
    truth = {view.stamp: pose for view, pose in views}
    fused = map(estimate_from_message, run.messages("/pose_estimator/estimate"))
    estimates = {
        "faces alone": {view.stamp: _from_one_kind(view, PLANE) for view, _ in views},
        "holes alone": {view.stamp: _from_one_kind(view, CYLINDER) for view, _ in views},
        "fused": {stamp: estimate for stamp, _, estimate in fused},
    }
    print_table(
        "pose_estimator: a drilled block on a turntable",
        ("", "RMS error per fixed direction, mm", "degrees", "truth in 95% region", "fully fixed"),
        [(name, *_scores(found, truth)) for name, found in estimates.items()],
    )
    rows = ((v.stamp, v.object, *pose.translation, *pose.quaternion_xyzw) for v, pose in views)
    write_table(truth_table, ("time", "object", *POSE_NAMES), rows)
    shown = min(estimates["fused"])
    _draw(picture, truth[shown], {name: found[shown] for name, found in estimates.items()})


def _from_one_kind(view: View, kind: int) -> PoseEstimate:
    return estimate_pose(view.pairings[view.pairings.model.kinds == kind])


def _scores(found: Mapping[int, PoseEstimate], truth: Mapping[int, Transform]) -> Sequence[str]:
    squares, directions, inside = np.zeros(2), np.zeros(2), []
    for stamp, each in found.items():
        if not each.reason:
            free = each.free_translations, each.free_rotations
            row = PoseRow(each.pose, each.covariance, free)
            error = error_in_fixed_directions(row, truth[stamp])
            squares += np.square([error.displacement, error.tilt])
            directions += np.subtract(3, free)
            inside.append(error.inside_bound)
    shift, tilt = np.sqrt(squares / directions)
    fixed = sum(each.status == FIXED for each in found.values()) / len(truth)
    errors = number(shift, _MM, 2), number(np.degrees(tilt), digits=2)
    return *errors, percent(sum(inside) / len(inside)), percent(fixed)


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
