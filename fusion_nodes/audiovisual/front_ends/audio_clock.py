"""Stamp audio chunks by their sample count, with a minimum-delay filter for the clock offset.

Counting alone drifts, and misses lost chunks. A chunk's stamp or arrival alone jitters, but is
never early. So the offset is the least lateness that chunks show.
"""

import math
from collections import deque
from dataclasses import dataclass

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.stamps import nanoseconds, seconds

_MAX_JITTER = 0.008
"""Seconds of lateness up to which a chunk is released at once."""
_MAX_TIME_ERROR = 0.012
"""A chunk whose time could be off by more than this many seconds is dropped."""
_MAX_DRIFT = 5e-4
"""Seconds per second by which the sound card's clock may run slow."""
_SETTLING_TIME, _SETTLING_CHUNKS = 0.15, 4
"""Lateness that lasts for this many seconds and chunks means lost audio, not a backlog."""
_UNBEATEN = 0.25
"""So does a chunk's lateness, if none is less late in these seconds of audio after it."""
_RATE_SPAN, _LEAD_SPAN = 3, 60
"""Seconds of audio over which its rate is measured, and its lead."""
_LONGEST_HOLD, _MOST_HELD = 2.0, 500
"""Seconds, and chunks."""
_REWIND = 1.0
"""Seconds by which two chunks in a row must be early to show that time went back."""


@dataclass(frozen=True, eq=False)
class TimedChunk:
    """Samples (n, channels), and the time of the first.

    After a `gap` they do not follow on from the chunk before; `rewound` says that time went back.
    """

    samples: Array
    stamp: int
    gap: bool = False
    rewound: bool = False


