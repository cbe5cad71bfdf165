"""Read and write YAML safely, within limits, with numbers as people expect them."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import yaml

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike, write_text
from fusion_nodes.files.text_file import read_text
from fusion_nodes.streams.rejections import one_line

MAX_YAML_BYTES = 4 * 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 500_000
"""Counted with every alias expanded."""

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_FLOAT = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, "yes": True, "no": False}
_SPECIAL = {".inf": np.inf, "+.inf": np.inf, "-.inf": -np.inf, ".nan": np.nan}
_KNOWN_TAGS = re.compile(r"!|tag:yaml.org,2002:(str|int|float|bool|null|seq|map|opencv-[a-z-]+)")


def read_yaml(path: PathLike, max_bytes: int = MAX_YAML_BYTES) -> Any:
    """Return a file's one document as dicts, lists, text, numbers, booleans and None.

    Keys are always text, so a camera may be called `1` or `no`. `1e-3` is a number, `010` is ten,
    and dates stay text. A key that is given twice is an error.
    """
    return parse_yaml(read_text(path, max_bytes), str(path))


def read_mapping(path: PathLike) -> dict[str, Any]:
    """Return `read_yaml` of a file that must hold `name: value` lines."""
    content = read_yaml(path)
    if not isinstance(content, dict):
        cause = "is empty" if content is None else "must hold lines of the form `name: value`"
        raise InputError(f"{path}, line 1: {cause}")
    return content


def parse_yaml(text: str, source: str) -> Any:
    """Return `read_yaml` of text; `source` names it in errors."""
    # Web pages and chats leave no-break spaces in what is copied from them.
    text = re.sub("(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda found: " " * len(found[0]), text)
    builder = _Builder(source, yaml_events(text, source))
    documents = [
        builder.value(next(builder.events))
        for event in builder.events
        if isinstance(event, yaml.DocumentStartEvent)
    ]
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise InputError(f"{source}: holds several documents; remove the `---` between them")
    return documents[0] if documents else None


def yaml_events(text: str, source: str) -> Iterator[Any]:
    """Yield the parser's events; bad syntax and deep nesting raise `InputError`."""
    depth = 0
    try:
        # OpenCV starts its files with a directive that is not YAML.
        for event in yaml.parse(re.sub(r"\A%YAML:.*", "", text), _PARSER):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_YAML_DEPTH:
                raise error_at(source, event, f"is nested more than {MAX_YAML_DEPTH} deep")
            yield event
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else 0
        cause = getattr(error, "problem", None) or getattr(error, "reason", "unreadable")
        culprit = "".join(text.split("\n")[line : line + 1])
        if "\t" in culprit or "\xa0" in culprit:
            cause = f"{cause}; indent with plain spaces, not tabs or no-break spaces"
        raise InputError(
            f"{source}, line {line + 1}: is not YAML: {one_line(str(cause))}"
        ) from None


def error_at(source: str, event: Any, cause: str) -> InputError:
    return InputError(f"{source}, line {event.start_mark.line + 1}: {one_line(cause)}")


class _Builder:
    """Builds values from events, so that no limit is checked only after the damage is done."""

    def __init__(self, source: str, events: Iterator[Any]) -> None:
        self.source = source
        self.events = events
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.count = 0
        self.deepest = 0

    def value(self, event: Any, depth: int = 0) -> Any:
        count_before, deepest_before, self.deepest = self.count, self.deepest, depth
        self.count += 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._error(event, f"*{event.anchor} names no finished &{event.anchor}")
            value, size, height = self.anchors[event.anchor]
            self.count += size
            self.deepest += height
        else:
            value = self._content(event, depth)
            if event.anchor:
                size = self.count - count_before
                self.anchors[event.anchor] = (value, size, self.deepest - depth)
        if self.count > MAX_YAML_VALUES:
            raise self._error(event, f"holds over {MAX_YAML_VALUES} values, counting aliases")
        if self.deepest > MAX_YAML_DEPTH:
            raise self._error(event, f"is nested more than {MAX_YAML_DEPTH} deep")
        self.deepest = max(self.deepest, deepest_before)
        return value

    def _content(self, event: Any, depth: int) -> Any:
        if event.tag and not _KNOWN_TAGS.fullmatch(event.tag):
            raise self._error(event, f"the tag {event.tag} is not read; write plain values")
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.style or (event.tag or "").endswith("str")
            return event.value if is_text else _scalar(event.value)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self.value(item, depth + 1) for item in self._members()]
        mapping: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self._members():
            if not isinstance(key, yaml.ScalarEvent):
                raise self._error(key, "a key must be a plain name")
            if key.value in mapping:
                raise self._error(key, f"{key.value} is given twice; remove one")
            value = self.value(next(self.events), depth + 1)
            if key.value != "<<" or key.style:
                mapping[key.value] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise self._error(key, "<< can merge only mappings")
                merged = {**part, **merged}
        return {**merged, **mapping}

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _error(self, event: Any, cause: str) -> InputError:
        return error_at(self.source, event, cause)


def _scalar(text: str) -> Any:
    number = text.replace("−", "-")
    if _INTEGER.fullmatch(number):
        return int(number)
    if _FLOAT.fullmatch(number):
        return float(number)
    return _WORDS.get(text.lower(), _SPECIAL.get(text.lower(), text))


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, np.ndarray | np.generic):
            data = data.tolist()
        if isinstance(data, str):
            # Only simple names go unquoted: readers disagree on `1e-3`, `y` and `nan`.
            simple = re.fullmatch(r"[A-Za-z_/][\w/.*]*", data, re.ASCII)
            risky = data.lower() in ("y", "n", "nan", "inf", "infinity")
            style = None if simple and not risky else '"'
            return self.represent_scalar("tag:yaml.org,2002:str", data, style)
        if isinstance(data, list | tuple):
            flat = not any(isinstance(item, dict | list | tuple | np.ndarray) for item in data)
            return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flat)
        return super().represent_data(data)


def format_yaml(content: Any) -> str:
    """Return YAML that any reader takes the same way; NumPy values and tuples are welcome."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


def write_yaml(
    path: PathLike, content: Any, inputs: Iterable[PathLike | None] = (), comment: str = ""
) -> None:
    """Write `content`, whole or not at all, below the lines of `comment`."""
    heading = "".join(f"# {one_line(line)}".rstrip() + "\n" for line in comment.splitlines())
    write_text(path, heading + format_yaml(content), inputs)
