"""The arithmetic of GCC-PHAT: spectra, correlations within each pair's limits, and their peaks.

At these sizes the number of NumPy calls sets the time. So the work goes through flat arrays and
buffers that are made once, and the few peaks that come out are handled as plain floats.
"""

import math

import numpy as np
import scipy.fft

from fusion_nodes.audiovisual.front_ends.microphone_pairs import MicrophonePairs
from fusion_nodes.geometry.arrays import Array

_TINY = 1e-30
_TAPER = 0.125
"""The share of the window that fades, at each end."""
_BIN_OVERLAP = 1.15
"""Bins per independent bin under that taper."""
_SMALL_PRODUCT = 300_000
_OVERSAMPLING = 4
"""Lags per period of the highest frequency: enough for a parabola to fit within 0.5 µs."""


class Correlator:
    """Correlates `pairs` over the bins `band` of windows of `length` samples and `window` seconds.

    A correlation is flat: a row of lags for each pair, of `shape`, one after the other. A *place*
    is an index into it. Peaks may lie up to `slack` seconds beyond what the spacing permits.
    """

    def __init__(
        self, pairs: MicrophonePairs, length: int, window: float, band: slice, slack: float
    ) -> None:
        self._pairs, self._band = pairs, band
        microphones, count = len(pairs.channels), len(pairs.names)
        place = (np.arange(length) + 0.5) / length
        edge = np.minimum(np.minimum(place, 1 - place) / _TAPER, 1)
        taper = np.sin(edge * math.pi / 2) ** 2
        self._taper = np.repeat(taper[:, None], microphones, axis=1).astype(np.float32)
        leak = scipy.fft.rfft(taper)
        self._leak = (leak[band] / leak[0]).astype(np.complex64)
        self._in_order = bool((pairs.channels == np.arange(microphones)).all())
        self.full_scale = microphones * length * float(taper @ taper) / 2
        """The spectra's summed power when every channel has unit power."""

        self.frequencies = frequencies = math.tau * np.arange(band.start, band.stop) / window
        """The band's, in rad/s."""
        self._size = 64 * scipy.fft.next_fast_len(-(-_OVERSAMPLING * band.stop // 64), real=True)
        self._step = window / self._size
        moments = [np.ones_like(frequencies), frequencies**2 * self._step**4]
        self._moments = (_BIN_OVERLAP / 2 * np.array(moments)).astype(np.float32)
        limits = pairs.limits + slack + self._step
        reach = min(math.ceil(limits.max() / self._step) + 1, self._size // 2 - 1)
        lags = np.arange(-reach, reach + 1) * self._step
        self.shape = count, len(lags)
        self._reach = reach
        allowed = np.abs(lags) <= limits[:, None]
        allowed[:, [0, -1]] = False
        self._barrier = np.where(allowed, 0, np.inf).astype(np.float32).ravel()
        self._neighbours, self._nothing = np.zeros((2, len(self._barrier)), np.float32)
        self.chance_peaks = 2 + limits * math.sqrt((frequencies**2).mean()) / math.pi
        """How many peaks noise alone makes among each pair's lags, by Rice's formula."""
        # For few lags a matrix is quicker than a transform that gives them all.
        self._waves = None
        if count * len(lags) * len(frequencies) < _SMALL_PRODUCT:
            waves = np.exp(-1j * np.outer(lags, frequencies)).astype(np.complex64)
            self._waves = waves.view(np.float32).T.copy()
        self._wanted = np.arange(-reach, reach + 1)

    def spectra(self, samples: Array) -> Array:
        """Return the band's spectra (microphones, bins) of a window (length, channels)."""
        if not self._in_order or samples.shape != self._taper.shape:
            samples = samples.take(self._pairs.channels, axis=1)
        spectra = scipy.fft.rfft((samples.astype(np.float32, copy=False) * self._taper).T)
        # A converter's offset would leak into the band with the same phase on every channel.
        return spectra[:, self._band] - spectra[:, :1] * self._leak

    def power(self, samples: Array) -> Array:
        """Return the band's power (bins,) in any channels, on the scale of `full_scale`."""
        spectra = scipy.fft.rfft((samples - samples.mean(axis=0)).T * self._taper[:, 0])
        return np.square(np.abs(spectra[:, self._band])).mean(axis=0) * len(self._pairs.channels)

    def correlate(self, phasors: Array, weights: Array, total: float) -> Array:
        """Return the correlation of unit phasors, at most 1; `weights` sum to `total`."""
        spectra = phasors * np.sqrt(weights / total).astype(np.complex64)
        cross = spectra.take(self._pairs.first, 0) * spectra.conj().take(self._pairs.second, 0)
        if self._waves is not None:
            return cross.view(np.float32).dot(self._waves).ravel()
        padded = np.zeros((len(cross), self._size // 2 + 1), np.complex64)
        padded[:, self._band] = cross * (self._size / 2)
        return scipy.fft.irfft(padded, self._size).take(self._wanted, axis=1).ravel()

    def noise(self, weights: Array, total: float) -> tuple[float, float]:
        """Return the deviation that unrelated signals give a height, and `refine`'s blur."""
        variance, blur = self._moments.dot(weights * weights).tolist()
        return math.sqrt(variance) / total, blur / total**2

    def best_peaks(self, correlation: Array, scores: Array, ratio: float) -> list[list[int]]:
        """Return each pair's peaks whose score is within `ratio` of its best, the best first."""
        np.maximum(correlation[:-2], correlation[2:], out=self._neighbours[1:-1])
        is_peak = correlation > np.maximum(self._neighbours, self._barrier)
        ranks = np.where(is_peak, scores, self._nothing).reshape(self.shape)
        needed = np.maximum.reduce(ranks, 1, keepdims=True, initial=_TINY) * ratio
        places = (ranks >= needed).ravel().nonzero()[0].tolist()
        places.sort(key=scores.item, reverse=True)
        count, width = self.shape
        peaks: list[list[int]] = [[] for _ in range(count)]
        for place in places:
            peaks[place // width].append(place)
        return peaks

    def refine(self, correlation: Array, place: int, blur: float) -> tuple[float, float, float]:
        """Fit a parabola to a peak; return its delay in seconds, its height, and a variance.

        That is the delay's if all else is noise: the slope's, over the squared curvature.
        """
        left, centre, right = correlation[place - 1 : place + 2].tolist()
        slope, bend = (right - left) / 2, 2 * centre - left - right
        offset = slope / bend
        delay = (place % self.shape[1] - self._reach + offset) * self._step
        return delay, min(centre + slope * offset / 2, 1.0), blur / (bend * bend)
