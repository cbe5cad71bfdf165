"""Tell apart the sounds that reach a compact array at once.

Speech is sparse in time and frequency, so each bin of a window belongs mostly to one talker, or to
the room's echoes. The bins' phases are taken as a mixture of plane waves and a diffuse field. Waves
are added one by one, for as long as each makes the window much likelier.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.directions import sphere_points

MAX_WIDTH = 0.15
"""Metres. A wider array shows each talker as a correlation peak of its own."""

_PHASE_VARIANCE = 0.15
"""rad², at each microphone, in a bin that one wave dominates."""
_SHARE = 0.2
"""The prior share of the clear bins that one wave dominates."""
_NOISE_FIT = 0.005
"""About how well a bin of unrelated noise fits any wave."""
_EVIDENCE, _EVIDENCE_AGAIN = 5.0, 2.0
"""The log likelihood ratios that a wave needs: from a new direction, and from a recent one."""
_SHRINKAGE = 0.5
"""Echoes draw delays towards zero: by this share of what they take from the bins' coherence."""
_MEMORY = 0.5
"""Seconds for which a direction stays recent."""
_GRID_PHASE, _RESOLUTION = 0.4, 1.8
"""Radians of phase at the highest frequency: between trial waves, and between distinct ones."""
_MOST_DIRECTIONS, _MOST_BINS, _MOST_WAVES = 1200, 160, 4


class Wave(NamedTuple):
    leads: Array
    """Seconds (microphones,) by which it reaches each microphone before the array's centre."""
    shares: Array
    """The probability (bins,) that each bin is this wave's."""


class Separator:
    """For microphones at `offsets` (n, 3) from their centre, in seconds of sound's travel.

    `frequencies` (bins,) are in rad/s, and windows come every `hop` seconds.
    """

    def __init__(self, offsets: Array, frequencies: Array, hop: float) -> None:
        self._frequencies, self._carry = frequencies, math.exp(-hop / _MEMORY)
        leads = sphere_points(5 * _MOST_DIRECTIONS) @ offsets.T
        axes = np.linalg.svd(offsets, full_matrices=False)[0]
        phases = leads @ axes * np.linalg.norm(axes, axis=1).max() * frequencies[-1]
        # Directions that the array cannot tell apart, such as mirror images, are tried once.
        step = _GRID_PHASE
        while len(kept := _one_in_each_cell(phases, step)) > _MOST_DIRECTIONS:
            step *= 1.2
        self._leads, self._phases = leads[kept], phases[kept]
        turns = (frequencies[:, None, None] * self._leads.T).astype(np.float32)
        self._steering = np.cos(turns) - 1j * np.sin(turns)
        self.reset()

    def reset(self) -> None:
        self._recent = np.zeros(len(self._leads))

    def pass_time(self) -> None:
        self._recent *= self._carry

    def waves(self, phasors: Array, weights: Array, live: BoolArray) -> Iterator[Wave]:
        """Yield the waves in one window, the clearest first.

        `phasors` (microphones, bins) have unit length where the microphone is `live`, else none.
        `weights` (bins,), from 0 to 1, say how likely each bin is to hold direct sound.
        """
        used, count = np.flatnonzero(weights > 0.05), int(live.sum())
        if len(used) > _MOST_BINS:
            # Equal weights, as of a steady sound, are thinned evenly over the band.
            order = weights[used] + 1e-3 * (used * 0.618 % 1)
            used = used[np.argpartition(-order, _MOST_BINS)[:_MOST_BINS]]
        beams = np.abs((phasors.T[used, None] @ self._steering[used])[:, 0]) / np.float32(count)
        fits = np.exp(np.float32(min(count, 4) / _PHASE_VARIANCE) * (beams - 1))
        ratios = fits / (fits.mean(axis=1, keepdims=True) + np.float32(_NOISE_FIT))
        left = weights[used].astype(np.float32)
        needed = _EVIDENCE - (_EVIDENCE - _EVIDENCE_AGAIN) * self._recent
        for _ in range(_MOST_WAVES):
            gains = np.log(1 + (_SHARE * left)[:, None] * (ratios - 1)).sum(axis=0) - needed
            if gains[best := int(gains.argmax())] < 0:
                return
            shares = np.zeros(len(weights))
            shares[used] = left * ratios[:, best] / (1 + ratios[:, best])
            apart = np.linalg.norm(self._phases - self._phases[best], axis=1)
            self._recent[apart < _RESOLUTION / 2] = 1.0
            needed[apart < _RESOLUTION] = np.inf
            left = left * (fits[:, best] < _NOISE_FIT)
            yield Wave(self._leads[best], shares)

    def delays(
        self, wave: Wave, phasors: Array, first: IntArray, second: IntArray
    ) -> tuple[Array, Array, Array]:
        """Fit each pair's phases over a wave's bins; return delays, their variances and heights."""
        guesses, weights = wave.leads[second] - wave.leads[first], wave.shares
        cross = phasors[first] * phasors[second].conj()
        errors = np.angle(cross * np.exp(1j * np.outer(guesses, self._frequencies)))
        levers = weights * self._frequencies
        stiffness = levers @ self._frequencies
        slopes = errors @ levers / stiffness
        errors -= np.outer(slopes, self._frequencies)
        variances = errors**2 @ levers**2 / stiffness**2
        heights = np.clip(np.cos(errors) @ weights / weights.sum(), 0.01, 1)
        return (guesses - slopes) / (1 - _SHRINKAGE * (1 - heights.mean())), variances, heights


def _one_in_each_cell(points: Array, step: float) -> IntArray:
    return np.unique(np.round(points / step).astype(int), axis=0, return_index=True)[1]
