"""Evidence from several views of an object that stands still."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.patches import HAS_DIRECTION, HAS_POINT, Pairings
from fusion_nodes.pose.result import ALTERNATIVE, REFUSED, PoseEstimate

MOVED = "the object has moved, so its earlier views were dropped"
MAX_GATHERED = 400


class Evidence:
    """The right pairings of earlier views, the newest first, in one fixed frame."""

    def __init__(self, max_repeats: int) -> None:
        self._max_repeats = max_repeats
        self._pairings = Pairings.empty()
        self._features = np.zeros((0, 7))

    def add(
        self, given: Pairings, alone: PoseEstimate, solve: Callable[[Pairings], PoseEstimate]
    ) -> PoseEstimate:
        """Return the estimate from all views, given a new view and what it gives `alone`."""
        usable = alone.verdicts != REFUSED
        model = given.model[usable]
        points = np.where(HAS_POINT[model.kinds, None], model.points, 0.0)
        directions = np.where(HAS_DIRECTION[model.kinds, None], model.directions, 0.0)
        features = np.hstack([model.kinds[:, None], points, directions])
        verdicts, numbers = alone.verdicts[usable], alone.pairings.alternatives
        readings = [alone.used[usable]]
        if alone.rivals:
            readings += [numbers == each for each in np.unique(numbers[verdicts == ALTERNATIVE])]

        agreeing = []
        for reading in readings if len(self._pairings) else ():
            pairings, kept_features = self._joined(alone.pairings[reading], features[reading])
            together = solve(_with_shared_errors(pairings, kept_features))
            if not together.reason and not together.outliers:
                agreeing.append((reading, together, pairings, kept_features))
        if not agreeing:
            moved = (MOVED,) if len(self._pairings) else ()
            kept = readings[0] & (len(readings) == 1)
            self._keep(alone.pairings[kept], features[kept])
            return dataclasses.replace(alone, warnings=alone.warnings + moved)
        reading, together, pairings, kept_features = agreeing[0]
        if len(agreeing) == 1:
            self._keep(pairings, kept_features)
        count = np.count_nonzero(reading)
        return dataclasses.replace(
            together,
            verdicts=_verdicts(alone, reading, together.verdicts[:count]),
            rivals=together.rivals + tuple(other[1].pose for other in agreeing[1:]),
            pairings=Pairings.concatenate([alone.pairings, pairings[count:]]),
            misfit=alone.misfit,
            redundancy=alone.redundancy,
            refusals=alone.refusals,
        )

    def _keep(self, pairings: Pairings, features: Array) -> None:
        rows = np.arange(min(len(pairings), MAX_GATHERED))
        self._pairings, self._features = pairings[rows], features[rows]

    def _joined(self, new: Pairings, features: Array) -> tuple[Pairings, Array]:
        """Return all of `new`, then the earlier pairings that still add something."""
        pairings = Pairings.concatenate([new, self._pairings])
        features = np.vstack([features, self._features])
        scene = np.hstack([features, pairings.scene.points, pairings.scene.directions])
        kept = _ranks(scene) == 0
        kept[kept] = _ranks(features[kept]) < self._max_repeats
        kept[: len(new)] = True
        chosen = pairings[kept]
        return dataclasses.replace(chosen, alternatives=0 * chosen.alternatives), features[kept]


def _groups(rows: Array) -> IntArray:
    return np.unique(np.round(rows, 9) + 0.0, axis=0, return_inverse=True)[1].ravel()


def _ranks(rows: Array) -> IntArray:
    """Return for each row how many equal ones come before it."""
    groups = _groups(rows)
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(rows), dtype=int)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _with_shared_errors(pairings: Pairings, features: Array) -> Pairings:
    """Count a model patch's own error, and its slide, once however often it was seen."""
    groups = _groups(features)
    repeats = np.bincount(groups)[groups]
    covariances = pairings.model.covariances * repeats[:, None, None]
    return dataclasses.replace(
        pairings,
        model=dataclasses.replace(pairings.model, covariances=covariances),
        slide_variances=pairings.slide_variances * repeats,
    )


def _verdicts(alone: PoseEstimate, reading: BoolArray, of_reading: IntArray) -> IntArray:
    verdicts = alone.verdicts.copy()
    rows = np.flatnonzero(verdicts != REFUSED)
    if (verdicts[rows[reading]] == ALTERNATIVE).any():
        verdicts[rows] = ALTERNATIVE
    verdicts[rows[reading]] = of_reading
    return verdicts
