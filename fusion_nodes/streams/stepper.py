"""Put the items of several inputs in one order that does not depend on how they arrived."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

from fusion_nodes.parameters import parameter
from fusion_nodes.streams.pace import Pace
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND, nanoseconds, seconds
from fusion_nodes.streams.status import OK, Status
from fusion_nodes.streams.timeline import (
    LONGEST_PAUSE,
    REPEATED,
    ZERO_STAMP,
    Item,
    Rewind,
    Timeline,
)

TOO_LATE = "arrived after its time was fused; raise max_delay, or correct time_offset"
RETURNED = "came after a silence, when its time had been fused; raise input_timeout"
WENT_BACK = (
    "stamp lies before this input's earlier ones; if a bag loops, play it with --clock and set "
    "use_sim_time"
)
TRANSFORMS = "transforms"

_MAX_PENDING = 5_000
_MAX_KEYS = 1_000
_MAX_CARRIED = 400
_JITTER = 1.5
"""A latency may be this many times the longest one lately, and a period as much shorter."""


@dataclass(frozen=True)
class StepperParameters:
    max_delay: float = parameter(
        0.3,
        "How long to wait for a late input or transform, unless it is known to take longer.",
        unit="s",
        minimum=0.0,
        maximum=3600.0,
    )
    input_timeout: float = parameter(
        1.0,
        "An input that is silent for this long is reported, and no longer waited for.",
        unit="s",
        minimum=0.05,
        maximum=3600.0,
    )
    learn_latency: bool = parameter(
        True, "Wait for an input as long as it has lately taken, up to input_timeout."
    )


@dataclass(frozen=True)
class Step:
    """All items of one stamp, and the late ones that it carries, sorted by input and key.

    Those are older than `stamp`: they come from an input that is not waited for, or see `Stepper`.
    """

    stamp: int
    items: list[Item]


@dataclass
class _Open:
    items: dict[tuple[str, str], Item] = field(default_factory=dict)
    blocker: str = ""


class Stepper:
    """Closes the step at time T once every live input has reached T and its items are `ready`,
    or once plausible stamps have passed T by `max_delay`, or by the input's measured latency.

    With `carries_late`, an item that comes in order, but after its step, joins the next one; so no
    step need wait for a slow input that is not due.

    With `independent`, items of different keys need no common order, so that one is late only
    if its own key has gone further. A `patient` stepper waits even for silent inputs, as more may
    arrive at this very moment, until `poll` says that the moment has ended.
    """

    def __init__(
        self,
        parameters: StepperParameters,
        rejections: Rejections,
        ready: Callable[[Item], bool] = lambda item: True,
        independent: bool = False,
        patient: bool = False,
        carries_late: bool = False,
    ) -> None:
        self._learns, self._carries_late = parameters.learn_latency, carries_late
        self._max_delay = nanoseconds(parameters.max_delay)
        self.timeout = max(nanoseconds(parameters.input_timeout), self._max_delay)
        """Nanoseconds of silence after which an input is no longer waited for."""
        self._rejections, self._ready, self._independent = rejections, ready, independent
        self._jump = max(SECOND, self.timeout, 2 * self._max_delay)
        self._timeline = Timeline(self._jump, self.timeout, rejections)
        self._waited: list[str] = []
        self._pending: dict[int, _Open] = {}
        self._order: list[int] = []
        self._now: int | None = None
        self.delay = 0.0
        """Seconds that recent steps were held, on average."""
        self.slowest = ""
        """The input, or `TRANSFORMS`, that last held a step."""
        self.rewinds = 0
        self._patient = patient
        self._start()

    def _start(self) -> None:
        self._newest: int | None = None
        self.closed: int | None = None
        self._paces: defaultdict[str, Pace] = defaultdict(Pace)
        self._quiet: set[str] = set()
        """Inputs that have come back from a silence: they send nothing while they see nothing."""
        self._handed: dict[tuple[str, str], int] = {}
        self._carried: deque[Item] = deque(maxlen=_MAX_CARRIED)
        # Silence is measured on a clock that skips pauses which all inputs share, so that the
        # first input to come back from one waits for the rest.
        self._progress = 0
        self._heard: dict[str, int] = {}

    def take_over(self, old: "Stepper") -> None:
        """Go on from where `old` was flushed, with what it has learnt of the inputs."""
        self._timeline.newest, self.rewinds = old._timeline.newest, old.rewinds
        self._newest, self.closed, self._progress = old._newest, old.closed, old._progress
        self._paces, self._quiet, self._heard = old._paces, old._quiet, old._heard

    def wait_for(self, name: str, wait: bool = True) -> None:
        """Say whether steps wait for an input. One that is fed by our own output must not be."""
        self._waited = sorted({*self._waited, name} if wait else {*self._waited} - {name})

    def push(self, item: Item) -> list[Step | Rewind]:
        """Take an item, and return the steps that it closes."""
        return [*self._admit(item), *self._close(self._patient)]

    def poll(self, now: int | None = None, moment_ended: bool = False) -> list[Step]:
        """Return the steps that have become ready, for instance because a transform came."""
        self._now = now
        return self._close(self._patient and not moment_ended)

    def flush(self, final: bool = True) -> list[Step]:
        """Close every open step: the stream has ended (`final`), or everything is silent."""
        self._now = None
        for item in self._timeline.settle():
            self._enqueue(item)
        if final:
            self._timeline.refuse_suspects()
        return self._close(everything=True)

    def clock_went_back(self, by: int) -> list[Step | Rewind]:
        """Rewind for a loop that is too short to tell from late data by the stamps alone."""
        if by > self._jump or self._newest is None:
            return []
        events: list[Step | Rewind] = [*self._close(everything=True), Rewind(self._newest)]
        self.rewinds += 1
        self._timeline = Timeline(self._jump, self.timeout, self._rejections)
        self._start()
        return events

    def status(self) -> Status:
        """Say how long steps wait, and for which input."""
        delay = f"{1000 * self.delay:.1f}"
        values = {
            "waiting (ms)": delay,
            "waiting for": self.slowest or "nothing",
            "rewinds": str(self.rewinds),
        }
        waiting = f"waiting for {self.slowest} adds {delay} ms"
        return Status("timing", OK, waiting if self.slowest else "no step has had to wait", values)

    def _admit(self, item: Item) -> list[Step | Rewind]:
        """Queue an item if its stamp is plausible; return what a rewind closes."""
        self._now = item.arrival
        events: list[Step | Rewind] = []
        admitted = self._timeline.admit(item, set(self._live()))
        if admitted and (stray := self._stray_start(admitted[0])):
            self._timeline.refuse(stray, item.stamp)
            self._pending, self._order = {}, []
            self._start()
            admitted = [event for event in admitted if isinstance(event, Item)]
        for event in admitted:
            if isinstance(event, Rewind):
                events += [*self._close(everything=True), event]
                self.rewinds += 1
                self._start()
            else:
                self._enqueue(event)
        return events

    def _stray_start(self, event: Item | Rewind) -> Item | None:
        """Return the very first item, if it is still held and `event` shows it to be a stray."""
        if self.closed is not None or len(self._order) != 1:
            return None
        first, *others = self._pending[self._order[0]].items.values()
        is_stray = isinstance(event, Rewind) or (first.stamp == 0 and event.stamp > LONGEST_PAUSE)
        return first if is_stray and not others else None

    def _live(self) -> list[str]:
        return [
            name
            for name in self._waited
            if self._progress - self._heard.get(name, 0) <= self._paces[name].timeout(self.timeout)
        ]

    def _enqueue(self, item: Item) -> None:
        newest = item.stamp if self._newest is None else self._newest
        self._progress += min(max(item.stamp - newest, 0), self.timeout // 2)
        self._newest = max(newest, item.stamp)
        self._heard[item.input] = self._progress
        pace, lag = self._paces[item.input], self._newest - item.stamp
        pace.note(item.stamp, lag)

        lane = (item.input, item.key)
        step, handed = self._pending.get(item.stamp), self._handed.get(lane, -math.inf)
        past = self.closed is not None and item.stamp <= self.closed and not self._independent
        if item.stamp == handed or (step is not None and lane in step.items):
            self._rejections.add(item.input, REPEATED if item.stamp else ZERO_STAMP)
        elif item.stamp < handed:
            self._rejections.add(item.input, WENT_BACK if item.stamp else ZERO_STAMP)
        elif past and self._is_carried(item, lag):
            self._carried.append(item)
            self._remember(item)
        elif past:
            returned = item.stamp == pace.last and lag <= self._max_delay
            self._quiet |= {item.input} if returned else set()
            reason = RETURNED if returned else TOO_LATE
            self._rejections.add(item.input, reason if item.stamp else ZERO_STAMP)
        else:
            if step is None:
                step = self._pending[item.stamp] = _Open()
                heapq.heappush(self._order, item.stamp)
            step.items[lane] = item

    def _is_carried(self, item: Item, lag: int) -> bool:
        if item.input not in self._waited:
            return True
        in_order = item.stamp == self._paces[item.input].last
        longest = self.timeout if self._learns else self._max_delay
        return self._carries_late and in_order and lag <= longest

    def _close(self, patient: bool = False, everything: bool = False) -> list[Step]:
        steps = []
        while self._order and self._newest is not None:
            stamp = self._order[0]
            step = self._pending[stamp]
            blocker = self._blocker(stamp, step, self._newest - stamp)
            step.blocker = blocker or step.blocker
            expected = patient and self._newest - stamp <= self._max_delay
            waits = blocker or (expected and any(self._is_due(n, stamp) for n in self._waited))
            if waits and not everything and len(self._order) <= _MAX_PENDING:
                break
            del self._pending[heapq.heappop(self._order)]
            self._account(step, self._newest - stamp)
            items = sorted([*self._carried, *step.items.values()], key=attrgetter("input", "key"))
            for item in step.items.values():
                self._remember(item)
            self._carried.clear()
            self.closed = stamp if self.closed is None else max(stamp, self.closed)
            steps.append(Step(stamp, items))
        return steps

    def _blocker(self, stamp: int, step: _Open, held: int) -> str:
        """Return what a step still waits for, now that the newest stamp is `held` past it."""
        live = self._live()
        for name in (name for name in self._waited if self._is_due(name, stamp)):
            if name in live and held <= self._longest_wait(name):
                return name
            if name in self._quiet and held <= min(self._paces[name].latency, self._max_delay):
                return name
        is_ready = held > self._max_delay or all(map(self._ready, step.items.values()))
        return "" if is_ready else TRANSFORMS

    def _is_due(self, name: str, stamp: int) -> bool:
        """Say whether an input could still add to the step at `stamp`."""
        pace = self._paces[name]
        if self._independent or pace.last is None:
            return not self._independent
        is_slow = self._carries_late and pace.period > self._max_delay
        return stamp - pace.last > (pace.period / _JITTER if is_slow else 0)

    def _longest_wait(self, name: str) -> int:
        measured = round(_JITTER * self._paces[name].latency) if self._learns else 0
        return max(self._max_delay, min(measured, self.timeout))

    def _account(self, step: _Open, held: int) -> None:
        first = next(iter(step.items.values())).arrival
        if first is not None and self._now is not None:
            held = max(self._now - first, 0)
        self.delay += 0.1 * (seconds(held) - self.delay)
        self.slowest = step.blocker or self.slowest

    def _remember(self, item: Item) -> None:
        lane = (item.input, item.key)
        self._handed.pop(lane, None)
        self._handed[lane] = item.stamp
        if len(self._handed) > _MAX_KEYS:
            del self._handed[next(iter(self._handed))]
