"""How the track fuser did on the simulated crossing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.demo.recording import (
    FIRST,
    FUSED,
    SECOND_SENSOR,
    TRUTH,
    Recording,
    number,
    percent,
)
from fusion_nodes.experiments.presentation import figure, print_table, region_outline
from fusion_nodes.files.tables import write_table
from fusion_nodes.messages.common import stamp_from_time
from fusion_nodes.messages.tracks import tracks_from_message
from fusion_nodes.report.frames import Rows
from fusion_nodes.report.track_scores import score_tracks
from fusion_nodes.simulation.demo_scenes import TRAFFIC, traffic_sightings
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.tracks.ellipse import outlines
from fusion_nodes.tracks.tracks import STATE_NAMES, Tracks

_COLOURS = (FIRST, SECOND_SENSOR, FUSED)


def summarise(run: Recording, picture: Path, truth_table: Path) -> None:
    """Print the errors, draw the scene and write its truth."""
    lists: dict[str, dict[int, Tracks]] = {}
    for seen in traffic_sightings(run.start, run.duration):
        lists.setdefault(f"{seen.sensor} alone", {})[seen.stamp] = seen.tracks
    stamps = sorted({stamp for each in lists.values() for stamp in each})
    lists["fused"] = {
        stamp_from_time(message.header.stamp): tracks_from_message(message)
        for message in run.messages("/track_fuser/tracks")
    }
    truth = _rows({stamp: TRAFFIC.truth_from(seconds(stamp - run.start)) for stamp in stamps})
    estimates = {name: _rows(each) for name, each in lists.items()}

    scores = {name: score_tracks(rows, truth) for name, rows in estimates.items()}
    print_table(
        "track_fuser: cars, trucks and pedestrians, from a turning vehicle",
        ("", "RMS error of place and shape, cm", "truth in 95% region"),
        [(name, number(s.rms_gw, 100), percent(s.coverage)) for name, s in scores.items()],
    )
    rows = zip(truth.stamps, truth.ids, *truth.values.T, strict=True)
    write_table(truth_table, ("time", "track_id", *STATE_NAMES[:5]), rows)
    shown = min(lists["fused"], key=lambda stamp: abs(stamp - stamps[len(stamps) // 2]))
    _draw(picture, shown, truth, estimates)


def _rows(lists: Mapping[int, Tracks]) -> Rows:
    return Rows(
        np.repeat(list(lists), [len(tracks) for tracks in lists.values()]),
        np.concatenate([tracks.ids for tracks in lists.values()]),
        np.concatenate([tracks.mean[:, :5] for tracks in lists.values()]),
        np.concatenate([tracks.covariance[:, :5, :5] for tracks in lists.values()]),
    )


def _draw(path: Path, stamp: int, truth: Rows, estimates: Mapping[str, Rows]) -> None:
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
        near.plot(x, y, "+", color=TRUTH, markersize=12)
        whole.plot(0, 0, ">", color="grey", label="vehicle")
        whole.legend(fontsize="small")
        whole.set(title="The crossing")
        near.set(title="The nearest vehicle", xlim=(x - 5, x + 5), ylim=(y - 5, y + 5))


def _outlines(axes: Any, ellipses: Any, **style: Any) -> None:
    corners = outlines(ellipses, 48)
    gaps = np.full((len(corners), 1, 2), np.nan)
    axes.plot(*np.hstack([corners, corners[:, :1], gaps]).reshape(-1, 2).T, linewidth=1, **style)
