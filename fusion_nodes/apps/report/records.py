"""What a node said of its run: from a bag's diagnostics, or from a file that `--health` wrote."""

import ast
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from fusion_nodes.errors import InputError
from fusion_nodes.files.text_file import read_text
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.common import DIAGNOSTICS
from fusion_nodes.ros.monitor import FIRST_REFUSED, PARAMETERS, REFUSED
from fusion_nodes.streams.rejections import Refusal
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import CANNOT_TELL, HEALTH, OK, WARN, Status

_MAX_HEALTH_BYTES = 256 * 2**20
_OLD_REFERENCE = "the reference for the other sensors"
"""Version 1.0 took one sensor as right, and blamed any other that disagreed."""
_OLD_KEYS = {
    "pairs": "pairs",
    "variance_ratio": "variance ratio",
    "time_offset_sd": "sd time",
    "noise_scale": "noise scale",
}
"""In its health files, whose summaries say the rest."""

History = list[tuple[int, Status]]


@dataclass
class Record:
    name: str
    """The node's full name, with no leading slash."""
    statuses: dict[str, Status] = field(default_factory=dict)
    """Each part's last state; if it has recovered, also its last bad one."""
    sensors: dict[str, History] = field(default_factory=dict)
    """Each sensor's health, by the time of recording."""
    start: int | None = None
    """The time of recording from which its scene counts."""
    parameters: dict[str, Any] | None = None
    """Those that were set. Like `refused`, None if the record does not say."""
    refused: list[Refusal] | None = None
    remarks: list[str] = field(default_factory=list)
    output: str = ""
    """The name of the table that a command wrote."""


def read_diagnostics(bag: BagReader) -> dict[str, Record]:
    topics = [name for name, topic in bag.topics.items() if topic.type == DIAGNOSTICS]
    records, warned, start = dict[str, Record](), dict[tuple[str, str], Status](), None
    for _, time, message in bag.messages(topics):
        start = time if start is None else start
        for entry in message.status:
            node, _, name = entry.name.partition(": ")
            if node != entry.hardware_id:
                continue
            level = entry.level[0] if isinstance(entry.level, bytes) else entry.level
            status = Status(name, level, entry.message, {v.key: v.value for v in entry.values})
            record = records.setdefault(node, Record(node))
            if name.startswith(HEALTH):
                record.sensors.setdefault(name.removeprefix(HEALTH), []).append((time, status))
                continue
            record.statuses[name] = status
            if level and name != REFUSED:
                text = f"{status.message} (at {(time - start) / SECOND:.0f} s)"
                warned[node, name] = replace(status, name=f"{name}, earlier", message=text)
    for (node, name), status in warned.items():
        if not records[node].statuses[name].level:
            records[node].statuses[status.name] = status
    # Only our own nodes report on their timing.
    return {node: _settled(each) for node, each in records.items() if "timing" in each.statuses}


def _settled(record: Record) -> Record:
    absent = Status("", OK, "")
    counts, firsts = (record.statuses.pop(name, absent).values for name in (REFUSED, FIRST_REFUSED))
    record.refused = [
        Refusal(source, reason, int(count), firsts.get(key, ""))
        for key, count in counts.items()
        if count.isdecimal()
        for source, _, reason in [key.partition(": ")]
    ]
    last = {name: history[-1][1] for name, history in record.sensors.items()}
    references = [name for name, status in last.items() if status.message == _OLD_REFERENCE]
    for status in last.values() if references and len(last) == 2 else ():
        status.values.update({"disputed with": references[0]} if status.level else {})
    if given := record.statuses.get(PARAMETERS):
        record.parameters = _parsed(given.values)
        words = {name: _words(value) for name, value in record.parameters.items()}
        record.statuses[PARAMETERS] = replace(given, values=words)
    return record


def read_health(path: Path) -> Record:
    text = read_text(path, _MAX_HEALTH_BYTES)
    try:
        content = json.loads(text)
        return _command_record(content) if "history" in content else _old_record(content, path)
    except (ArithmeticError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path}: is not a file that --health wrote") from None


def _command_record(content: dict[str, Any]) -> Record:
    def sample(name: str, values: dict[str, Any]) -> tuple[int, Status]:
        time, level, message = (values.pop(key) for key in ("time", "level", "message"))
        texts = {key: str(value) for key, value in values.items()}
        return int(Decimal(time).scaleb(9)), Status(name, int(level), str(message), texts)

    history = content["history"].items()
    return Record(
        str(content["node"]),
        sensors={name: [sample(name, each) for each in own] for name, own in history if own},
        parameters=_parsed(content["parameters"]),
        refused=[
            Refusal(
                str(each["source"]), str(each["reason"]), int(each["count"]), str(each["first"])
            )
            for each in content["refused"]
        ],
        remarks=list(map(str, content["remarks"])),
        output=str(content["output"]),
    )


def _old_record(content: dict[str, Any], path: Path) -> Record:
    """Version 1.0 wrote only last verdicts; the fuser's are all against its first sensor."""
    record, reference = Record(path.name), str(content.get("reference", ""))
    for name, facts in content["sensors"].items():
        message, is_alarm = str(facts.get("summary", "")), bool(facts.get("alarm"))
        told = {new: facts[old] for old, new in _OLD_KEYS.items() if old in facts}
        for key in ("correction", "sd"):
            told |= {f"{key} {part}": value for part, value in facts.get(key, {}).items()}
        told["disputed with"] = [each for each in facts.get("suspects", ()) if each != name]
        values = {key: _words(value) for key, value in told.items()}
        values["remedy"] = message.partition(". Remedy: ")[2]
        if is_alarm and len(content["sensors"]) == 1:
            values["disputed with"] = reference
        record.sensors[name] = [(0, Status(name, WARN if is_alarm else OK, message, values))]
    if reference:
        record.remarks.append(f"{reference} was taken as right, and the others measured against it")
    return record


def _parsed(values: Mapping[str, str]) -> dict[str, Any]:
    return {name: literal(text) for name, text in values.items()}


def literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def _words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None:
        return CANNOT_TELL
    return f"{value:.6g}" if isinstance(value, float) else str(value)
