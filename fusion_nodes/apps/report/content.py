"""What a report shows, in the form that the page's script reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.files.spool import Spool
from fusion_nodes.geometry.arrays import MAX_COORDINATE
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.streams.status import Status

Shape = dict[str, Any]

INPUT, OUTPUT, TRUTH, CONTEXT = "input", "output", "truth", "context"
WITHHELD = "withheld"


def shape(
    at: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    outline: ArrayLike | None = None,
    paths: ArrayLike | None = None,
    text: str = "",
) -> Shape:
    """Return one drawn thing, in metres; a part that is not finite is left out.

    `covariance` (2, 2) or (3, 3) becomes the 95% region about `at`. `outline` is an ellipse as
    half length, half width and yaw, and `paths` has shape (n, k, 3).
    """
    parts: Shape = {"text": text[:80]} if text else {}
    for name, value in (("at", at), ("outline", outline), ("paths", paths)):
        if value is not None and (np.abs(np.asarray(value)) <= MAX_COORDINATE).all():
            parts[name] = np.round(np.asarray(value, dtype=float), 4).tolist()
    if "outline" in parts:
        parts["outline"][:2] = [abs(size) for size in parts["outline"][:2]]
    if covariance is not None and np.isfinite(covariance).all():
        matrix = np.clip(covariance, -1e12, 1e12)
        scaled = (matrix * chi_square_quantile(0.95, len(matrix))).tolist()
        # Nine digits keep a needle's width when its length is left open.
        digits = 4 if np.max(matrix) < 1 else 9
        parts["region"] = [[float(f"{value:.{digits}g}") for value in row] for row in scaled]
    return parts


class Frames(Mapping[int, list[Shape]]):
    """Shapes by stamp, kept on disk."""

    def __init__(self) -> None:
        self._spool, self._places = Spool[list[Shape]](), dict[int, list[int]]()

    def extend(self, stamp: int, shapes: list[Shape]) -> None:
        self._places.setdefault(stamp, []).append(len(self._spool))
        self._spool.append(shapes)

    def __getitem__(self, stamp: int) -> list[Shape]:
        return [each for place in self._places[stamp] for each in self._spool[place]]

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


@dataclass
class Layer:
    """One sensor, the output or the truth: shapes by stamp in nanoseconds, and fixed ones."""

    name: str
    role: str
    frames: Frames = field(default_factory=Frames)
    fixed: list[Shape] = field(default_factory=list)


@dataclass
class ReportScene:
    """One node's run. `errors` rows are stamp, error (m), longest 95% semi-axis (m), inside."""

    title: str
    flat: bool
    every: int = 1
    """The layers hold one in this many of the output's frames."""
    layers: list[Layer] = field(default_factory=list)
    captions: dict[int, str] = field(default_factory=dict)
    errors: list[tuple[int, float, float, bool]] = field(default_factory=list)
    scores: dict[str, Any] = field(default_factory=dict)
    unscored: str = "No truth was given, so there is no error to show (see --truth)."
    """Why there are no `scores`."""
    notes: list[str] = field(default_factory=list)


@dataclass
class Report:
    title: str
    scenes: list[ReportScene] = field(default_factory=list)
    health: list[Status] = field(default_factory=list)
    refused: list[tuple[str, str, int]] = field(default_factory=list)
    """Who refused, the source with the reason, and how often."""
    notes: list[str] = field(default_factory=list)
