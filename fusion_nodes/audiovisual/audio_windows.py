"""Cut audio that comes in chunks of any size into windows, and take the delays of each."""

import numpy as np

from fusion_nodes.audiovisual.gcc_phat import DelayExtractor
from fusion_nodes.audiovisual.measurements import Delays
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
            delays = extractor.extract(self._repaired(samples[start : start + extractor.length]))
            if len(delays) and delays.peaks.min() > 0.9999 and np.abs(delays.delays).max() < 1e-9:
                self._rejections.add(self._source, _COPIES)
            results.append((stamp + nanoseconds(middle), delays))
            start += extractor.hop
        self._held, self._skip = samples[start:].copy(), max(start - len(samples), 0)
        return results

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
