"""Which sound is the robot's own: by a channel that carries it, or by the times of a topic."""

from collections import deque

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.streams.stamps import SECOND, nanoseconds

SILENCE = 1e-6
"""Playback below this share of full scale's power, -60 dB, is nothing."""

_REVERBERATION = 0.8
"""Seconds in which the playback's echo, late start included, is taken to fall by 60 dB."""
_MARGIN = 10.0
"""A bin is somebody else's if its power is this many times the echo expected."""
_COUPLING_TIME = 5.0
_SMOOTHING = np.full(9, 1 / 9)
_TAIL = SECOND // 2
"""How long a topic's playback may linger, in the player's buffer and in echoes."""


class Echo:
    """Predicts the playback's power at the microphones, as a residual echo suppressor does.

    The gain from the playback to the microphones is fitted in each bin. Somebody who talks over the
    robot only raises it, which errs on the safe side.
    """

    def __init__(self, bins: int, hop: float, full_scale: float) -> None:
        self._quiet = SILENCE * full_scale
        self._decay, self._kept = 1e-6 ** (hop / _REVERBERATION), np.exp(-hop / _COUPLING_TIME)
        self._envelope, self._product, self._square = np.zeros((3, bins))

    def own_bins(self, played: Array, heard: Array) -> BoolArray:
        """Take one window's powers (bins,); return the bins that the playback may account for."""
        self._envelope *= self._decay
        if played.sum() > self._quiet:
            # A loudspeaker's distortion reaches bins that the signal leaves empty.
            spread = np.convolve(played, _SMOOTHING, "same") + 1e-3 * played.mean()
            self._envelope = np.maximum(self._envelope, spread)
            self._product = self._kept * self._product + heard * self._envelope
            self._square = self._kept * self._square + self._envelope**2
        gains = np.convolve(self._product / (self._square + 1e-30), _SMOOTHING, "same")
        return heard < _MARGIN * gains * self._envelope


class PlaybackTimes:
    """When the robot plays, from a topic. That is on another clock, so it tells no more."""

    def __init__(self) -> None:
        self._spans: deque[tuple[int, int]] = deque(maxlen=10_000)
        self._queued = 0
        self._since: int | None = None

    def add_audio(self, samples: Array, rate: int, stamp: int) -> None:
        """Take a chunk. One that comes faster than it can be played waits for those before it."""
        if rate <= 0:
            raise InputError("the playback states no sample rate")
        start = max(stamp, self._queued)
        self._queued = start + nanoseconds(len(samples) / rate)
        if samples.size and float(np.mean(np.square(samples, dtype=float))) > SILENCE:
            self._spans.append((start, self._queued + _TAIL))

    def add_state(self, playing: bool, stamp: int) -> None:
        """Take a flag that says whether the robot plays from now on."""
        if playing and self._since is None:
            self._since = stamp
        elif not playing and self._since is not None:
            self._spans.append((self._since, stamp + _TAIL))
            self._since = None

    def overlaps(self, start: int, end: int) -> bool:
        """Say whether the robot may be heard between two stamps, which must not go back."""
        while self._spans and self._spans[0][1] < start:
            self._spans.popleft()
        first = self._spans[0][0] if self._spans else self._since
        return first is not None and first <= end
