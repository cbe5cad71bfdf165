"""Figures 2 to 4 of Kelly et al."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core.paper_mapping import Estimates
from fusion_nodes.audiovisual.paper.study import (
    AUDIO,
    FUSIONS,
    VIDEO,
    MappingCheck,
    Scatter,
    TrackRun,
)
from fusion_nodes.audiovisual.simulation.room import SAMPLE
from fusion_nodes.files.figures import draw_ellipsoid, figure, frame_3d, region_outline
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import confidence_axes
from fusion_nodes.sensors.rig import Rig

_GREEN, _RED = "tab:green", "tab:red"
_SHOWN = 100
_MAGNIFIED = 5


def draw_figure_2(path: Path, check: MappingCheck, rig: Rig) -> None:
    title = "Figure 2. First-order 95% regions beside Monte Carlo estimates"
    with figure(path, title, (14, 9)) as canvas:
        axes = [canvas.add_subplot(2, 3, index) for index in range(1, 5)]
        _draw_scatter(axes[0], check.audio.components(slice(2)), _GREEN)
        axes[0].set(title="(a) Audio, from above", xlabel="x, m", ylabel="y, m")
        _draw_scatter(axes[1], check.video.components(slice(2)), _RED, _MAGNIFIED)
        axes[1].set(title=f"(b) Video, errors × {_MAGNIFIED}", xlabel="x, m", ylabel="y, m")
        _draw_scatter(axes[2], check.audio_in_image, _GREEN)
        axes[2].set(title=f"(c) Audio, in camera {next(iter(rig.cameras))}")
        axes[2].set(xlabel="u, px", ylabel="v, px")
        axes[2].invert_yaxis()
        _draw_delays(axes[3], check.video_in_delay)
        axes[3].set_title(f"(d) Video, as the delay of {'-'.join(rig.pairs[0])}")
        space = canvas.add_subplot(2, 3, (5, 6), projection="3d")
        _draw_regions(space, check.audio.predicted, check.video.predicted)
        space.set_title("(e) Audio (green) and video (red)")


def draw_figure_3(path: Path, run: TrackRun, frames: IntArray) -> None:
    title = "Figure 3. Predicted error at numbered points of the track"
    with figure(path, title, (14, 6)) as canvas:
        space = canvas.add_subplot(1, 2, 1, projection="3d")
        space.plot(*run.truth[: frames[-1] + 1].T, color="0.5", linewidth=0.8)
        audio, video = (
            Estimates(run.truth[frames], run.estimates[sense].covariances[frames])
            for sense in (AUDIO, VIDEO)
        )
        _draw_regions(space, audio, video)
        for number, (x, y, z) in enumerate(audio.means, start=1):
            space.text(x, y, z + 0.2, str(number), weight="bold")
        space.set_title("(a) 95% regions of audio (green) and video (red)")
        axes, numbers = canvas.add_subplot(1, 2, 2), np.arange(1, len(frames) + 1)
        colours = (_GREEN, _RED, "k", "tab:blue", "tab:orange", "tab:cyan", "tab:purple")
        for method, marker, colour in zip(run.estimates, "oo_x+^v", colours, strict=True):
            traces = 1e4 * run.estimates[method].traces[frames]
            axes.semilogy(numbers, traces, marker, color=colour, label=method, fillstyle="none")
        axes.set(title="(b) Trace of the covariance", xlabel="point", ylabel="cm²", xticks=numbers)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def draw_figure_4(
    path: Path, wins: Mapping[str, Array], variances: Array, runs: Mapping[float, TrackRun]
) -> None:
    title = "Figure 4. Audio, video and their fusions as the pixels get noisier"
    with figure(path, title, (13, 6)) as canvas:
        left, right = canvas.subplots(1, 2)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncol": 2}
        for label, shares in wins.items():
            left.plot(variances, 100 * shares, label=label)
        left.set_title("(a) Audio has the smaller trace")
        left.legend(title="delay noise", **below)
        for method, style in zip(FUSIONS, ("k-", "x", "+", "^--", "v--"), strict=True):
            improved = [100 * run.share_improved(method) for run in runs.values()]
            right.plot(list(runs), improved, style, label=method, markersize=8)
        right.set_title("(b) Fusion errs less than both senses alone, at one sample of noise")
        right.legend(**below)
        for axes in (left, right):
            axes.set(xlabel="pixel variance, px²", ylabel="frames, %", xticks=[1, 5, 10, 15, 20])
            axes.grid(alpha=0.3)


def _draw_scatter(axes: Any, scatter: Scatter, colour: str, scale: float = 1) -> None:
    predicted = scatter.predicted
    for samples, mean, covariance in zip(
        scatter.samples, predicted.means, predicted.covariances, strict=True
    ):
        axes.plot(*(mean + scale * (samples[:_SHOWN] - mean)).T, ".", color=colour, markersize=2)
        axes.plot(*region_outline(mean, scale**2 * covariance), color="k", linewidth=0.8)
    axes.set_aspect("equal", adjustable="datalim")


def _draw_delays(axes: Any, scatter: Scatter) -> None:
    errors = (scatter.samples[:, :_SHOWN, 0] - scatter.predicted.means) / SAMPLE
    numbers = np.arange(1, len(errors) + 1)
    axes.plot(numbers + 0.2, errors, ".", color=_RED, markersize=2)
    reach = confidence_axes(scatter.predicted.covariances)[0][:, 0] / SAMPLE
    axes.errorbar(numbers, 0 * numbers, reach, fmt="none", color="k", capsize=3)
    axes.set(xlabel="place", ylabel="error, samples", xticks=numbers)


def _draw_regions(axes: Any, audio: Estimates, video: Estimates) -> None:
    for estimates, colour in ((audio, _GREEN), (video, _RED)):
        for mean, covariance in zip(estimates.means, estimates.covariances, strict=True):
            draw_ellipsoid(axes, mean, covariance, colour)
    frame_3d(axes, audio.means.min(axis=0) - 0.4, audio.means.max(axis=0) + 0.4)
    axes.view_init(35, -60)
