"""What has been measured of one input's timing."""

from collections import deque

_RECENT = 20
_LEAST_INTERVALS = 3


class Pace:
    """An input's recent intervals, and how far it lagged behind the newest data, in nanoseconds."""

    def __init__(self) -> None:
        self._intervals: deque[int] = deque(maxlen=_RECENT)
        self._lags: deque[int] = deque(maxlen=_RECENT)
        self.last: int | None = None

    def note(self, time: int, lag: int = 0) -> None:
        """Take the time of a message; one that is no later than the last tells nothing."""
        if self.last is None or time > self.last:
            if self.last is not None:
                self._intervals.append(time - self.last)
            self._lags.append(lag)
            self.last = time

    @property
    def period(self) -> int:
        """The shortest recent interval, so that gaps do not count; 0 until it is known."""
        return min(self._intervals) if len(self._intervals) >= _LEAST_INTERVALS else 0

    @property
    def latency(self) -> int:
        """The longest recent lag."""
        return max(self._lags, default=0)

    def timeout(self, least: int) -> int:
        """Return the silence that shows the input to have stopped: two missed turns, or `least`."""
        return max(least, 5 * self.period // 2)
