"""Sparse gating and optimal assignment, at a cost about linear in the number of tracks."""

import importlib

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray

_DENSE_PAIRS = 16_000
_NEIGHBOURS = 6
_LARGEST_TANGLE = 400


def prepare() -> None:
    """Import now what would otherwise stall the first crowded step for half a second."""
    for module in ("scipy.optimize", "scipy.sparse.csgraph", "scipy.spatial"):
        importlib.import_module(module)


def near_pairs(
    first: Array, second: Array, reach_first: Array, reach_second: Array
) -> tuple[IntArray, IntArray]:
    """Return pairs of places (x + iy) whose squared distance is within their summed `reach`.

    In long lists, each place of `second` is paired only with its few nearest of `first`, so that
    vague tracks cannot make the cost quadratic.
    """
    if len(first) * len(second) <= _DENSE_PAIRS or len(first) <= _NEIGHBOURS:
        offset = first[:, None] - second
        near = offset.real**2 + offset.imag**2 <= reach_first[:, None] + reach_second
        return np.divmod(np.flatnonzero(near), max(len(second), 1))
    from scipy.spatial import cKDTree

    tree = cKDTree(_as_points(first), balanced_tree=False, compact_nodes=False)
    bound = np.sqrt(reach_first.max() + reach_second.max())
    distances, nearest = tree.query(_as_points(second), _NEIGHBOURS, distance_upper_bound=bound)
    limits = reach_first.take(nearest, mode="clip") + reach_second[:, None]
    columns, ranks = np.nonzero(distances**2 <= limits)
    return nearest[columns, ranks], columns


def _as_points(places: Array) -> Array:
    return np.ascontiguousarray(places).view(float).reshape(-1, 2)


def best_matching(rows: IntArray, columns: IntArray, gains: Array) -> IntArray:
    """Return the indices of those pairs that share no row or column and gain most in all.

    Gains are positive. The choice is optimal unless over 400 tracks all contend with each other.
    """
    if not len(rows):
        return np.zeros(0, dtype=int)
    alone = (np.bincount(rows)[rows] == 1) & (np.bincount(columns)[columns] == 1)
    chosen, contested = [np.flatnonzero(alone)], np.flatnonzero(~alone)
    if len(contested):
        for tangle in _tangles(rows[contested], columns[contested]):
            pairs = contested[tangle]
            chosen.append(pairs[_assign(rows[pairs], columns[pairs], gains[pairs])])
    return np.concatenate(chosen)


def _tangles(rows: IntArray, columns: IntArray) -> list[IntArray]:
    """Split pairs into batches that share no row or column."""
    if len(rows) <= _LARGEST_TANGLE:
        return [np.arange(len(rows))]
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    height = rows.max() + 1
    size = height + columns.max() + 1
    links = coo_matrix((np.ones(len(rows)), (rows, height + columns)), shape=(size, size))
    part = connected_components(links, directed=False)[1][rows]
    order = np.argsort(part, kind="stable")
    batch = np.searchsorted(part[order], part[order]) // (_LARGEST_TANGLE // 2)
    return np.split(order, np.flatnonzero(np.diff(batch)) + 1)


def _assign(rows: IntArray, columns: IntArray, gains: Array) -> IntArray:
    rows, columns = _renumbered(rows), _renumbered(columns)
    shape = (rows.max() + 1, columns.max() + 1)
    if shape[0] * shape[1] > 4 * _LARGEST_TANGLE**2:
        return _greedy(rows, columns, gains)
    from scipy.optimize import linear_sum_assignment

    table, index = np.zeros(shape), np.full(shape, -1)
    table[rows, columns], index[rows, columns] = gains, np.arange(len(rows))
    chosen = index[linear_sum_assignment(table, maximize=True)]
    return chosen[chosen >= 0]


def _renumbered(indices: IntArray) -> IntArray:
    return (np.cumsum(np.bincount(indices) > 0) - 1)[indices]


def _greedy(rows: IntArray, columns: IntArray, gains: Array) -> IntArray:
    """Take, round after round, the pairs that are the best of both their row and their column."""
    left, chosen = np.argsort(-gains, kind="stable"), []
    while len(left):
        firsts = [np.unique(side[left], return_index=True)[1] for side in (rows, columns)]
        best = left[np.intersect1d(firsts[0], firsts[1])]
        chosen.append(best)
        left = left[~(np.isin(rows[left], rows[best]) | np.isin(columns[left], columns[best]))]
    return np.concatenate(chosen)
