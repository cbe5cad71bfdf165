"""Figures 2 to 4 of Thormann and Baum."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.files.figures import figure
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracks.core.ellipse import gw_distance, outlines, turned
from fusion_nodes.tracks.paper.study import (
    AUTHORS_LIN,
    DEFAULT,
    PUBLISHED,
    RULES,
    Trials,
    published_measure,
)

_SENSOR_COLOURS = ("lightskyblue", "mediumpurple")
_BAR_COLOURS = ("red", "magenta", "cyan", "darkcyan", "blue", "green", "orange")


def draw_figure_2(path: Path) -> None:
    first = np.array([-6.0, 0.0, 0.0, 2.5, 1.0])
    second = turned(first, 1) + np.array([12, 0, 0, 0, 0])
    covariance = np.diag([20, 20, 0.01, 0.01, 0.01])[None]
    title = "Figure 2. One shape, described in two ways: (0, 2.5, 1) and (π/2, 1, 2.5)"
    with figure(path, title, (8, 5.5)) as canvas:
        for axes, name in zip(canvas.subplots(2, 1), ("regular", DEFAULT), strict=True):
            fused = RULES[name](first[None], covariance, second[None], covariance)[0][0]
            for ellipse, colour in zip(
                (first, second, fused), (*_SENSOR_COLOURS, "red"), strict=True
            ):
                axes.fill(*_outline(ellipse), color=colour)
            axes.set(title=f"{name}: semi-axes {fused[3]:.2f} and {fused[4]:.2f} m", ylabel="y, m")
            axes.set(aspect="equal", ylim=(-2.2, 2.2))
        axes.set_xlabel("x, m")


def draw_figure_3(path: Path, trials: Trials) -> None:
    """Draw the run in which the default rule's error is the median."""
    names = [name for name in RULES if name != AUTHORS_LIN]
    fused = {name: trials.fuse(name)[0] for name in names}
    run = np.argsort(gw_distance(fused[DEFAULT], trials.truth))[len(fused[DEFAULT]) // 2]
    with figure(path, "Figure 3. A typical run, under the authors' conditions", (10, 9)) as canvas:
        panels = canvas.subplots(2, 3, sharex=True, sharey=True).ravel()
        for axes, letter, name in zip(panels, "abcdef", names, strict=True):
            axes.fill(*_outline(trials.truth), color="0.82", label="truth")
            for number, colour in enumerate(_SENSOR_COLOURS):
                outline = _outline(trials.sightings[number, run])
                axes.plot(*outline, color=colour, label=f"sensor {number + 1}")
            axes.plot(*_outline(fused[name][run]), color="red", linewidth=2, label="fused")
            error = gw_distance(fused[name][run], trials.truth)
            axes.set(title=f"({letter}) {name}: {error:.2f} m", xlabel="x, m", ylabel="y, m")
            axes.set_aspect("equal")
            axes.label_outer()
        panels[2].legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_figure_4(path: Path, authors: Mapping[str, Array], printed: Mapping[str, Array]) -> None:
    with figure(path, "Figure 4. Error by the GW distance", (13, 5)) as canvas:
        left, right = canvas.subplots(1, 2, sharey=True)
        _draw_bars(left, authors, "Under the authors' conditions")
        _draw_bars(right, printed, "With the noise as printed")
        places = [list(authors).index(name) for name in PUBLISHED]
        left.plot(places, PUBLISHED.values(), "k_", markersize=45, label="published")
        left.set_ylabel("RMGW: the root of the mean distance")
        left.legend(markerscale=0.5)


def _draw_bars(axes: Any, errors: Mapping[str, Array], title: str) -> None:
    labels = [name.replace(", ", ",\n").replace("' ", "'\n") for name in errors]
    heights = [published_measure(values) for values in errors.values()]
    bars = axes.bar(labels, heights, color=_BAR_COLOURS, alpha=0.6)
    axes.bar_label(bars, fmt="%.3f", padding=-18)
    axes.tick_params(axis="x", labelsize=9)
    axes.set_title(title)


def _outline(ellipse: Array) -> Array:
    corners = outlines(ellipse[None], points=96)[0]
    return np.vstack([corners, corners[:1]]).T
