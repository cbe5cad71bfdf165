"""How well estimates keep their ids: IDF1 (Ristani et al. 2016) and HOTA (Luiten et al. 2021)."""

import array
import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking.assignment import assign_within

_THRESHOLDS = np.arange(1, 20) / 20 - np.finfo(float).eps
"""HOTA is the mean over these least similarities."""


@dataclass(frozen=True)
class IdentityScores:
    """Shares from 0 to 1. HOTA is the geometric mean of its two parts at each threshold."""

    idf1: float
    hota: float
    hota_detection: float
    hota_association: float
    id_switches: int
    """How often a true object's estimate has another id than when it was last matched."""


class _Frame(NamedTuple):
    """One time's pairs of an estimate and a true object that lie within the cutoff."""

    rows: IntArray
    columns: IntArray
    links: IntArray
    """The number of each pair's (estimate's id, true id)."""
    similarities: Array


class IdentityScorer:
    """Takes frames one by one, and keeps only their near pairs.

    The similarity of a pair is 1 - distance / `cutoff`, as `trackeval` has it for points.
    """

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self._rows: Counter[Hashable] = Counter()
        self._true_rows: Counter[Hashable] = Counter()
        self._links: dict[tuple[Hashable, Hashable], int] = {}
        self._pairs, self._ends = array.array("d"), array.array("q", [0])
        """All frames' four columns, row by row, and where each frame ends."""
        self._last_ids: dict[Hashable, Hashable] = {}
        self._switches = 0

    def add(
        self, ids: Sequence[Hashable], true_ids: Sequence[Hashable], distances: Array
    ) -> tuple[IntArray, IntArray]:
        """Take one time's ids, and the distances (estimates, true objects) between them.

        Return the rows and columns that are matched within the cutoff, at the least distance.
        """
        self._rows.update(ids)
        self._true_rows.update(true_ids)
        rows, columns = np.nonzero(distances < self._cutoff)
        if len(rows):
            pairs = (
                (ids[i], true_ids[j]) for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
            )
            links = [self._links.setdefault(pair, len(self._links)) for pair in pairs]
            similarities = 1 - distances[rows, columns] / self._cutoff
            self._pairs.frombytes(np.column_stack([rows, columns, links, similarities]).tobytes())
            self._ends.append(len(self._pairs))
        rows, columns = assign_within(distances, self._cutoff)
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            self._switches += bool(self._last_ids.get(true_ids[j], ids[i]) != ids[i])
            self._last_ids[true_ids[j]] = ids[i]
        return rows, columns

    def _frames(self) -> Iterator[_Frame]:
        for start, end in itertools.pairwise(self._ends):
            *indices, similarities = np.reshape(self._pairs[start:end], (-1, 4)).T
            rows, columns, links = np.array(indices, dtype=int)
            yield _Frame(rows, columns, links, similarities)

    def scores(self) -> IdentityScores:
        if not self._pairs:
            return IdentityScores(0.0, 0.0, 0.0, 0.0, self._switches)
        total = sum(self._rows.values()) + sum(self._true_rows.values())
        lives = np.array([self._rows[a] + self._true_rows[b] for a, b in self._links])
        near, overlap = np.zeros((2, len(lives)))
        for rows, columns, links, similarity in self._frames():
            rivals = np.bincount(rows, similarity)[rows] + np.bincount(columns, similarity)[columns]
            np.add.at(near, links, 1)
            np.add.at(overlap, links, similarity / (rivals - similarity))
        alignment = overlap / (lives - overlap)

        hits = np.zeros((len(lives), len(_THRESHOLDS)))
        for rows, columns, links, similarity in self._frames():
            best = _best_pairs(rows, columns, alignment[links] * similarity)
            np.add.at(hits, links[best], similarity[best, None] >= _THRESHOLDS)
        found = hits.sum(axis=0)
        detection = found / (total - found)
        association = (hits**2 / (lives[:, None] - hits)).sum(axis=0) / np.maximum(found, 1)

        numbers = [
            {name: n for n, name in enumerate(side)} for side in (self._rows, self._true_rows)
        ]
        rows, columns = np.array([(numbers[0][a], numbers[1][b]) for a, b in self._links]).T
        return IdentityScores(
            idf1=float(2 * near[_best_pairs(rows, columns, near)].sum() / total),
            hota=float(np.sqrt(detection * association).mean()),
            hota_detection=float(detection.mean()),
            hota_association=float(association.mean()),
            id_switches=self._switches,
        )


def _best_pairs(rows: IntArray, columns: IntArray, gains: Array) -> IntArray:
    """Return which pairs share no row or column and gain most: exactly, however many there are."""
    if np.bincount(rows).max() == np.bincount(columns).max() == 1:
        return np.arange(len(rows))
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    # Each row has a column of its own, which gains nothing. No weight may be zero.
    alone, width = np.arange(rows.max() + 1), columns.max() + 1
    places = np.r_[rows, alone].astype(np.int32), np.r_[columns, width + alone].astype(np.int32)
    costs = coo_matrix((1 + gains.max() - np.r_[gains, 0 * alone], places))
    return np.flatnonzero(min_weight_full_bipartite_matching(costs.tocsr())[1][rows] == columns)
