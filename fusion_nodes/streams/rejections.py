"""What was refused, counted by source and reason."""

from typing import NamedTuple

_MAX_REASONS = 200
_MAX_TEXT = 300
_OVERFLOW = ("other", "further reasons")


def one_line(text: str) -> str:
    """Return users' text cut to a bounded length, with control characters made visible."""
    cut = text if len(text) <= _MAX_TEXT else text[:_MAX_TEXT] + "…"
    return cut if cut.isprintable() else "".join(c if c.isprintable() else "?" for c in cut)


class Refusal(NamedTuple):
    source: str
    reason: str
    times: int
    first: str = ""
    """The line, id or value of the first one."""


class Rejections:
    """A bounded tally of refused items.

    A reason names a kind of fault and its remedy, and holds nothing that varies between items;
    the id, line or value goes in `detail`, of which the first is kept as an example.
    """

    def __init__(self) -> None:
        self.counts: dict[tuple[str, str], int] = {}
        self._details: dict[tuple[str, str], str] = {}

    def add(self, source: str, reason: str, count: int = 1, detail: str = "") -> None:
        if count <= 0:
            return
        key = (one_line(str(source)), one_line(reason))
        if key not in self.counts and len(self.counts) >= _MAX_REASONS:
            key, detail = _OVERFLOW, f"{source}: {reason}"
        self.counts[key] = self.counts.get(key, 0) + int(count)
        if detail and key not in self._details:
            self._details[key] = one_line(detail)

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    def entries(self) -> list[Refusal]:
        return [Refusal(*key, n, self._details.get(key, "")) for key, n in self.counts.items()]

    def line(self, key: tuple[str, str]) -> str:
        """Describe one entry of `counts`."""
        example = f" (first: {self._details[key]})" if key in self._details else ""
        return f"{key[0]}: {self.counts[key]} × {key[1]}{example}"

    def lines(self) -> list[str]:
        return [self.line(key) for key in self.counts]
