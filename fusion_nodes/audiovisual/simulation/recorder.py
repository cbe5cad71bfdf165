"""A simulated sound card with a clock of its own, whose chunks come late or not at all."""

from collections.abc import Iterator

import numpy as np

from fusion_nodes.streams.stamps import nanoseconds


def chunk_times(
    duration: float,
    chunk: float,
    *,
    drift: float = 1e-4,
    lost: float = 0.002,
    jitter: float = 0.004,
    stalls: float = 0.001,
    seed: int = 0,
) -> Iterator[tuple[int, int, int]]:
    """Yield each chunk that comes: its index, its first sample's true time, and its arrival.

    A chunk is `chunk` seconds long by the card's clock, which runs slow by the share `drift`.
    `lost` and `stalls` are chances per chunk; a stall holds all up for as long as half a second.
    """
    random, arrival, length = np.random.default_rng(seed), 0.0, chunk * (1 + drift)
    for index in range(round(duration / chunk)):
        start, (loss, stall, wait) = 100.0 + index * length, random.random(3).tolist()
        late = 0.001 + random.exponential(jitter) + (0.5 * wait if stall < stalls else 0.0)
        arrival = max(arrival + 1e-5, start + length + late)
        if loss >= lost:
            yield index, nanoseconds(start), nanoseconds(arrival)
