"""What a report shows, in the form that the page's script reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.apps.report.failures import Failures
from fusion_nodes.apps.report.records import Record
from fusion_nodes.files.spool import Spool
from fusion_nodes.geometry.arrays import MAX_COORDINATE
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.streams.rejections import Refusal

Shape = dict[str, Any]

INPUT, OUTPUT, TRUTH, CONTEXT = "input", "output", "truth", "context"
WITHHELD, CORRECTED = "withheld", "corrected"


def shape(
    at: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    outline: ArrayLike | None = None,
    paths: ArrayLike | None = None,
    text: str = "",
    **facts: Any,
) -> Shape:
    """Return one drawn thing, in metres; a part that is not finite is left out.

    `covariance` (2, 2) or (3, 3) becomes the 95% region about `at`. `outline` is an ellipse as
    half length, half width and yaw, and `paths` has shape (n, k, 3). `facts` are passed on to the
    script, unless they are None.
    """
    parts: Shape = {"text": text[:80]} if text else {}
    parts |= {name: value for name, value in facts.items() if value is not None}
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
    """One sensor, the output or the truth: shapes by the player's stamps, and fixed ones."""

    name: str
    role: str
    frames: Frames = field(default_factory=Frames)
    fixed: list[Shape] = field(default_factory=list)
    image: tuple[int, int] | None = None
    """The width and height of a camera whose shapes have boxes."""
    is_shown: bool = True
    """At first."""


@dataclass
class ReportScene:
    """One node's run."""

    title: str
    kind: str
    stamps: list[int] = field(default_factory=list)
    """The player's frames, in nanoseconds."""
    every: int = 1
    """They are one in this many of the output's."""
    layers: list[Layer] = field(default_factory=list)
    captions: dict[int, str] = field(default_factory=dict)
    lanes: dict[str, list[list[int]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    scores: dict[str, Any] = field(default_factory=dict)
    unscored: str = "No truth was given, so there is no error to show (see --truth)."
    """Why there are no `scores`."""
    alone: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each sensor's scores: against the truth, or without `scores` against the output."""
    shares: dict[str, dict[str, float]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    """On that comparison."""
    failures: Failures = field(default_factory=Failures)


@dataclass
class Report:
    title: str
    scenes: list[ReportScene] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    refused: list[tuple[str, Refusal]] = field(default_factory=list)
    """With who refused."""
    unrecorded: list[str] = field(default_factory=list)
    """The outputs whose node or command left no count of its refusals."""
    notes: list[str] = field(default_factory=list)
