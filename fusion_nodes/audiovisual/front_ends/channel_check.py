"""Find the channels that are not the microphones that the rig says.

A compact array is small against long waves, so its raw microphones agree at low frequencies,
wherever the sound is. And the delays of a clear sound fit a plane wave only in the right order.
"""

import itertools
import math
from collections import deque

import numpy as np
import scipy.fft

from fusion_nodes.audiovisual.front_ends.separation import MAX_WIDTH
from fusion_nodes.geometry.arrays import Array, IntArray

_WINDOWS, _ENOUGH = 25, 8
"""A verdict is the median of so many telling windows at most, and at least."""
_DEAD = 1e-3
"""A channel with less than this share of the others' power, -30 dB, is dead."""
_ALIKE, _UNLIKE = 0.7, 0.4
"""Correlations at low frequencies."""
_FITS, _MISFITS = 0.03, 0.1
"""Shares of the arrival times' variance that no plane wave explains."""
_LOWEST, _HIGHEST = 120.0, 7000.0
_LAGS, _MOST_ORDERED = 65, 16


class ChannelCheck:
    """Watches one array's `channels` (n,), of `recorded` in all.

    Its microphones are at `offsets` (n, 3) from their centre, in metres. After `check`, `faults`
    has a line for each finding, and `sources` (n,) the channel to use for each microphone, or -1.
    """

    def __init__(
        self, channels: IntArray, offsets: Array, recorded: int, window: float, speed: float
    ) -> None:
        self.channels = self.sources = channels
        self.faults: list[str] = []
        self._offsets, self._recorded = offsets, recorded
        width = float(np.linalg.norm(offsets[:, None] - offsets, axis=2).max())
        self._compact = 0 < width <= MAX_WIDTH and len(channels) > 2
        longest = max(width, 1e-3) / speed
        self._window, self._lags = window, np.linspace(-1.2, 1.2, _LAGS) * longest
        first = math.ceil(_LOWEST * window)
        self._low = slice(first, max(int(window / (math.tau * longest)), first + 4))
        self._waves = np.empty((0, _LAGS))
        self._before: Array | float = np.inf
        self._levels: deque[Array] = deque(maxlen=_WINDOWS)
        self._likeness: deque[Array] = deque(maxlen=_WINDOWS)
        self._arrivals: deque[Array] = deque(maxlen=_WINDOWS)
        self._disordered = np.zeros(len(channels), bool)

    def check(self, samples: Array) -> None:
        """Take a window (length, recorded)."""
        powers = samples.var(axis=0)
        if not (usual := float(np.sort(powers[self.channels])[len(self.channels) // 2])) > 0:
            return
        if self._compact:
            spectra = scipy.fft.rfft(samples.T * np.hanning(len(samples)).astype(np.float32))
            low = spectra[:, self._low]
            low = low / (np.linalg.norm(low, axis=1, keepdims=True) + 1e-20)
            likeness = np.sort((low @ low[self.channels].conj().T).real, axis=1)
            # Each of the rig's channels is most like itself.
            likeness[self.channels, -1] = likeness[self.channels, -2]
            if np.median(likeness[self.channels, -1]) < _ALIKE:
                self._before = np.square(np.abs(spectra[self.channels])).sum(axis=0)
                return
            self._likeness.append(likeness[:, -1])
            if (self.sources >= 0).all() or self._disordered.any():
                self._note_arrivals(
                    spectra[self.channels if self._disordered.any() else self.sources]
                )
        self._levels.append(powers / usual)
        if len(self._levels) >= _ENOUGH:
            self._judge()

    def _judge(self) -> None:
        dead = np.median(self._levels, axis=0) < _DEAD
        unlike = np.median(self._likeness, axis=0) < _UNLIKE if self._compact else dead
        bad = (dead | unlike)[self.channels]
        self.faults = [
            f"channel {channel} is dead, and is left out"
            if dead[channel]
            else f"channel {channel} is no raw microphone (processed, late or inverted), and is "
            "left out"
            for channel in self.channels[bad].tolist()
        ]
        self.sources = np.where(bad, -1, self.channels)
        for shifted in (
            (self.channels + 1, self.channels - 1) if self._compact and bad.any() else ()
        ):
            exists = shifted.min() >= 0 and shifted.max() < self._recorded
            if exists and not (dead | unlike)[shifted].any():
                self.sources = shifted
                self.faults.append(
                    f"the microphones are on channels {_listed(shifted)}, which are used in place "
                    f"of {_listed(self.channels)}; correct the rig"
                )
                return
        if not bad.any() and self._disordered.any():
            self.sources = np.where(self._disordered, -1, self.channels)
            self.faults.append(
                f"channels {_listed(self.channels[self._disordered])} are left out: some are out "
                "of order, for their delays fit no direction; correct their channel or position"
            )

    def _note_arrivals(self, spectra: Array) -> None:
        """Keep the arrival times of a sound that has just begun, if all pairs agree on them."""
        power = np.square(np.abs(spectra)).sum(axis=0)
        rising, self._before = power > 4 * self._before, power
        rising[: self._low.stop] = rising[int(_HIGHEST * self._window) :] = False
        if not 3 < len(spectra) <= _MOST_ORDERED or rising.sum() < 2 * _ENOUGH:
            return
        if len(self._waves) != len(power):
            self._waves = np.exp(
                1j * math.tau / self._window * np.outer(range(len(power)), self._lags)
            )
        phasors = spectra[:, rising] / (np.abs(spectra[:, rising]) + 1e-20)
        heights = ((phasors[:, None] * phasors.conj()) @ self._waves[rising]).real
        delays = self._lags[heights.argmax(axis=2)]
        times = delays.mean(axis=1)
        unclosed = np.square(delays - (times[:, None] - times)).sum()
        if unclosed < _FITS * np.square(delays).sum() and times.std() > 0.1 * self._lags[-1]:
            self._arrivals.append(times / np.linalg.norm(times))
            if len(self._arrivals) >= _ENOUGH:
                self._disordered = self._suspects(np.array(self._arrivals))

    def _suspects(self, arrivals: Array) -> Array:
        """Return the microphones whose swap would mend a misfit; all, if no swap would."""
        count = len(self.channels)
        unexplained = np.eye(count) - self._offsets @ np.linalg.pinv(self._offsets, 0.02)

        def misfit(a: int, b: int) -> float:
            order = np.arange(count)
            order[[a, b]] = b, a
            return float(np.median(np.square(arrivals[:, order] @ unexplained).sum(axis=1)))

        if misfit(0, 0) < _MISFITS:
            return np.zeros(count, bool)
        swaps = [pair for pair in itertools.combinations(range(count), 2) if misfit(*pair) < _FITS]
        return np.isin(np.arange(count), swaps) if swaps else np.ones(count, bool)


def _listed(channels: IntArray) -> str:
    return ", ".join(map(str, channels.tolist()))
