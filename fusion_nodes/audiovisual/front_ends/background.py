"""Weigh frequency bins against a noise floor that is tracked by minimum statistics."""

import numpy as np

from fusion_nodes.geometry.arrays import Array

_SMOOTHING = np.full(5, 0.2, np.float32)
_EMPTY_BAND = 1e-5
"""Below this share of the strongest bin's power lie only leakage and resampling artefacts."""
_ONSET_RATIO = 8.0
"""Steady noise exceeds its own minimum by this factor in about one band in a thousand."""
_NEW_SHARE = 0.03
"""The share of bins that must stand out for the sound to be more than its background."""
_LOUDNESS_MEMORY = 2.0
"""Seconds: the time constant with which the remembered peak power decays."""


class Background:
    """The least power in each frequency bin over the last `memory` seconds.

    After `weigh`, `steady` says that the window held nothing but the background, and
    `is_pause` that something much louder was heard shortly before it. `clear` (bins,) is a
    stricter weight, for the bins that hold little but a sound's onset.
    """

    def __init__(self, bins: int, memory: float, hop: float) -> None:
        self.steady = True
        self.is_pause = False
        self._history = np.empty((min(max(round(memory / hop), 2), 200), bins), np.float32)
        self._fade = float(np.exp(-hop / _LOUDNESS_MEMORY))
        self._windows = 0
        self._previous = np.zeros(bins, np.float32)
        self._loudest = 0.0
        self.clear: Array = np.zeros(bins, np.float32)

    def weigh(self, power: Array, has_direction: bool) -> Array:
        """Take a window's power (bins,), and return each bin's weight, from 0 to 1.

        A background that `has_direction` would add a peak of its own, so is cut out entirely;
        otherwise even the bins that it dominates tell a little.
        """
        smooth = np.correlate(power, _SMOOTHING, "same")
        explained = self._update_floor(smooth) / smooth
        strongest = float(smooth[smooth.argmax()])
        occupied = smooth > _EMPTY_BAND * strongest
        new = np.count_nonzero(occupied & (explained < 1 / _ONSET_RATIO))
        self.steady = bool(new <= _NEW_SHARE * np.count_nonzero(occupied))
        self._loudest = max(self._loudest * self._fade, strongest)
        self.is_pause = self.steady and strongest < 0.1 * self._loudest
        previous, self._previous = self._previous, power
        if self.steady:
            self.clear = occupied.astype(np.float32)
            return self.clear
        # Where power rises, the direct sound has arrived and its echoes have not yet.
        rising = occupied * power / (power + previous)
        above = np.maximum(1 - 5 * explained, 0)
        self.clear = occupied * above * np.maximum(1 - previous / power, 0)
        return rising * (above if has_direction else np.maximum(1 - 2 * explained, 0.3))

    def _update_floor(self, smooth: Array) -> Array:
        history, row = self._history, self._windows % len(self._history)
        if self._windows:
            history[row] = 0.5 * (history[row - 1] + smooth)
        else:
            # One window scatters too much to be a floor, so the floor comes down from above it.
            history[:] = 3 * smooth
        self._windows += 1
        return np.minimum.reduce(history)
