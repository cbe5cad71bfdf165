"""Sparse gating and optimal assignment, at a cost about linear in the number of tracks."""

import heapq
import importlib

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking.masks import every, rows_where

_DENSE_PAIRS = 16_000
_NEIGHBOURS = 6
_FEW_PAIRS, _LARGEST_BATCH = 200, 400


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
        return np.divmod(rows_where(near.ravel()), max(len(second), 1))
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
    """Return the indices of the pairs in a maximum-weight bipartite matching.

    Gains are positive. The choice is optimal unless over 800 tracks all contend with each other.
    """
    if not len(rows):
        return np.zeros(0, dtype=int)
    alone = (np.bincount(rows)[rows] == 1) & (np.bincount(columns)[columns] == 1)
    if every(alone):
        return np.arange(len(rows))
    chosen, contested = [rows_where(alone)], rows_where(~alone)
    if len(contested) <= _FEW_PAIRS:
        found = _assign_few(*(values[contested].tolist() for values in (rows, columns, gains)))
        chosen.append(contested[found])
    else:
        for batch in _batches(rows[contested], columns[contested]):
            pairs = contested[batch]
            chosen.append(pairs[_assign(rows[pairs], columns[pairs], gains[pairs])])
    return np.concatenate(chosen)


def assign_within(distances: Array, cutoff: float) -> tuple[IntArray, IntArray]:
    """Return the rows and columns that GOSPA (p = 2, α = 2) pairs: all closer than `cutoff`.

    It is optimal at any size, as a score must be.
    """
    rows, columns = _assign_dense(np.minimum(distances, cutoff) ** 2)
    close = distances[rows, columns] < cutoff
    return rows[close], columns[close]


def _assign_dense(costs: Array) -> tuple[IntArray, IntArray]:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(costs)


def _assign_few(rows: list[int], columns: list[int], gains: list[float]) -> list[int]:
    """Match by shortest augmenting paths. Importing SciPy's solver would take a replay of
    ordinary traffic a third of its time, and for a few pairs this is as fast."""
    options: dict[int, list[tuple[int, float, int]]] = {}
    for pair, (row, column, gain) in enumerate(zip(rows, columns, gains, strict=True)):
        # Each row has a column of its own that gains nothing, and stands for staying alone.
        options.setdefault(row, [(-1 - row, 0.0, -1)]).append((column, gain, pair))
    price: dict[int, float] = {}
    holder: dict[int, tuple[int, float, int]] = {}
    held: dict[int, int] = {}
    for newcomer in options:
        row, loss, queue = newcomer, 0.0, list[tuple[float, int, int, float, int]]()
        reached: dict[int, tuple[float, tuple[int, float, int]]] = {}
        while True:
            for column, gain, pair in options[row]:
                heapq.heappush(
                    queue, (loss + price.get(column, 0.0) - gain, column, row, gain, pair)
                )
            while (nearest := heapq.heappop(queue))[1] in reached:
                pass
            distance, column = nearest[:2]
            reached[column] = distance, nearest[2:]
            if column not in holder:
                break
            row, gain, _ = holder[column]
            loss = distance + gain - price[column]
        for other, (nearer, _) in reached.items():
            price[other] = price.get(other, 0.0) + distance - nearer
        while column in reached:
            holder[column] = entry = reached.pop(column)[1]
            column, held[entry[0]] = held.get(entry[0], column), column
    return [pair for _, _, pair in holder.values() if pair >= 0]


def _batches(rows: IntArray, columns: IntArray) -> list[IntArray]:
    """Split pairs into batches of whole connected components."""
    if len(rows) <= _LARGEST_BATCH:
        return [np.arange(len(rows))]
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    height = rows.max() + 1
    size = height + columns.max() + 1
    links = coo_matrix((np.ones(len(rows)), (rows, height + columns)), shape=(size, size))
    part = connected_components(links, directed=False)[1][rows]
    order = np.argsort(part, kind="stable")
    batch = np.searchsorted(part[order], part[order]) // (_LARGEST_BATCH // 2)
    return np.split(order, rows_where(np.diff(batch)) + 1)


def _assign(rows: IntArray, columns: IntArray, gains: Array) -> IntArray:
    rows, columns = _renumbered(rows), _renumbered(columns)
    shape = (rows.max() + 1, columns.max() + 1)
    if shape[0] * shape[1] > 4 * _LARGEST_BATCH**2:
        return _greedy(rows, columns, gains)
    table, index = np.zeros(shape), np.full(shape, -1)
    table[rows, columns], index[rows, columns] = gains, np.arange(len(rows))
    chosen = index[_assign_dense(-table)]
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
