"""Which sensor is at fault? Each one's verdict, remedy and errors over time; and other statuses."""

import math
from collections.abc import Iterator

import numpy as np

from fusion_nodes.apps.report.measures import Measure, rounded
from fusion_nodes.apps.report.page.markup import Html, folded, joined, notes, pairs, table, tag
from fusion_nodes.apps.report.page.plots import plot
from fusion_nodes.apps.report.records import History, Record
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.streams.status import CANNOT_TELL, OK, SET, STALE, WARN, Status

_NOISE, _DEVIATIONS = "noise scale", 1.96
_QUANTITIES = {
    Measure("Turn", "°", "The turn that makes the sensor agree with the others."): {
        name: f"correction {name}" for name in ("yaw", "pitch", "roll")
    },
    Measure("Shift", "m", "The shift that follows that turn."): {
        name: f"correction {name}" for name in "xyz"
    },
    Measure("Clock", "ms", "What to add to its stamps."): {"time": "correction time"},
    Measure(
        "Noise",
        "×",
        "Its real noise over the stated one, so 1 is honest. The track fuser gives a factor on the "
        "variance, which stays 1 unless it is clearly more; the others give one on the "
        "standard deviation.",
    ): {"position": _NOISE, "direction": f"direction {_NOISE}"},
}
"""The key of each part in a sensor's status."""
_PLAIN = {
    "reference": "Measured against",
    "pairs": "Sightings compared",
    "variance ratio": "Misfit (×)",
}
_LEVELS = {OK: "OK", WARN: "WARN", STALE: "STALE"}


def sensors(records: list[Record]) -> Html:
    if not records:
        return notes("The run holds no diagnostics. Record /diagnostics, or give --health.")
    lines = [tag("li", tag("b", f"{m.name} ({m.unit})"), f": {m.meaning}") for m in _QUANTITIES]
    misfit = ": Its squared differences from another sensor, over the variance that both state."
    lines.append(tag("li", tag("b", _PLAIN["variance ratio"]), misfit))
    about = (
        "Bands and limits hold 95%, and a gap is where the data cannot tell. Turn, shift and clock "
        "include what is configured already."
    )
    return joined([tag("ul", *lines, class_="glossary"), notes(about), *map(_node, records)])


def _node(record: Record) -> Html:
    order = sorted(record.sensors, key=lambda name: -record.sensors[name][-1][1].level)
    cards = (_card(name, record.sensors[name], record.start) for name in order)
    parts = [tag("h3", record.name), notes(*record.remarks), *cards]
    if record.statuses:
        statuses = sorted(record.statuses.values(), key=lambda status: status.level == OK)
        rows = [[each.name, _level(each), _finding(each)] for each in statuses]
        faults, columns = sum(each.level != OK for each in statuses), ["Part", "State", "Finding"]
        parts += [table(columns, rows[:faults], "statuses")] if faults else []
        parts.append(folded("Its other diagnostics", table(columns, rows[faults:], "statuses")))
    return tag("section", *parts, class_="node")


def _level(status: Status, word: str = "") -> Html:
    level = _LEVELS.get(status.level, "ERROR")
    return tag("span", word or level, class_="note" if word == CANNOT_TELL else level)


def _finding(status: Status) -> str:
    return folded(status.message, pairs(status.values)) if status.values else status.message


def _card(name: str, history: History, start: int | None) -> Html:
    status, start = history[-1][1], history[0][0] if start is None else start
    times = np.array([seconds(time - start) for time, _ in history])
    rival, remedy = status.values.get("disputed with", ""), _remedy(status)
    word = "no fault found" if status.level == OK else "disputed" if rival else "at fault"
    if status.level == OK and status.message.startswith(CANNOT_TELL):
        word = CANNOT_TELL
    message = status.message.partition(". Remedy: ")[0]
    parts = [tag("h4", name or "the sensor", " ", _level(status, word))]
    if rival:
        doubt = f"The data cannot tell whether {name} or {rival} is off. Apply only one remedy."
        parts.append(tag("p", tag("b", doubt), class_="dispute"))
    if message != word:
        parts.append(tag("p", message[:1].upper() + message[1:] + "." * bool(message)))
    if warned := [index for index, (_, each) in enumerate(history) if each.level != OK]:
        said = f"First found at {times[warned[0]]:.0f} s." * (len(history) > 1)
        if status.level == OK:
            last = history[warned[-1]][1].message.partition(". Remedy: ")[0]
            said = f"Earlier, until {times[warned[-1]]:.0f} s: {last}."
        parts.append(notes(said))
    if remedy:
        parts.append(notes("To make the correction last, put this under ros__parameters:"))
        parts.append(tag("div", tag("pre", remedy), tag("button", "Copy"), class_="remedy"))
    parts.append(pairs(dict(_values(status))))
    if len(history) > 1:
        parts.append(tag("div", *_plots(times, history), class_="plots"))
    return tag("article", *parts, class_="sensor", data_sensor=name)


def _remedy(status: Status) -> str:
    """Version 1.0 gave it only in the message."""
    return status.values.get("remedy", status.message.partition(". Remedy: ")[2])


def _estimate(status: Status, key: str) -> Array:
    """Return the lower 95% limit, the value and the upper limit; NaN if it cannot be told."""

    def number(text: str) -> float:
        try:
            return float(text) if abs(float(text)) < 1e12 else math.nan
        except ValueError:
            return math.nan

    value, sd = number(status.values.get(key, "")), status.values.get(_sd_of(key), "0")
    reach = _DEVIATIONS * number(sd) * np.array([-1, 0, 1])
    if key.endswith(_NOISE) and value > 0:  # A factor errs by a factor.
        return value * np.exp(np.clip(reach / value, -5, 5))
    return value + reach


def _sd_of(key: str) -> str:
    return "sd " + key.removeprefix("correction ")


def _values(status: Status) -> Iterator[tuple[str, str]]:
    shown = {"remedy", "disputed with"}
    for measure, keys in _QUANTITIES.items():
        own = {part: key for part, key in keys.items() if key in status.values}
        for part, key in own.items():
            shown |= {key, _sd_of(key)}
            yield (
                measure.name + f", {part}" * (len(own) > 1),
                _text(measure, _estimate(status, key)),
            )
    for key, text in status.values.items():
        if key not in shown and text and not key.startswith(SET):
            yield _PLAIN.get(key, key.capitalize()), text


def _text(measure: Measure, estimate: Array) -> str:
    low, value, high = estimate.tolist()
    if math.isnan(value):
        return CANNOT_TELL
    if low == high:
        return measure.text(value)
    if measure.unit == "×":
        return f"{measure.text(value)} ({rounded(low, 2)} to {rounded(high, 2)})"
    return f"{measure.text(value)} ± {measure.text(high - value, 2)}"


def _plots(times: Array, history: History) -> Iterator[Html]:
    for measure, keys in _QUANTITIES.items():
        series = {
            part: measure.scaled(np.array([_estimate(status, key) for _, status in history]))
            for part, key in keys.items()
            if key in history[-1][1].values
        }
        if series:
            yield plot(
                f"{measure.name} ({measure.unit})", times, series, float(measure.unit == "×")
            )