class AudioClock:
    """Gives each chunk its time. A late chunk is held until later ones show why it was late."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._origin: int | None = None
        self._count = 0
        # Lateness is seen time minus counted time, in seconds; `_offset` is its lower envelope.
        self._offset = 0.0
        self._marks = deque([(0.0, 0.0)] * _LEAD_SPAN, maxlen=_LEAD_SPAN)
        """`counted` and the offset, once a second."""
        self._held: deque[tuple[Array, float]] = deque()
        self._held_samples = 0
        self._early: tuple[Array, int] | None = None
        self._gap = self._rewound = False
        self.gaps = 0
        self.lost = 0.0
        """Seconds of audio that never came, or could not be timed."""

    @property
    def counted(self) -> float:
        """Seconds of audio since the start or the last rewind."""
        return self._count / self._rate

    @property
    def apparent_rate(self) -> float:
        """The recent sample rate in Hz, as measured by the stamps or arrivals."""
        counted, offset = self._marks[-1 - _RATE_SPAN]
        span = self.counted - counted
        return self._rate * span / max(span + self._offset - offset, 1e-9)

    @property
    def lead(self) -> float:
        """Seconds by which more audio has lately come than time has passed."""
        return self._marks[0][1] - self._offset

    def add(self, samples: Array, seen: int | None) -> list[TimedChunk]:
        """Take a chunk whose first sample was made no later than `seen`; return those now timed."""
        if self._origin is None:
            self._origin = seen or 0
        counted = (self._count + self._held_samples) / self._rate
        lateness = self._offset if seen is None else seconds(seen - self._origin) - counted
        if seen is not None and lateness < self._offset - _REWIND:
            if (
                self._early is not None
                and abs(seconds(seen - self._early[1])) < _REWIND + len(self._early[0]) / self._rate
            ):
                return self._rewind(*self._early) + self.add(samples, seen)
            # One wild stamp says nothing, and its samples still follow on from the last.
            self._early, lateness = (samples, seen), math.inf
        else:
            self._early = None
        self._held.append((samples, lateness))
        self._held_samples += len(samples)
        if lateness <= self._offset + _MAX_JITTER:
            slew = _MAX_DRIFT * self._held_samples / self._rate
            self._offset = min(lateness, self._offset + slew)
            return [self._release() for _ in range(len(self._held))]
        return self._drain(everything=False) if self._has_settled() else []

    def flush(self) -> list[TimedChunk]:
        """Return all held chunks, because the stream has ended."""
        return self._drain(everything=True) if self._held else []

    def _rewind(self, first: Array, seen: int) -> list[TimedChunk]:
        """Start afresh at the chunk that seemed to have a wild stamp."""
        if self._held and self._held[-1][0] is first:
            self._held_samples -= len(self._held.pop()[0])
        earlier = self.flush()
        self._origin, self._count, self._offset, self._early = seen, 0, 0.0, None
        self._marks.extend([(0.0, 0.0)] * _LEAD_SPAN)
        self._gap = self._rewound = True
        return earlier + self.add(first, seen)

    def _has_settled(self) -> bool:
        """Say whether the held chunks keep their pace. A backlog gains on it as it drains."""
        held = self._held_samples / self._rate
        third = math.ceil(_SETTLING_TIME / 3 * len(self._held) / held)
        if len(self._held) < max(3 * third, _SETTLING_CHUNKS):
            return len(self._held) >= _MOST_HELD
        recent = [self._held[index][1] for index in range(-3 * third, 0)]
        floors = [min(recent[start : start + third]) for start in (0, third, 2 * third)]
        level = max(floors) - min(floors) < _MAX_JITTER
        return level or self._is_unbeaten() or held > _LONGEST_HOLD or len(self._held) >= _MOST_HELD

    def _is_unbeaten(self) -> bool:
        """Say whether the least late chunk has stayed so. Audio that comes in bursts, or is lost
        again and again, is never level. It is judged as a burst starts, and not within one."""
        latenesses = [lateness for _, lateness in self._held]
        duration = self._held_samples / self._rate / len(latenesses)
        least = min(latenesses) + _MAX_JITTER
        since = len(latenesses) - next(n for n, late in enumerate(latenesses, 1) if late <= least)
        return latenesses[-1] > latenesses[-2] - duration / 2 and since * duration > _UNBEATEN

    def _after_loss(self) -> list[TimedChunk]:
        """Release the held chunks up to the least late, whose lateness is the new offset."""
        latenesses = [lateness for _, lateness in self._held]
        least = min(latenesses)
        index = latenesses.index(least)
        step, duration = least - self._offset, len(self._held[index][0]) / self._rate
        # A chunk that was merely slow can come just before a real loss.
        after = min(latenesses[index + 1 :], default=least)
        only_slow = step < 0.7 * duration and after - least > 0.3 * duration
        if not _MAX_JITTER < step < math.inf or only_slow:
            return [self._release() for _ in range(index + 1)]
        self._offset, self.gaps, self.lost = least, self.gaps + 1, self.lost + step
        # In a backlog nothing shows where the loss was, so its chunks have no sure time.
        unsure = next(i for i, late in enumerate(latenesses) if late < least + _MAX_TIME_ERROR) * (
            step > _MAX_TIME_ERROR
        )
        for _ in range(unsure):
            self.lost += len(self._release().samples) / self._rate
        self._gap = True
        return [self._release() for _ in range(index + 1 - unsure)]

    def _drain(self, everything: bool) -> list[TimedChunk]:
        released = self._after_loss()
        while self._held and (everything or self._is_on_time() or self._has_settled()):
            released += self._after_loss()
        return released

    def _is_on_time(self) -> bool:
        return min(lateness for _, lateness in self._held) <= self._offset + _MAX_JITTER

    def _release(self) -> TimedChunk:
        samples, _ = self._held.popleft()
        stamp = (self._origin or 0) + nanoseconds(self.counted + self._offset)
        chunk = TimedChunk(samples, stamp, self._gap, self._rewound)
        self._count += len(samples)
        if self.counted >= self._marks[-1][0] + 1:
            self._marks.append((self.counted, self._offset))
        self._held_samples -= len(samples)
        self._gap = self._rewound = False
        return chunk
