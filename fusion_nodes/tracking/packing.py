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
    left, shares, keys = members.tolist(), gains.tolist(), owners.tolist()
    taken, served, chosen = set[int](), set[int](), []
    while queue:
        loss, row = heapq.heappop(queue)
        if keys[row] in served:
            continue
        if taken.isdisjoint(own := left[row]):
            chosen.append(row)
            taken |= set(own) - {-1}
            served |= {keys[row]} - {-1}
            continue
        left[row] = [-1 if member in taken else member for member in own]
        if len(own) - left[row].count(-1) >= fewest:
            loss += sum(shares[row][slot] for slot, member in enumerate(own) if member in taken)
            if -loss > least:
                heapq.heappush(queue, (loss, row))
    return chosen, np.array([left[row] for row in chosen], int).reshape(-1, members.shape[1])
