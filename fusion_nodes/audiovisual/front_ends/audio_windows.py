"""Cut audio that comes in chunks of any size into windows, and take the delays of each."""

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.front_ends.channel_check import ChannelCheck
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds

_LARGEST_SAMPLE = 1e10
_COPIES = "the channels are copies of each other, so every delay is 0; record the raw microphones"


class AudioWindows:
    """Holds less than one window of audio between chunks."""

    def __init__(self, extractor: DelayExtractor, rejections: Rejections, source: str) -> None:
        self.extractor = extractor
        self._rejections = rejections
        self._source = source
        self._held: Array | None = None
        self._skip = 0
        self._checks: list[ChannelCheck] = []

    def mark_gap(self) -> None:
        """Say that the next chunk does not follow on from the last, so no window spans both."""
        self._held, self._skip = None, 0

    def add(self, samples: Array, stamp: int) -> list[tuple[int, Delays]]:
        """Take a chunk (samples, channels) whose first sample is at `stamp`.

        Returns the delays of each window that it completes, stamped at the window's middle.
        """
        extractor = self.extractor
        held = 0 if self._held is None else len(self._held)
        if self._held is not None and held:
            samples = np.concatenate([self._held, samples])
        results = []
        start = self._skip
        while start + extractor.length <= len(samples):
            middle = (start - held + extractor.length / 2) / extractor.sample_rate
            window = self._repaired(samples[start : start + extractor.length])
            delays = extractor.extract(self._checked(window))
            results.append((stamp + nanoseconds(middle), delays))
            start += extractor.hop
        self._held, self._skip = samples[start:].copy(), max(start - len(samples), 0)
        return results

    def _checked(self, window: Array) -> Array:
        """Return the window with faulty channels silenced, or replaced by the right ones."""
        extractor, pairs = self.extractor, self.extractor.pairs
        if not self._checks:
            for own in (pairs.owners == owner for owner in np.unique(pairs.owners)):
                offsets = pairs.positions[own] - pairs.positions[own].mean(axis=0)
                sound = window.shape[1], extractor.window, extractor.speed_of_sound
                self._checks.append(ChannelCheck(pairs.channels[own], offsets, *sound))
        first = window[:, pairs.channels[0], None]
        if (window[:, pairs.channels] == first).all() and first.min() < first.max():
            self._rejections.add(self._source, _COPIES)
        mended = window
        for check in self._checks:
            check.check(window)
            for fault in check.faults:
                self._rejections.add(self._source, fault)
            if check.faults:
                mended = mended.copy()
                mended[:, check.channels] = window[:, check.sources] * (check.sources >= 0)
        return mended

    def _repaired(self, window: Array) -> Array:
        """Silence the channels that hold something other than numbers, so the others go on."""
        if np.abs(window).max() < _LARGEST_SAMPLE:
            return window
        sound = np.abs(window).max(axis=0) < _LARGEST_SAMPLE
        self._rejections.add(
            self._source,
            "a channel's window holds NaN, infinite or huge samples; check the sample format",
            int((~sound[self.extractor.pairs.channels]).sum()),
        )
        return np.where(sound, window, 0)
