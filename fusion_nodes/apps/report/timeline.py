"""What an output's own rows tell: who speaks, when a pose is partial, and what it rests on."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator

from fusion_nodes.apps.report.feeds import Entry, Feed
from fusion_nodes.apps.report.records import Record
from fusion_nodes.pose.core.result import FIXED, STATUS_NAMES
from fusion_nodes.streams.status import OK

SPEAKING = 0.5
"""The probability from which a source counts as speaking."""

_RESOLUTION = 2000
"""Gaps are closed that are shorter than this share of the run."""

Spans = list[list[int]]


def lanes_of(output: Feed, record: Record | None) -> dict[str, Spans]:
    """Return the first and last stamps of each stretch in which something holds, by its words."""
    stamps, lanes = output.stamps.tolist(), dict[str, Spans]()
    if not stamps:
        return lanes
    unseen = (stamps[-1] - stamps[0]) // _RESOLUTION

    def mark(name: str, start: int, end: int) -> None:
        spans = lanes.setdefault(name, [])
        if spans and start - spans[-1][1] <= unseen:
            spans[-1][1] = end
        else:
            spans.append([start, end])

    for name, history in record.sensors.items() if record else ():
        times = [min(max(t - (output.lag or 0), stamps[0]), stamps[-1]) for t, _ in history]
        for (_, status), start, end in zip(history, times, [*times[1:], stamps[-1]], strict=True):
            if status.level != OK:
                word = "disputed" if status.values.get("disputed with") else "at fault"
                mark(f"{name} {word}", start, end)
    following = dict(itertools.pairwise(stamps))
    for entry in output if output.stream.kind != "tracks" else ():
        for name in _states(entry, output.stream.kind):
            mark(name, entry.stamp, following.get(entry.stamp, entry.stamp))
    return lanes


def _states(entry: Entry, kind: str) -> Iterator[str]:
    if kind == "positions":
        yield from (f"{s.id} speaks" for s in entry.data.estimates if s.speaking > SPEAKING)
    elif (status := entry.data.estimate.status) != FIXED:
        yield f"{entry.data.name or 'pose'} {STATUS_NAMES[status]}"


def shares_of(output: Feed) -> dict[str, dict[str, float]]:
    """Return the shares of estimates that each sensor is `used` in, and the `only` source of."""
    used, only, total = Counter[str](), Counter[str](), 0
    for sensors in _sensors_behind(output):
        total += 1
        used.update(sensors)
        only.update(sensors if len(sensors) == 1 else ())
    return {name: {"used": used[name] / total, "only": only[name] / total} for name in sorted(used)}


def _sensors_behind(output: Feed) -> Iterator[Collection[str]]:
    for entry in output if output.stream.kind != "poses" else ():
        if output.stream.kind == "tracks":
            yield from ({each.sensor for each in row} for row in entry.data.sources or ())
        else:
            yield from (set(source.sensors) for source in entry.data.estimates)
