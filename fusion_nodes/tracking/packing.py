"""Choose among overlapping groups of measurements, so that none is used twice."""

import heapq

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray


def pack(
    members: IntArray, gains: Array, scores: Array, owners: IntArray, least: float, fewest: int
) -> tuple[list[int], IntArray]:
    """Take groups greedily by score. Return their indices, and the members that they kept.

    `members` (k, s) are indices of measurements, or -1. A group that loses one to a better group
    loses its share `gains` (k, s) of the score, and needs `fewest` members and a score of `least`.
    Each of `owners` (k,) that is not -1, such as a track, gets one group at most.
    """
    queue = [(-score, row) for row, score in enumerate(scores.tolist()) if score > least]
    heapq.heapify(queue)
    left, taken, served, chosen = members.tolist(), set[int](), set[int](), []
    while queue:
        loss, row = heapq.heappop(queue)
        if owners[row] in served:
            continue
        if lost := [slot for slot, member in enumerate(left[row]) if member in taken]:
            left[row] = [-1 if member in taken else member for member in left[row]]
            if sum(member >= 0 for member in left[row]) >= fewest:
                loss += float(gains[row, lost].sum())
                if -loss > least:
                    heapq.heappush(queue, (loss, row))
            continue
        chosen.append(row)
        taken.update(member for member in left[row] if member >= 0)
        served.update([int(owners[row])] if owners[row] >= 0 else [])
    return chosen, np.array([left[row] for row in chosen], int).reshape(-1, members.shape[1])
