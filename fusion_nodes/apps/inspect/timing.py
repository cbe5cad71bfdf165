"""A topic's rate and clock, from a bounded sample of its messages."""

import numpy as np

from fusion_nodes.streams.stamps import SECOND

_MAX_SAMPLES = 4096
_JUMP = SECOND
_SHORTEST_RUN = 3


class _Sample:
    """Evenly spaced values of a stream of any length."""

    def __init__(self) -> None:
        self.values: list[int] = []
        self._seen, self._stride = 0, 1

    def add(self, value: int) -> None:
        if self._seen % self._stride == 0:
            self.values.append(value)
            if len(self.values) == _MAX_SAMPLES:
                self.values, self._stride = self.values[::2], 2 * self._stride
        self._seen += 1

    def quantile(self, share: float) -> float | None:
        """In seconds."""
        return (
            float(np.quantile(np.array(self.values, float), share)) / SECOND
            if self.values
            else None
        )


class Timing:
    """Times are given in nanoseconds, and figures come out in seconds.

    A stray stamp or a looping bag makes the delay jump, which says nothing of how late messages
    are. So each jump is taken out, and delays are those on the clock of the first unbroken run.
    """

    def __init__(self) -> None:
        self.count = self.stamped = self.zeros = self.repeats = self.backwards = 0
        self.first_arrival = self.last_arrival = 0
        self._last: tuple[int, int] | None = None
        self._jumps = 0
        self._delays, self._gaps = _Sample(), _Sample()

    def add(self, arrival: int, stamp: int | None) -> None:
        if not self.count:
            self.first_arrival = arrival
        elif arrival > self.last_arrival:
            self._gaps.add(arrival - self.last_arrival)
        self.count, self.last_arrival = self.count + 1, arrival
        if stamp is None:
            return
        self.stamped += 1
        if stamp == 0 and arrival > SECOND:
            self.zeros += 1
            return
        if self._last is not None:
            waited, step = arrival - self._last[0], stamp - self._last[1]
            self.repeats += step == 0
            self.backwards += step < 0
            if not -_JUMP <= step <= waited + 2 * _JUMP:
                self._jumps += waited - step
                if len(self._delays.values) < _SHORTEST_RUN:
                    self._delays, self._jumps = _Sample(), 0
        self._last = (arrival, stamp)
        self._delays.add(arrival - stamp - self._jumps)

    @property
    def has_jumped(self) -> bool:
        """Tell whether the clock jumped and stayed there, as after a restart or a loop."""
        return abs(self._jumps) > _JUMP

    @property
    def duration(self) -> float:
        return (self.last_arrival - self.first_arrival) / SECOND

    @property
    def rate(self) -> float | None:
        return (self.count - 1) / self.duration if self.duration > 0 else None

    @property
    def period(self) -> float:
        """The gap that nine in ten gaps between messages stay within."""
        return self._gaps.quantile(0.9) or 0.0

    @property
    def delay(self) -> float | None:
        """The median of the time of recording minus the stamp."""
        return self._delays.quantile(0.5)

    @property
    def jitter(self) -> float:
        """By how much the delay varies, but for its rarest values."""
        return (self._delays.quantile(0.99) or 0.0) - (self._delays.quantile(0.01) or 0.0)

    @property
    def is_useless(self) -> bool:
        """Tell whether the stamps are mostly zero, or stand still while time passes."""
        stands = self.repeats > 0.9 * (self.stamped - 1) and self.duration > 0.2
        return self.stamped > 0 and (self.zeros > self.stamped / 2 or stands)
