"""Draw a rig's predicted error over its room."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.calibration.placement import room_of
from fusion_nodes.files.figures import save_figure
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig

_TICKS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


def draw_coverage(
    path: Path, maps: Mapping[str, tuple[Rig, Mapping[str, Array]]], height: float
) -> None:
    """Draw a row for each titled rig, with its errors (rows, columns) in metres by sense."""
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    values = np.concatenate(
        [100 * e.ravel() for _, senses in maps.values() for e in senses.values()]
    )
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.002, 0.98]) if len(finite) else (1.0, 10.0)
    scale = LogNorm(low, max(high, 3 * low))
    colours = colormaps["viridis_r"].with_extremes(bad="0.85")
    room = room_of(next(iter(maps.values()))[0])
    (left, near, _), (right, far, _) = room.low, room.high
    tall = float(np.clip(3.6 * (far - near) / (right - left), 1.5, 5.0)) + 0.8
    figure = Figure(figsize=(13, tall * len(maps) + 0.4), layout="constrained")
    grid = figure.subplots(len(maps), 3, squeeze=False)
    for row, (title, (rig, senses)) in zip(grid, maps.items(), strict=True):
        for axes, (sense, errors) in zip(row, senses.items(), strict=True):
            image = axes.imshow(
                np.ma.masked_invalid(100 * errors),
                colours,
                scale,
                origin="lower",
                extent=(left, right, near, far),
                interpolation="nearest",
            )
            axes.set(title=f"{title}: {sense}", xlabel="x (m)", ylabel="y (m)")
            _draw_sensors(axes, rig, sense, 0.1 * max(right - left, far - near))
    bar = figure.colorbar(image, ax=grid, shrink=0.8, extend="max", label="error (cm)")
    ticks = [tick for tick in _TICKS if low <= tick <= max(high, 3 * low)]
    bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    bar.minorticks_off()
    figure.suptitle(f"Predicted error of one frame at z = {height:g} m; grey has no fix")
    save_figure(figure, path)


def _draw_sensors(axes: Any, rig: Rig, sense: str, reach: float) -> None:
    labels = {}
    if sense != "audio":
        for name, camera in rig.cameras.items():
            line = camera.position + np.outer([0, reach], camera.rig_from_camera.rotation[:, 2])
            axes.plot(*line[:, :2].T, "-s", color="crimson", markevery=[0], clip_on=False)
            labels[name] = camera.position
    if sense != "video":
        for name, array in rig.arrays.items():
            axes.plot(*array.positions[:, :2].T, "o", ms=5, mfc="white", mec="black", clip_on=False)
            labels[name] = array.centre
    middle = (room_of(rig).low + room_of(rig).high) / 2
    for name, place in labels.items():
        inward = np.where(place[:2] <= middle[:2], 1, -1)
        axes.annotate(
            name[:20].replace("$", r"\$"),
            place[:2],
            inward * [12, 6],
            textcoords="offset points",
            ha="left" if inward[0] > 0 else "right",
            va="bottom" if inward[1] > 0 else "top",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0},
        )
