"""Public ids, which a track gets when it is first confirmed, so that clutter uses none up."""

import numpy as np

from fusion_nodes.geometry.arrays import BoolArray, IntArray

NO_ID = 0


def with_new_ids(ids: IntArray, confirmed: BoolArray, last_id: int) -> tuple[IntArray, int]:
    """Number the confirmed tracks that have `NO_ID`. Return all ids, and the last one given."""
    new = confirmed & (ids == NO_ID)
    count, ids = int(np.count_nonzero(new)), ids.copy()
    ids[new] = np.arange(last_id + 1, last_id + 1 + count)
    return ids, last_id + count


def elder(first: IntArray, second: IntArray) -> IntArray:
    """Return the id that lasts when two tracks prove to be one object."""
    both = (first != NO_ID) & (second != NO_ID)
    return np.where(both, np.minimum(first, second), np.maximum(first, second))
