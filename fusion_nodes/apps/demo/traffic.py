"""The simulated crossing: its truth, and a picture of how the track fuser did."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps.demo.recording import FIRST, FUSED, SECOND_SENSOR, TRUTH, Recording
from fusion_nodes.apps.demo.scenes import TRAFFIC, traffic_sightings
from fusion_nodes.files.figures import figure, region_outline
from fusion_nodes.files.tables import write_table
from fusion_nodes.ros.common import stamp_from_time
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.tracking.scoring import Rows
from fusion_nodes.tracks.core.ellipse import outlines
from fusion_nodes.tracks.core.readings import image_boxes
from fusion_nodes.tracks.core.tracks import STATE_NAMES, Tracks
from fusion_nodes.tracks.io.messages import tracks_from_message
from fusion_nodes.tracks.simulation.detections import CAMERA, FRONT_CAMERA
from fusion_nodes.tracks.simulation.traffic import DEMO_SENSORS

TITLE = "track_fuser: cars, trucks and pedestrians, from a turning vehicle"

_WEDGE = 70.0
_COLOURS = (FIRST, SECOND_SENSOR, "#a25ddc", FUSED)


def write_truth(run: Recording, path: Path) -> None:
    stamps = sorted({seen.stamp for seen in traffic_sightings(run.start, run.duration)})
    truth = _truth(run, stamps)
    rows = zip(truth.stamps, truth.ids, *truth.values.T, strict=True)
    write_table(path, ("time", "track_id", *STATE_NAMES[:5]), rows)


def show(run: Recording, picture: Path) -> None:
    """Tell what became of the knocked sensor, and draw the scene."""
    lists: dict[str, dict[int, Tracks]] = {}
    boxes: dict[int, Tracks] = {}
    for seen in traffic_sightings(run.start, run.duration):
        if seen.sensor == CAMERA:
            boxes[seen.stamp] = seen.tracks
        else:
            lists.setdefault(f"{seen.sensor} alone", {})[seen.stamp] = seen.tracks
    lists["fused"] = {
        stamp_from_time(message.header.stamp): tracks_from_message(message)
        for message in run.messages("/track_fuser/tracks")
    }
    _tell_of_knocks(run)
    shown = max(lists["fused"], key=lambda stamp: (len(boxes.get(stamp, ())), stamp))
    estimates = {name: _rows(each) for name, each in lists.items()}
    _draw(picture, shown, _truth(run, [shown]), estimates, boxes.get(shown, Tracks.empty()))


def _truth(run: Recording, stamps: Sequence[int]) -> Rows:
    return _rows({stamp: TRAFFIC.truth_from(seconds(stamp - run.start)) for stamp in stamps})


def _tell_of_knocks(run: Recording) -> None:
    for sensor in DEMO_SENSORS:
        when, angle = sensor.knock
        if when >= run.duration:
            continue
        warnings = [
            (seconds(stamp_from_time(message.header.stamp) - run.start), status.message)
            for message in run.messages("/diagnostics")
            for status in message.status
            if status.name.endswith(f"health of {sensor.name}") and "Remedy" in status.message
        ]
        print(f"  {sensor.name} is knocked by {math.degrees(angle):g}° at {when:g} s.")
        if warnings:
            found = warnings[-1][1].partition(". Remedy")[0]
            print(f"  The fuser notices by {warnings[0][0]:.0f} s, and ends with: {found}.")


def _rows(lists: Mapping[int, Tracks]) -> Rows:
    return Rows(
        np.repeat(list(lists), [len(tracks) for tracks in lists.values()]),
        np.concatenate([tracks.ids for tracks in lists.values()]),
        np.concatenate([tracks.mean[:, :5] for tracks in lists.values()]),
        np.concatenate([tracks.covariance[:, :5, :5] for tracks in lists.values()]),
    )


def _draw(
    path: Path, stamp: int, truth: Rows, estimates: Mapping[str, Rows], boxes: Tracks
) -> None:
    true = truth.values[np.equal(truth.stamps, stamp)]
    cars = true[true[:, 3] > 1.0]
    x, y = cars[np.argmin(np.hypot(cars[:, 0], cars[:, 1])), :2]
    title = "track_fuser: outlines, and 95% regions of the centres (filled)"
    with figure(path, title, (11, 5.5)) as canvas:
        whole, near = canvas.subplots(1, 2)
        for axes in (whole, near):
            _outlines(axes, true, color=TRUTH, linestyle="--", label="truth", zorder=3)
            for (name, rows), colour in zip(estimates.items(), _COLOURS, strict=True):
                now = np.flatnonzero(np.equal(rows.stamps, stamp))
                _outlines(axes, rows.values[now], color=colour, label=name)
                assert rows.covariances is not None
                for row in now:
                    region = region_outline(rows.values[row, :2], rows.covariances[row, :2, :2])
                    axes.fill(*region, color=colour, alpha=0.6 if colour == FUSED else 0.2)
            axes.set(aspect="equal", xlabel="forward, m", ylabel="left, m")
        _view_of_boxes(whole, boxes)
        near.plot(x, y, "+", color=TRUTH, markersize=12)
        whole.plot(0, 0, ">", color="grey", label="vehicle")
        whole.legend(fontsize="small")
        whole.set(title="The crossing")
        near.set(title="The nearest vehicle", xlim=(x - 5, x + 5), ylim=(y - 5, y + 5))


def _view_of_boxes(axes: Any, boxes: Tracks) -> None:
    """Draw the wedge between each image box's left and right edge."""
    for index, (left, top, right, _) in enumerate(image_boxes(boxes)):
        rays = FRONT_CAMERA.rays([[left, top], [right, top]])
        wedge = FRONT_CAMERA.position + np.vstack([np.zeros(3), _WEDGE * rays])
        axes.fill(*wedge.T[:2], color="grey", alpha=0.2, label="_" * bool(index) + "image boxes")


def _outlines(axes: Any, ellipses: Any, **style: Any) -> None:
    corners = outlines(ellipses, 48)
    gaps = np.full((len(corners), 1, 2), np.nan)
    axes.plot(*np.hstack([corners, corners[:, :1], gaps]).reshape(-1, 2).T, linewidth=1, **style)
