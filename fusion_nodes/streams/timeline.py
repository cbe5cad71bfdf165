"""Tell a stray stamp from a real jump in time, such as a bag that loops or seeks."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND, format_stamp

ZERO_STAMP = "stamp is zero; fill in header.stamp, or set stamp_by_arrival"
STAMP_AHEAD = "stamp lies far ahead of the other data; set time_offset or stamp_by_arrival"
STAMP_BEHIND = (
    "stamp lies far behind the other data; set time_offset or stamp_by_arrival, or raise max_delay"
)
REPEATED = "stamp repeats an earlier message's"

LONGEST_PAUSE = 86_400 * SECOND
"""Nanoseconds: the longest jump ahead that is accepted with no second stamp to confirm it."""
_MAX_SUSPECTS = 500


@dataclass(frozen=True, eq=False)
class Item:
    """One converted message. `key` tells apart messages that may share an input and a stamp."""

    input: str
    stamp: int
    data: Any
    frame: str = ""
    key: str = ""
    arrival: int | None = None


@dataclass(frozen=True)
class Rewind:
    """Time went back from the stamp `abandoned`, so all state must be reset."""

    abandoned: int


class Timeline:
    """Lets through the items whose stamps are plausible.

    A stamp further than `jump` from the newest is held as a suspect. A second suspect confirms a
    jump once every live input has jumped, or once the others have been silent for `timeout`.
    A suspect is refused when its own input carries on as before, or the others do for `jump`.
    """

    def __init__(self, jump: int, timeout: int, rejections: Rejections) -> None:
        self._jump, self._timeout, self._rejections = jump, timeout, rejections
        self.newest: int | None = None
        self._last: Item | None = None
        self._suspects: list[tuple[Item, int]] = []  # Each with the newest stamp at its arrival.

    def admit(self, item: Item, live: Set[str]) -> list[Item | Rewind]:
        """Return what may go on now that `item` has arrived, in order."""
        if self.newest is None or self._is_plausible(item, self.newest):
            return self._accept(item)
        identity = (item.input, item.stamp, item.key)
        if any((s.input, s.stamp, s.key) == identity for s, _ in self._suspects):
            self._rejections.add(item.input, REPEATED if item.stamp else ZERO_STAMP)
            return []
        self._suspects.append((item, self.newest))
        if len(self._suspects) > _MAX_SUSPECTS:
            self.refuse(*self._suspects.pop(0))
        group = self._agreeing_with(item, self.newest)
        return self._follow(group, self.newest) if self._confirms(group, live) else []

    def settle(self) -> list[Item]:
        """With every input silent, accept jumps ahead up to `LONGEST_PAUSE`, and refuse others."""
        admitted = []
        suspects, self._suspects = self._suspects, []
        for item, newest in sorted(suspects, key=lambda suspect: suspect[0].stamp):
            if item.stamp < newest:
                self._suspects.append((item, newest))  # A slow bag's next message may confirm it.
            elif item.stamp - newest <= LONGEST_PAUSE:
                self.newest, self._last = item.stamp, item
                admitted.append(item)
            else:
                self.refuse(item, newest)
        return admitted

    def refuse_suspects(self) -> None:
        """The stream has ended, so nothing can confirm what is still held."""
        for suspect in self._suspects:
            self.refuse(*suspect)
        self._suspects = []

    def _is_plausible(self, item: Item, newest: int) -> bool:
        if abs(item.stamp - newest) <= self._jump:
            return True
        last = self._last
        if item.stamp < newest or last is None or last.arrival is None or item.arrival is None:
            return False
        # A pause in the stamps is real if the arrivals paused as long.
        return abs((item.stamp - last.stamp) - (item.arrival - last.arrival)) <= self._jump / 2

    def _accept(self, item: Item) -> list[Item | Rewind]:
        newest = item.stamp if self.newest is None else max(self.newest, item.stamp)
        admitted: list[Item | Rewind] = [item]
        suspects, self._suspects = self._suspects, []
        for suspect, held_at in suspects:
            if suspect.input == item.input or newest - held_at > self._jump:
                self.refuse(suspect, held_at)
            elif held_at < suspect.stamp <= newest + self._jump:
                newest = max(newest, suspect.stamp)
                admitted.append(suspect)
            else:
                self._suspects.append((suspect, held_at))
        self.newest, self._last = newest, item
        return admitted

    def _agreeing_with(self, item: Item, newest: int) -> list[Item]:
        """Return the suspects, in order of arrival, that could share a timeline with `item`."""

        def agrees(other: Item) -> bool:
            leads_up = other.input == item.input and 0 < item.stamp - other.stamp <= LONGEST_PAUSE
            near = abs(other.stamp - item.stamp) <= self._jump
            same_side = (other.stamp < newest) == (item.stamp < newest)
            return same_side and (near or (leads_up and other.stamp != 0))

        return [other for other, _ in self._suspects if agrees(other)]

    def _confirms(self, group: list[Item], live: Set[str]) -> bool:
        stamps = [item.stamp for item in group if item.stamp]
        if len(stamps) < 2:
            return False
        if live <= {item.input for item in group}:
            return True
        # A mended link delivers old data in a burst, so stamps alone cannot show silence.
        then, now = self._last.arrival if self._last else None, group[-1].arrival
        silent = then is None or now is None or abs(now - then) > self._timeout
        return silent and max(stamps) - min(stamps) > self._timeout

    def _follow(self, group: list[Item], newest: int) -> list[Item | Rewind]:
        self._suspects = [suspect for suspect in self._suspects if suspect[0] not in group]
        self.refuse_suspects()
        self.newest, self._last = max(item.stamp for item in group), group[-1]
        rewind = [Rewind(newest)] if self.newest < newest else []
        return [*rewind, *sorted(group, key=lambda item: item.stamp)]

    def refuse(self, item: Item, newest: int) -> None:
        """Count `item` as a stray, against the stamp `newest` of the other data."""
        far = STAMP_AHEAD if item.stamp > newest else STAMP_BEHIND
        detail = f"{format_stamp(item.stamp)} s against {format_stamp(newest)} s"
        self._rejections.add(item.input, far if item.stamp else ZERO_STAMP, detail=detail)
