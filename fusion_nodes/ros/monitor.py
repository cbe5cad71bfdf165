"""A pipeline's account of its inputs and refusals, as `/diagnostics` and throttled log lines."""

import functools
import os
from dataclasses import dataclass, field, replace

from fusion_nodes.files.replacing import without_folders
from fusion_nodes.parameters import Settings
from fusion_nodes.ros.common import DIAGNOSTICS, Factory, Message, header_message, listed
from fusion_nodes.ros.ports import Input, Output
from fusion_nodes.streams.pace import Pace
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import SECOND, format_stamp, seconds
from fusion_nodes.streams.status import ERROR, OK, STALE, WARN, Status

REFUSED, PARAMETERS = "refused", "parameters"
"""The names of the statuses whose values are the refusals' counts, and the changed parameters."""

FIRST_REFUSED = "first refused"
"""The name of the status that has the first example of each refusal, under the same key."""

OUTPUT = "output"
"""The name of the status that is an error while a node has nothing to publish from."""

_MAYBE_QUIET = "; it has never sent an empty list, so it may be dead or may see nothing"
_RECENT = 5 * SECOND
_LOG_PERIOD = 10 * SECOND


@dataclass
class _Traffic:
    count: int = 0
    counted: int = 0
    heard: int | None = None
    pace: Pace = field(default_factory=Pace)
    is_steady: bool = False
    """Whether it has shown that it sends even while it sees nothing."""


class Monitor:
    def __init__(self, rejections: Rejections) -> None:
        self._rejections = rejections
        self._traffic: dict[str, _Traffic] = {}
        self._started: int | None = None
        self._reported = self._last_result = 0
        self._has_result = False
        self._counts: dict[tuple[str, str], int] = {}
        self._grew: dict[tuple[str, str], int] = {}
        self._began: dict[tuple[str, str], int] = {}
        self._logged: dict[object, int] = {}
        self._unlogged: set[tuple[str, str]] = set()
        self.problems: dict[str, str] = {}
        """What keeps a driver from reading an input, by the input's name."""

    def note(self, name: str, now: int | None, message: Message = None) -> None:
        traffic = self._traffic.setdefault(name, _Traffic())
        if message is not None and not traffic.is_steady:
            traffic.is_steady = not listed(message)
        traffic.count += 1
        traffic.heard = now
        if now is not None:
            traffic.pace.note(now)

    def note_result(self) -> None:
        self._has_result = True

    def statuses(self, inputs: list[Input], now: int, timeout: int) -> list[Status]:
        """Return the state of each input, silent after `timeout`; of refusals; of the output."""
        if self._started is None or now < self._reported:
            self._started = self._last_result = now
        statuses = [self._input_status(port, now, self._started, timeout) for port in inputs]
        self._reported = now
        vital = {
            port.name: status
            for port, status in zip(inputs, statuses, strict=True)
            if status and port.required and port.vital
        }
        statuses += self._refusals(now), self._examples(), self._output(vital, now, timeout)
        return list(filter(None, statuses))

    def log_lines(self, statuses: list[Status], now: int) -> list[str]:
        """Return what is wrong; each thing is said at most once in ten seconds."""
        self._logged = {k: at for k, at in self._logged.items() if 0 <= now - at < _LOG_PERIOD}
        lines: dict[object, str] = {key: self._rejections.line(key) for key in self._unlogged}
        for status in statuses:
            if status.level >= WARN and status.name != REFUSED:
                lines[status.name] = one_line(f"{status.name}: {status.message}")
        due = {key: line for key, line in lines.items() if key not in self._logged}
        self._logged.update(dict.fromkeys(due, now))
        self._unlogged -= due.keys()
        return sorted(due.values())

    def _input_status(self, port: Input, now: int, started: int, timeout: int) -> Status | None:
        traffic = self._traffic.setdefault(port.name, _Traffic())
        if traffic.heard is None and traffic.count > traffic.counted:
            traffic.heard = now
        elapsed = seconds(now - self._reported) if now > started else 0.0
        rate = (traffic.count - traffic.counted) / elapsed if elapsed > 0 else 0.0
        traffic.counted = traffic.count
        name = f"input {port.name}"
        values = {"topic": port.topic, "messages": str(traffic.count), "rate (Hz)": f"{rate:.1f}"}
        silence = now - (started if traffic.heard is None else traffic.heard)
        if port.name in self.problems:
            return Status(name, ERROR if port.required else WARN, self.problems[port.name], values)
        if port.required and silence > traffic.pace.timeout(timeout):
            since = f"for {seconds(silence):.0f} s" if traffic.count else "since the start"
            doubt = _MAYBE_QUIET if traffic.count and not traffic.is_steady else ""
            level = WARN if traffic.is_steady else STALE
            return Status(name, level, f"{port.topic} has been silent {since}{doubt}", values)
        if port.required or traffic.count:
            return Status(name, OK, "receiving" if traffic.count else "waiting", values)
        return None

    def _output(self, vital: dict[str, Status], now: int, timeout: int) -> Status:
        if self._has_result:
            self._has_result, self._last_result = False, now
        if vital and all(status.level != OK for status in vital.values()):
            return Status(OUTPUT, ERROR, "no sensor is live, so nothing is published")
        longest = max((self._traffic[name].pace.timeout(timeout) for name in vital), default=0)
        recent = max(self._last_result, now - _RECENT)
        causes = [key for key, at in self._grew.items() if recent < at <= now]
        if causes and now - self._last_result >= longest:
            cause = self._rejections.line(causes[-1])
            return Status(OUTPUT, ERROR, f"nothing is usable, so nothing is published: {cause}")
        return Status(OUTPUT, OK, "no fault keeps it from publishing")

    def _refusals(self, now: int) -> Status:
        counts = self._rejections.counts
        grown = [key for key, count in counts.items() if count != self._counts.get(key)]
        self._grew.update(dict.fromkeys(grown, now))
        self._began = dict.fromkeys(grown, now) | self._began
        self._unlogged.update(grown)
        self._counts = dict(counts)
        recent = [key for key, at in self._grew.items() if 0 <= now - at < _RECENT]
        values = {f"{source}: {reason}": str(count) for (source, reason), count in counts.items()}
        if recent:
            return Status(REFUSED, WARN, "; ".join(map(self._rejections.line, recent[:5])), values)
        return Status(REFUSED, OK, "nothing lately" if counts else "nothing", values)

    def _examples(self) -> Status | None:
        values = {
            f"{source}: {reason}": first or f"by time {format_stamp(self._began[source, reason])}"
            for source, reason, _, first in self._rejections.entries()
        }
        return Status(FIRST_REFUSED, OK, "an example of each", values) if values else None


