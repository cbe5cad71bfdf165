"""The arithmetic of GCC-PHAT: spectra, correlations within each pair's limits, and their peaks."""

import math

import numpy as np
import scipy.fft

from fusion_nodes.audiovisual.microphone_pairs import MicrophonePairs
from fusion_nodes.geometry.arrays import Array, IntArray

TINY = 1e-30
_TAPER = 0.125
"""The share of the window that fades, at each end."""
_BIN_OVERLAP = 1.15
"""Bins per independent bin under that taper."""
_OVERSAMPLING = 5
"""Lags per period of the highest frequency: enough for a parabola to fit within 0.3 µs."""
_NEIGHBOURS = np.arange(3)[:, None]


class Correlator:
    """Correlates `pairs` over the bins `band` of windows of `length` samples and `window` seconds.

    Lags are indices into a grid that all pairs share; `allowed` (pairs, lags) marks those that
    the pair's spacing permits, give or take `slack` seconds.
    """

    def __init__(
        self, pairs: MicrophonePairs, length: int, window: float, band: slice, slack: float
    ) -> None:
        self._pairs, self._band = pairs, band
        place = (np.arange(length) + 0.5) / length
        edge = np.minimum(np.minimum(place, 1 - place) / _TAPER, 1)
        self._taper = (np.sin(edge * math.pi / 2) ** 2).astype(np.float32)
        self._averager = np.full(length, 1 / length, np.float32)
        self.full_scale = len(pairs.channels) * length * float(self._taper @ self._taper) / 2
        """The spectra's summed power when every channel has unit power."""

        frequencies = math.tau * np.arange(band.start, band.stop) / window
        self._squared_frequencies = (frequencies**2).astype(np.float32)
        self._size = scipy.fft.next_fast_len(_OVERSAMPLING * band.stop, real=True)
        self._step = window / self._size
        limits = pairs.limits + slack + self._step
        self._reach = min(math.ceil(limits.max() / self._step), self._size // 2 - 2)
        self.allowed = (
            np.abs(np.arange(-self._reach, self._reach + 1)) * self._step <= limits[:, None]
        )
        self.chance_peaks = 2 + limits * math.sqrt(self._squared_frequencies.mean()) / math.pi
        """How many peaks noise alone makes among each pair's lags, by Rice's formula."""
        # Delaying the correlation puts the lags of interest side by side at its start.
        shift = np.exp(-1j * frequencies * (self._reach + 1) * self._step)
        self._shift = (shift * self._size / 2).astype(np.complex64)
        self._cross = np.zeros((len(limits), self._size // 2 + 1), np.complex64)

    def spectra(self, samples: Array) -> Array:
        """Return the band's spectra (microphones, bins) of a window (length, channels)."""
        signals = samples.T[self._pairs.channels].astype(np.float32, copy=False)
        # A converter's offset would leak into the band with the same phase on every channel.
        signals -= (signals @ self._averager)[:, None]
        signals *= self._taper
        return scipy.fft.rfft(signals)[:, self._band]

    def correlate(self, phases: Array, weights: Array) -> Array:
        """Return correlations (pairs, lags + 2), with a spare lag at either end.

        `phases` are spectra of unit magnitude, and `weights` (bins,) sum to 1.
        """
        first = (phases * (weights * self._shift))[self._pairs.first]
        np.multiply(first, phases.conj()[self._pairs.second], out=self._cross[:, self._band])
        return scipy.fft.irfft(self._cross, self._size)[:, : 2 * self._reach + 3]

    def noise(self, weights: Array) -> tuple[float, float]:
        """Return the variances that unrelated signals give a correlation, and its slope."""
        squares = weights * weights
        total, slope = float(weights @ weights), float(squares @ self._squared_frequencies)
        return _BIN_OVERLAP * total / 2, _BIN_OVERLAP * slope / 2

    def refine(
        self, correlation: Array, rows: IntArray, lags: IntArray
    ) -> tuple[Array, Array, Array]:
        """Fit a parabola to each peak; return its delay in seconds, height and curvature."""
        left, centre, right = correlation[rows, lags + _NEIGHBOURS].astype(float)
        bend, slope = 2 * centre - left - right, 0.5 * (right - left)
        offsets = slope / bend
        heights = np.minimum(centre + 0.5 * slope * offsets, 1.0)
        return (lags + offsets - self._reach) * self._step, heights, bend / self._step**2
