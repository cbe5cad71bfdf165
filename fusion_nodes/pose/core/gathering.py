"""Evidence from several views of an object that stands still."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import HAS_DIRECTION, HAS_POINT, Pairings
from fusion_nodes.pose.core.result import ALTERNATIVE, REFUSED, PoseEstimate
from fusion_nodes.pose.core.uncertainty import with_rivals
from fusion_nodes.streams.stamps import SECOND

MOVED = "the object has moved, so its earlier views were dropped"
MAX_GATHERED = 400

_FEATURE, _TIME = slice(0, 7), 7
"""A row of labels is a model patch's kind, point and direction, then when it was seen."""


class GatheredViews:
    """The right pairings of earlier views, the newest first, in one fixed frame.

    The object may move along a motion that later views leave free, where nothing would show it. So
    a view's weight falls with its age, to zero at `gather_time`.
    """

    def __init__(self, parameters: PoseParameters) -> None:
        self._max_repeats, self._lifetime = parameters.gather_repeats, parameters.gather_time
        self._pairings = Pairings.empty()
        self._labels = np.zeros((0, 8))

    def add(
        self,
        stamp: int,
        given: Pairings,
        alone: PoseEstimate,
        solve: Callable[[Pairings], PoseEstimate],
    ) -> PoseEstimate:
        """Return the estimate from all views, given a new view and what it gives `alone`."""
        now = stamp / SECOND
        fresh = self._weights(self._labels, now) > 1e-3
        self._keep(self._pairings[fresh], self._labels[fresh])
        usable = alone.verdicts != REFUSED
        model = given.model[usable]
        points = np.where(HAS_POINT[model.kinds, None], model.points, 0.0)
        directions = np.where(HAS_DIRECTION[model.kinds, None], model.directions, 0.0)
        labels = np.column_stack([model.kinds, points, directions, np.full(len(model), now)])
        verdicts, numbers = alone.verdicts[usable], alone.pairings.alternatives
        readings = [alone.used[usable]]
        if alone.rivals:
            readings += [numbers == each for each in np.unique(numbers[verdicts == ALTERNATIVE])]

        agreeing = []
        for reading in readings if len(self._pairings) else ():
            pairings, kept_labels = self._joined(alone.pairings[reading], labels[reading])
            aged = pairings.with_noise_scaled(self._weights(kept_labels, now)[:, None] ** -0.5)
            together = solve(_with_model_errors_once(aged, kept_labels[:, _FEATURE]))
            if not together.reason and not together.outliers:
                agreeing.append((reading, together, pairings, kept_labels))
        if not agreeing:
            moved = (MOVED,) if len(self._pairings) else ()
            kept = readings[0] & (len(readings) == 1)
            self._keep(alone.pairings[kept], labels[kept])
            return dataclasses.replace(alone, warnings=alone.warnings + moved)
        reading, together, pairings, kept_labels = agreeing[0]
        if len(agreeing) == 1:
            self._keep(pairings, kept_labels)
        count = np.count_nonzero(reading)
        if others := tuple(other[1].pose for other in agreeing[1:]):
            together = with_rivals(together, others)
        return dataclasses.replace(
            together,
            verdicts=_verdicts(alone, reading, together.verdicts[:count]),
            pairings=Pairings.concatenate([alone.pairings, pairings[count:]]),
            misfit=alone.misfit,
            redundancy=alone.redundancy,
            refusals=alone.refusals,
        )

    def _weights(self, labels: Array, now: float) -> Array:
        return 1 - np.abs(now - labels[:, _TIME]) / self._lifetime

    def _keep(self, pairings: Pairings, labels: Array) -> None:
        rows = np.arange(min(len(pairings), MAX_GATHERED))
        self._pairings, self._labels = pairings[rows], labels[rows]

    def _joined(self, new: Pairings, labels: Array) -> tuple[Pairings, Array]:
        """Return all of `new`, then the earlier pairings that still add something."""
        pairings = Pairings.concatenate([new, self._pairings])
        labels = np.vstack([labels, self._labels])
        features = labels[:, _FEATURE]
        scene = np.hstack([features, pairings.scene.points, pairings.scene.directions])
        kept = _ranks(scene) == 0
        kept[kept] = _ranks(features[kept]) < self._max_repeats
        kept[: len(new)] = True
        chosen = pairings[kept]
        return dataclasses.replace(chosen, alternatives=0 * chosen.alternatives), labels[kept]


def _groups(rows: Array) -> IntArray:
    return np.unique(np.round(rows, 9) + 0.0, axis=0, return_inverse=True)[1].ravel()


def _ranks(rows: Array) -> IntArray:
    """Return for each row how many equal ones come before it."""
    groups = _groups(rows)
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(rows), dtype=int)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _with_model_errors_once(pairings: Pairings, features: Array) -> Pairings:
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