@functools.lru_cache(maxsize=16)
def parameter_status(settings: Settings) -> Status:
    """Say what was set, so that a recorded run tells how it was made."""
    misspelt = settings.misspelt()
    changed = {
        name: str(value)
        for name, value in settings.values.items()
        if value != settings.declared[name].default or (value and name.endswith(".time_offset"))
    }
    summary = "; ".join(misspelt) or f"{len(changed)} not at their defaults"
    return Status(PARAMETERS, WARN if misspelt else OK, summary, changed)


def for_others(status: Status, settings: Settings) -> Status:
    """Return a status without the folders of the files that parameters name: bags get passed on."""
    if not (paths := _files_named(settings)):
        return status
    values = {
        without_folders(k, paths): without_folders(v, paths) for k, v in status.values.items()
    }
    return replace(status, message=without_folders(status.message, paths), values=values)


@functools.lru_cache(maxsize=16)
def _files_named(settings: Settings) -> list[str]:
    values = (each if isinstance(each, tuple) else [each] for each in settings.values.values())
    texts = [text for each in values for text in each if isinstance(text, str) and "/" in text]
    spellings = {path for text in texts for path in (text, os.path.expanduser(text))}
    return [path for path in spellings if os.path.isfile(os.path.expanduser(path))]


def diagnostics_message(factory: Factory, stamp: int, node: str, statuses: list[Status]) -> Message:
    entry = factory("diagnostic_msgs/msg/DiagnosticStatus")
    pair = factory("diagnostic_msgs/msg/KeyValue")
    levels = {OK: entry.OK, WARN: entry.WARN, ERROR: entry.ERROR, STALE: entry.STALE}  # As bytes.
    entries = [
        entry(
            level=levels[status.level],
            name=f"{node}: {status.name}",
            message=status.message,
            hardware_id=node,
            values=[pair(key=key, value=str(value)) for key, value in status.values.items()],
        )
        for status in statuses
    ]
    return factory(DIAGNOSTICS)(header=header_message(factory, stamp, ""), status=entries)


DIAGNOSTICS_OUTPUT = Output("/diagnostics", DIAGNOSTICS, diagnostics_message)
"""Its results carry the node's name in place of a frame."""
