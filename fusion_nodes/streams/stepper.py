"""Put the items of several inputs in one order that does not depend on how they arrived."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field

from fusion_nodes.parameters import parameter
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND, nanoseconds, seconds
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
TRANSFORMS = "transforms"

_MAX_PENDING = 5_000
_MAX_KEYS = 1_000


@dataclass(frozen=True)
class StepperParameters:
    max_delay: float = parameter(
        0.3,
        "How long to wait for a late input or transform; data that is later still is dropped.",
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


@dataclass(frozen=True)
class Step:
    """All items of one stamp, sorted by input and key.

    Only the item of an input that is not waited for can be older than `stamp`.
    """

    stamp: int
    items: list[Item]


@dataclass
class _Open:
    items: dict[tuple[str, str], Item] = field(default_factory=dict)
    blocker: str = ""


class Stepper:
    """Closes the step at time T once every live input has reached T and its items are `ready`,
    or once plausible stamps have passed T + `max_delay`.

    With `independent`, items of different keys need no common order, so that one is late only
    if its own key has gone further.
    """

    def __init__(
        self,
        parameters: StepperParameters,
        rejections: Rejections,
        ready: Callable[[Item], bool] = lambda item: True,
        independent: bool = False,
    ) -> None:
        self._max_delay = nanoseconds(parameters.max_delay)
        self.timeout = max(nanoseconds(parameters.input_timeout), self._max_delay)
        """Nanoseconds of silence after which an input is no longer waited for."""
        self._rejections, self._ready, self._independent = rejections, ready, independent
        jump = max(SECOND, self.timeout, 2 * self._max_delay)
        self._timeline = Timeline(jump, self.timeout, rejections)
        self._waited: list[str] = []
        self._pending: dict[int, _Open] = {}
        self._order: list[int] = []
        self._now: int | None = None
        self.delay = 0.0
        """Seconds that recent steps were held, on average."""
        self.slowest = ""
        """The input, or `TRANSFORMS`, that last held a step."""
        self.rewinds = 0
        self.patient = False
        """Whether steps wait even for silent inputs, as more may arrive at this very moment."""
        self._start()

    def _start(self) -> None:
        self._newest: int | None = None
        self.closed: int | None = None
        self._reached: dict[str, int] = {}
        self._handed: dict[tuple[str, str], int] = {}
        self._carried: dict[str, Item] = {}
        # Silence is measured on a clock that skips pauses which all inputs share, so that the
        # first input to come back from one waits for the rest.
        self._progress = 0
        self._heard: dict[str, int] = {}

    def wait_for(self, name: str, wait: bool = True) -> None:
        """Say whether steps wait for an input. One that is fed by our own output must not be."""
        self._waited = sorted({*self._waited, name} if wait else {*self._waited} - {name})

    def push(self, item: Item) -> list[Step | Rewind]:
        """Take one item, and return the steps that it closes."""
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
        return [*events, *self._close()]

    def poll(self, now: int | None = None) -> list[Step]:
        """Return the steps that have become ready, for instance because a transform came."""
        self._now = now
        return self._close()

    def flush(self, final: bool = True) -> list[Step]:
        """Close every open step: the stream has ended (`final`), or everything is silent."""
        self._now = None
        for item in self._timeline.settle():
            self._enqueue(item)
        if final:
            self._timeline.refuse_suspects()
        return self._close(everything=True)

    def _stray_start(self, event: Item | Rewind) -> Item | None:
        """Return the very first item, if it is still held and `event` shows it to be a stray."""
        if self.closed is not None or len(self._order) != 1:
            return None
        first, *others = self._pending[self._order[0]].items.values()
        is_stray = isinstance(event, Rewind) or (first.stamp == 0 and event.stamp > LONGEST_PAUSE)
        return first if is_stray and not others else None

    def _live(self) -> list[str]:
        oldest = self._progress - self.timeout
        return [name for name in self._waited if self._heard.get(name, 0) >= oldest]

    def _enqueue(self, item: Item) -> None:
        newest = item.stamp if self._newest is None else self._newest
        self._progress += min(max(item.stamp - newest, 0), self.timeout // 2)
        self._newest = max(newest, item.stamp)
        self._heard[item.input] = self._progress
        self._reached[item.input] = max(item.stamp, self._reached.get(item.input, item.stamp))

        lane = (item.input, item.key)
        step, handed = self._pending.get(item.stamp), self._handed.get(lane, -1)
        past = self.closed is not None and item.stamp <= self.closed and not self._independent
        if item.stamp == handed or (step is not None and lane in step.items):
            self._rejections.add(item.input, REPEATED if item.stamp else ZERO_STAMP)
        elif item.stamp < handed or (past and item.input in self._waited):
            in_order = item.stamp == self._reached[item.input]
            in_time = in_order and self._newest - item.stamp <= self._max_delay
            reason = RETURNED if in_time else TOO_LATE
            self._rejections.add(item.input, reason if item.stamp else ZERO_STAMP)
        elif past:
            self._carried[item.input] = item
            self._remember(item)
        else:
            if step is None:
                step = self._pending[item.stamp] = _Open()
                heapq.heappush(self._order, item.stamp)
            step.items[lane] = item

    def _close(self, everything: bool = False) -> list[Step]:
        steps = []
        while self._order and self._newest is not None:
            stamp = self._order[0]
            step = self._pending[stamp]
            blocker = self._blocker(stamp, step)
            overdue = self._newest > stamp + self._max_delay or len(self._order) > _MAX_PENDING
            step.blocker = blocker or step.blocker
            waits = blocker or (self.patient and self._behind(self._waited, stamp))
            if waits and not overdue and not everything:
                break
            del self._pending[heapq.heappop(self._order)]
            self._account(step, self._newest - stamp)
            carried = {(i.input, i.key): i for i in self._carried.values()}
            items = [item for _, item in sorted({**carried, **step.items}.items())]
            for item in step.items.values():
                self._remember(item)
            self._carried = {}
            self.closed = stamp if self.closed is None else max(stamp, self.closed)
            steps.append(Step(stamp, items))
        return steps

    def _blocker(self, stamp: int, step: _Open) -> str:
        behind = self._behind(self._live(), stamp)
        return behind or ("" if all(map(self._ready, step.items.values())) else TRANSFORMS)

    def _behind(self, names: list[str], stamp: int) -> str:
        """Return the first of these inputs that could still add to the step at `stamp`."""
        if not self._independent:
            for name in names:
                if self._reached.get(name, -1) < stamp:
                    return name
        return ""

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
