"""Read a ROS 2 parameter file as ROS's own parser does, which is not as PyYAML would."""

import math
import re
import sys
from collections.abc import Iterator
from typing import Any

import yaml

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.text_file import read_text
from fusion_nodes.files.yaml_file import MAX_YAML_BYTES, error_at, yaml_events

_KEY = "ros__parameters"
_BOOLEANS = {
    spelling: value
    for value, words in ((True, "y yes true on"), (False, "n no false off"))
    for word in words.split()
    for spelling in (word, word.title(), word.upper())
}
_INTEGER = re.compile(r"[+-]?(0[xX][0-9a-fA-F]{1,40}|(?P<octal>0[0-7]{0,40})|[1-9][0-9]{0,40})")
_DECIMAL = re.compile(r"[+-]?(?P<digits>[0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?(\.(inf|Inf|INF)|(?i:inf|infinity|nan))|\.(nan|NaN|NAN)")
_NODE = re.compile(r"(/([A-Za-z_]\w*|\*\*?))+", re.ASCII)


def load_parameters(path: PathLike, node_name: str, namespace: str = "/") -> dict[str, Any]:
    """Return the parameters that a file gives one node, by flat dotted name."""
    full_name = "/" + "/".join(filter(None, (namespace.strip("/"), node_name)))
    parameters: dict[str, Any] = {}
    for pattern, values in read_sections(path).items():
        if _matches(pattern.split("/")[1:], full_name.split("/")[1:]):
            parameters.update(values)
    return parameters


def read_sections(path: PathLike) -> dict[str, dict[str, Any]]:
    """Return each section's parameters by its node pattern, such as `/**` or `/robot/fuser`."""
    parser = _Parser(str(path), read_text(path, MAX_YAML_BYTES))
    for event in parser.events:
        if isinstance(event, yaml.NodeEvent):
            parser.nodes(event, [])
    if not parser.sections:
        raise InputError(f"{path}, line 1: has no `{_KEY}:` below a node's name or `/**`")
    return parser.sections


def _matches(pattern: list[str], name: list[str]) -> bool:
    """Match name parts: `*` stands for one part, `**` for any number."""
    reached = {0}
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(name) + 1), len(name) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(name) and part in ("*", name[at])}
    return len(name) in reached


class _Parser:
    def __init__(self, source: str, text: str) -> None:
        self.source = source
        self.events = yaml_events(text, source)
        self.sections: dict[str, dict[str, Any]] = {}

    def nodes(self, start: Any, names: list[str]) -> None:
        if not isinstance(start, yaml.MappingStartEvent):
            raise self._error(start, f"a value must stand below a node's name and `{_KEY}:`")
        for key, value in self._entries():
            if key.value != _KEY:
                self.nodes(value, [*names, key.value.strip("/")])
                continue
            pattern = "/" + "/".join(filter(None, names))
            if not _NODE.fullmatch(pattern):
                raise self._error(key, f"`{_KEY}:` needs a node's name or `/**` above it")
            if not isinstance(value, yaml.MappingStartEvent):
                raise self._error(key, f"`{_KEY}:` needs indented `name: value` lines below it")
            self._parameters(self.sections.setdefault(pattern, {}), "")

    def _parameters(self, section: dict[str, Any], prefix: str) -> None:
        for key, value in self._entries():
            name = prefix + key.value
            if isinstance(value, yaml.MappingStartEvent):
                self._parameters(section, name + ".")
            elif isinstance(value, yaml.SequenceStartEvent):
                section[name] = self._list(value, name)
            else:
                section[name] = self._scalar(value, name)

    def _list(self, start: Any, name: str) -> list[Any]:
        items = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.append(self._scalar(event, name))
        if not items:
            raise self._error(start, f'ROS cannot type the empty list {name}; write [""]')
        if len(set(map(type, items))) > 1:
            raise self._error(start, f"ROS needs one type in the list {name}; write 0.0 for 0")
        return items

    def _scalar(self, event: Any, name: str) -> Any:
        if not isinstance(event, yaml.ScalarEvent):
            raise self._error(event, f"ROS takes only values and flat lists; flatten {name}")
        if event.style in ("'", '"') or event.tag == "tag:yaml.org,2002:str":
            return event.value
        if not event.value:
            raise self._error(event, f'{name} has no value; write "" for empty text')
        return _typed(event.value)

    def _entries(self) -> Iterator[tuple[Any, Any]]:
        while not isinstance(key := next(self.events), yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent) or not 0 < len(key.value) <= 256:
                raise self._error(key, "a key must be a plain name")
            yield key, next(self.events)

    def _error(self, event: Any, cause: str) -> InputError:
        if isinstance(event, yaml.AliasEvent):
            cause = f"ROS takes no aliases; write out what *{event.anchor} stands for"
        return error_at(self.source, event, cause)


def _typed(text: str) -> Any:
    """Follow ROS, which tries its boolean words, then C's `strtoll`, then `strtod`."""
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    if integer := _INTEGER.fullmatch(text):
        number = int(text, 8 if integer["octal"] else 0)
        return number if -(2**63) <= number < 2**63 else float(number)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    if decimal := _DECIMAL.fullmatch(text):
        value = float(text)
        if sys.float_info.min <= abs(value) < math.inf or not decimal["digits"].strip("0."):
            return value
    return text
