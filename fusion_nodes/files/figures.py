"""Tables for the terminal, and the parts that the papers' figures share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.files.output import output_file
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import confidence_axes

_MARK = "Drawn by fusion_nodes"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table whose first column is text and whose others are numbers."""
    table = [header, *rows]
    widths = [max(len(row[column]) for row in table) for column in range(len(header))]
    print(f"\n{title}")
    for row in table:
        numbers = (cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))
        print("  " + "  ".join([row[0].ljust(widths[0]), *numbers]).rstrip())


@contextmanager
def figure(path: Path, title: str, size: tuple[float, float]) -> Iterator[Any]:
    """Yield a Matplotlib figure of `size` inches, then save it and say so."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=size, constrained_layout=True)
    canvas.suptitle(title)
    yield canvas
    save_figure(canvas, path)
    print(f"Wrote {path}")


def save_figure(canvas: Any, path: Path, inputs: Iterable[Path] = ()) -> None:
    """Save a Matplotlib figure with our mark, by which a later run may replace it."""
    is_marked = path.suffix.lower() in (".png", ".svg")
    with output_file(path, inputs, lambda head: _MARK.encode() in head) as scratch:
        canvas.savefig(scratch, dpi=110, **{"metadata": {"Source": _MARK}} if is_marked else {})


def region_outline(mean: Array, covariance: Array) -> Array:
    """Return x and y, shape (2, n), along the edge of a 2D Gaussian's 95% region."""
    lengths, directions = confidence_axes(covariance)
    angles = np.linspace(0, 2 * np.pi, 100)
    return mean[:, None] + (directions * lengths) @ np.stack([np.cos(angles), np.sin(angles)])


def draw_ellipsoid(axes: Any, mean: Array, covariance: Array, colour: str) -> None:
    """Draw a 3D Gaussian's 95% region as a wire frame."""
    lengths, directions = confidence_axes(covariance)
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    sphere = np.stack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    surface = np.einsum("ij,jab->iab", directions * lengths, sphere) + mean[:, None, None]
    axes.plot_wireframe(*surface, color=colour, linewidth=0.5, rstride=2, cstride=2)


def frame_3d(axes: Any, low: Array, high: Array) -> None:
    """Show the box between two corners (3,), with equal scales and labelled axes."""
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set(xlabel="x, m", ylabel="y, m", zlabel="z, m")
    axes.set_box_aspect(high - low)
    axes.locator_params(nbins=4)
