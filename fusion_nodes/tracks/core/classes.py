"""What a label says about an object, and labels fused over sensors and time."""

import functools
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracking.masks import rows_where

CANDIDATES = 3
"""How many labels each object keeps evidence for."""

_NO_CLASS = ("", "unknown", "unclassified", "none", "dontcare")
_VEHICLE, _PERSON, _CYCLE, _ANIMAL = 1, 2, 3, 4


class Kind(NamedTuple):
    """Typical values of a class, in metres. Objects of two families are never one."""

    family: int
    half_length: float
    half_width: float
    height: float
    height_sd: float
    agility: float
    """The share of `acceleration_sd` that it reaches."""


_KINDS = {
    (): Kind(0, 0.3, 0.3, 1.5, 1.0, 1.0),
    ("car", "vehicle"): Kind(_VEHICLE, 2.1, 0.85, 1.55, 0.25, 1.0),
    ("van",): Kind(_VEHICLE, 2.5, 0.95, 2.1, 0.35, 1.0),
    ("truck", "bus", "trailer", "tram"): Kind(_VEHICLE, 4.5, 1.25, 3.2, 0.6, 1.0),
    ("pedestrian", "person", "human"): Kind(_PERSON, 0.3, 0.3, 1.7, 0.3, 1 / 3),
    ("bicycle", "cyclist"): Kind(_CYCLE, 0.9, 0.3, 1.5, 0.35, 0.7),
    ("motorcycle", "motorbike"): Kind(_CYCLE, 1.0, 0.4, 1.5, 0.35, 1.0),
    ("animal", "dog", "cat"): Kind(_ANIMAL, 0.4, 0.15, 0.6, 0.4, 1.0),
}
_ROWS = {word: row for row, words in enumerate(_KINDS) for word in words}
FAMILY, *_AXES, HEIGHT, HEIGHT_SD, AGILITY = np.array(list(_KINDS.values())).T
"""Each by the index that `kinds_of` gives."""
SEMI_AXES = np.column_stack(_AXES)
IS_UPRIGHT = FAMILY == _PERSON
"""Whether the class looks alike from all sides."""


@functools.lru_cache(maxsize=1024)
def _kind(label: str) -> int:
    return _ROWS.get(label.strip().lower(), 0)


def kinds_of(labels: Array) -> IntArray:
    """Return each label's index into this module's tables; 0 if it is not a known class."""
    names = labels.tolist()
    return (
        np.fromiter(map(_kind, names), int, len(names)) if any(names) else np.zeros(len(names), int)
    )


def family_of(label: str) -> float:
    return float(FAMILY[_kind(label)])


def without_unknown(labels: Array) -> Array:
    """Return the labels with those blank that name no class."""
    blank = [label for label in set(labels.tolist()) if label and label.lower() in _NO_CLASS]
    for label in blank:
        labels = np.where(labels == label, "", labels)
    return labels


def unlike(first: IntArray, second: IntArray) -> BoolArray:
    """Say which pairs of kinds cannot be one object."""
    a, b = FAMILY[first], FAMILY[second]
    return (a != b) & (a * b > 0)


def vote(labels: Array, votes: Array, rows: IntArray, given: Array, weights: Array) -> None:
    """Add one label to each of `rows`, in place, and keep the likeliest in the first column.

    `labels` and `votes` are (n, `CANDIDATES`). If a sensor confuses all classes alike, a class's
    log-probability is proportional to its votes.
    """
    leading = labels[:, 0][rows] == given
    votes[:, 0][rows] += weights * (leading & (given != ""))
    others = rows_where(~leading & (given != ""))
    if not len(others):
        return
    rows, given, weights = rows[others], given[others], weights[others]
    known = labels[rows] == given[:, None]
    column = np.where(known.any(axis=1), known.argmax(axis=1), votes[rows].argmin(axis=1))
    votes[rows, column] = weights + votes[rows, column] * known.any(axis=1)
    labels[rows, column] = given
    overtaken = votes[rows, column] > votes[rows, 0]
    rows, column = rows[overtaken], column[overtaken]
    for values in (labels, votes):
        values[rows, 0], values[rows, column] = values[rows, column], values[rows, 0]
