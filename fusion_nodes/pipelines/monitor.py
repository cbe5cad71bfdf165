"""A pipeline's account of its inputs and refusals, as `/diagnostics` and throttled log lines."""

from dataclasses import dataclass

from fusion_nodes.messages.common import DIAGNOSTICS, Factory, Message, header_message
from fusion_nodes.pipelines.ports import Input
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import SECOND, seconds
from fusion_nodes.streams.status import ERROR, OK, WARN, Status

REFUSED, PARAMETERS = "refused", "parameters"
"""The names of the statuses whose values are the refusals' counts, and the changed parameters."""

_RECENT = 5 * SECOND
_LOG_PERIOD = 10 * SECOND


@dataclass
class _Traffic:
    count: int = 0
    counted: int = 0
    heard: int | None = None


class Monitor:
    def __init__(self, rejections: Rejections, timeout: int) -> None:
        self._rejections, self._timeout = rejections, timeout
        self._traffic: dict[str, _Traffic] = {}
        self._started: int | None = None
        self._reported = 0
        self._counts: dict[tuple[str, str], int] = {}
        self._grew: dict[tuple[str, str], int] = {}
        self._logged: dict[object, int] = {}
        self._unlogged: set[tuple[str, str]] = set()
        self.problems: dict[str, str] = {}
        """What keeps a driver from reading an input, by the input's name."""

    def note(self, name: str, now: int | None) -> None:
        traffic = self._traffic.setdefault(name, _Traffic())
        traffic.count += 1
        traffic.heard = now

    def statuses(self, inputs: list[Input], now: int) -> list[Status]:
        """Return the state of each input, and of the refusals."""
        if self._started is None or now < self._reported:
            self._started = now
        statuses = [self._input_status(port, now, self._started) for port in inputs]
        self._reported = now
        return [*filter(None, statuses), self._refusals(now)]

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

    def _input_status(self, port: Input, now: int, started: int) -> Status | None:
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
        if port.required and silence > self._timeout:
            since = f"for {seconds(silence):.0f} s" if traffic.count else "since the start"
            return Status(name, WARN, f"{port.topic} has been silent {since}", values)
        if port.required or traffic.count:
            return Status(name, OK, "receiving" if traffic.count else "waiting", values)
        return None

    def _refusals(self, now: int) -> Status:
        counts = self._rejections.counts
        grown = [key for key, count in counts.items() if count != self._counts.get(key)]
        self._grew.update(dict.fromkeys(grown, now))
        self._unlogged.update(grown)
        self._counts = dict(counts)
        recent = [key for key, at in self._grew.items() if 0 <= now - at < _RECENT]
        values = {f"{source}: {reason}": str(count) for (source, reason), count in counts.items()}
        if recent:
            return Status(REFUSED, WARN, "; ".join(map(self._rejections.line, recent[:5])), values)
        return Status(REFUSED, OK, "nothing lately" if counts else "nothing", values)


def diagnostics_message(factory: Factory, stamp: int, node: str, statuses: list[Status]) -> Message:
    entry = factory("diagnostic_msgs/msg/DiagnosticStatus")
    pair = factory("diagnostic_msgs/msg/KeyValue")
    levels = {OK: entry.OK, WARN: entry.WARN, ERROR: entry.ERROR}  # These constants are bytes.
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
