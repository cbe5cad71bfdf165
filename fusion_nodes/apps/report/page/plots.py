"""Small plots of estimates over time with their 95% bands, as SVG that needs no script."""

import math
from collections.abc import Mapping

import numpy as np

from fusion_nodes.apps.report.failures import extremes
from fusion_nodes.apps.report.measures import rounded
from fusion_nodes.apps.report.page.markup import Html, notes, tag
from fusion_nodes.geometry.arrays import Array

_COLOURS = ("#2f7fe0", "#e8850c", "#a25ddc")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 260, 130, 44, 252, 8, 110
_MAX_POINTS = 300


def plot(title: str, times: Array, bands: Mapping[str, Array], neutral: float) -> Html:
    """Each band (n, 3) holds the lower limit, the value and the upper limit; NaN is a gap."""
    every = np.concatenate([[neutral], *(band.ravel() for band in bands.values())])
    if np.isnan(every[1:]).all():
        return tag("figure", tag("figcaption", title), notes("cannot tell at any time"))
    low, high = np.nanmin(every), np.nanmax(every)
    low, high = (low, high) if high > low else (low - 1, high + 1)
    xs = np.interp(times, [times.min(), max(times.max(), times.min() + 1e-9)], [_LEFT, _RIGHT])

    def y(values: Array | float) -> Array:
        return np.asarray(np.interp(values, [low, high], [_BOTTOM, _TOP]))

    parts = []
    for tick in _ticks(low, high):
        level = f"{y(tick):.1f}"
        parts.append(
            tag(
                "path", d=f"M{_LEFT} {level}H{_RIGHT}", class_="zero" if tick == neutral else "grid"
            )
        )
        parts.append(tag("text", rounded(tick), x=_LEFT - 4, y=level, dy=4, text_anchor="end"))
    for tick in _ticks(times.min(), times.max()):
        x = f"{np.interp(tick, [times.min(), times.max()], [_LEFT, _RIGHT]):.1f}"
        parts.append(tag("text", f"{tick:g} s", x=x, y=_HEIGHT - 5, text_anchor="middle"))
    names = []
    for (name, band), colour in zip(bands.items(), _COLOURS, strict=False):
        parts += _curves(xs, y(band), colour)
        names.append(tag("span", f" ■ {name}", style=f"color:{colour}") if len(bands) > 1 else "")
    picture = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", title, *names), picture)


def _curves(xs: Array, band: Array, colour: str) -> list[Html]:
    """Draw each stretch in which the value is known; thinning keeps the extremes and the gaps."""
    unknown = np.isnan(band[:, 1])
    every = math.ceil(len(xs) / _MAX_POINTS)
    rows = extremes([band[:, 0], -band[:, 2], band[:, 1], -band[:, 1], 1.0 * unknown], every)
    areas = lines = ""
    for stretch in np.split(rows, np.flatnonzero(unknown[rows])):
        if len(known := stretch[~unknown[stretch]]):
            lower, middle, upper = (
                [f"{xs[i]:.1f} {band[i, k]:.1f}" for i in known] for k in range(3)
            )
            areas += f"M{'L'.join([*lower, *upper[::-1]])}Z"
            lines += f"M{'L'.join([*middle, middle[-1]])}"
    return [
        tag("path", d=areas, class_="band", fill=colour, stroke=colour),
        tag("path", d=lines, class_="value", stroke=colour),
    ]


def _ticks(low: float, high: float) -> list[float]:
    if not high > low:
        return [low]
    power = 10.0 ** math.floor(math.log10((high - low) / 4))
    step = power * next(
        factor for factor in (1, 2, 5, 10, 20) if factor * power >= (high - low) / 4.5
    )
    return [
        float(f"{n * step:.12g}") for n in range(math.ceil(low / step), math.floor(high / step) + 1)
    ]
