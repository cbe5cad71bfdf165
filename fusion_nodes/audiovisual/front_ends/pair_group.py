"""The pairs of one array: the delays of each sound, and what no talker can have made."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.front_ends.microphone_pairs import MicrophonePairs
from fusion_nodes.audiovisual.front_ends.separation import MAX_WIDTH, Separator
from fusion_nodes.geometry.arrays import Array, BoolArray

_ECHO_ANGLE = 0.05
"""Radians by which early echoes turn one window's sound, where that is less than `echo_error`."""
_IN_PHASE, _EXACTLY_IN_PHASE = 8e-6, 3e-6
"""Seconds."""


class Sound(NamedTuple):
    """Delays, with their variances and heights, of the pairs at `rows`."""

    rows: list[int]
    delays: list[float]
    variances: list[float]
    heights: list[float]


class PairGroup:
    """The pairs at `rows`, which join the same arrays. `separator` is None unless it is compact."""

    def __init__(
        self, pairs: MicrophonePairs, rows: list[int], speed: float, frequencies: Array, hop: float
    ) -> None:
        self._rows, self._limits = np.array(rows), pairs.limits[rows]
        ends = np.array([pairs.first[rows], pairs.second[rows]])
        self._microphones = np.unique(ends)
        self._first, self._second = np.searchsorted(self._microphones, ends)
        offsets = pairs.positions[self._microphones] - pairs.positions[self._microphones].mean(0)
        self.separator = None
        if len(rows) > 2 and self._limits.max() * speed <= MAX_WIDTH:
            self.separator = Separator(offsets / speed, frequencies, hop)
        spreads, axes = np.linalg.eigh(offsets.T @ offsets)
        sideways = np.abs(axes[2, spreads < 1e-3 * spreads[2]]) < 0.9
        self._has_broadside = bool(sideways.any())
        """Whether a talker could be equally far from all microphones, other than overhead."""

    def sounds(
        self, phasors: Array, weights: Array, own: BoolArray | None, errors: tuple[float, float]
    ) -> Iterator[Sound]:
        """Yield each sound, but for those that lie mostly in the bins of the robot's `own`.

        `errors` are the parameters `echo_error` and `delay_floor`.
        """
        assert self.separator is not None
        phasors = phasors[self._microphones]
        live = np.abs(phasors).max(axis=1) > 0.5
        both = live[self._first] & live[self._second]
        if both.sum() < 3:
            return
        limits = self._limits[both]
        floor = np.minimum(errors[0], _ECHO_ANGLE * limits) ** 2 + errors[1] ** 2
        for wave in self.separator.waves(phasors, weights, live):
            if own is None or wave.shares @ own < 0.5 * wave.shares.sum():
                ends = self._first[both], self._second[both]
                delays, variances, heights = self.separator.delays(wave, phasors, *ends)
                values = np.clip(delays, -limits, limits), variances + floor, heights
                yield Sound(self._rows[both].tolist(), *(each.tolist() for each in values))

    def is_electrical(self, sound: Sound, steady: bool) -> bool:
        """Say whether a sound is interference, which reaches all channels at the same instant."""
        best = dict(zip(reversed(sound.rows), reversed(sound.delays), strict=True))
        limit = _EXACTLY_IN_PHASE if self._has_broadside and not steady else _IN_PHASE
        return len(best) > 2 and max(map(abs, best.values())) < limit
