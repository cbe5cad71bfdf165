"""Parse the text of a `.msg` file."""

import keyword
import re
from dataclasses import dataclass
from typing import Any

from fusion_nodes.errors import InputError
from fusion_nodes.streams.rejections import one_line

PRIMITIVES = {
    "bool": "?",
    "byte": "c",
    "char": "B",
    "int8": "b",
    "uint8": "B",
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
"""The `struct` code of each primitive type."""

MAX_FIELDS = 1000
MAX_FIXED_LENGTH = 1 << 20

_LINE = re.compile(
    r"(?P<type>[A-Za-z][\w/]*)(<=\d+)?(?P<array>\[(?P<bound><=)?(?P<length>\d{0,9})\])?"
    r"\s+(?P<name>[A-Za-z]\w*)\s*(?P<constant>=)?\s*(?P<value>.*)",
    re.ASCII,
)
_ITEM = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^,\s][^,]*""")
_ALIASES = {
    "Header": "std_msgs/Header",
    "time": "builtin_interfaces/Time",
    "duration": "builtin_interfaces/Duration",
}


@dataclass(frozen=True)
class Field:
    """`type` is a primitive, `string` or `pkg/msg/Type`; `length` is set for a fixed array."""

    name: str
    type: str
    is_array: bool = False
    length: int | None = None
    default: Any = None

    @property
    def is_message(self) -> bool:
        return "/" in self.type

    @property
    def declaration(self) -> str:
        """Its type as a `.msg` file has it."""
        return self.type.replace("/msg/", "/") + (f"[{self.length or ''}]" if self.is_array else "")


@dataclass(frozen=True)
class Schema:
    name: str
    fields: tuple[Field, ...]
    constants: tuple[tuple[str, Any], ...] = ()


def full_type_name(name: str) -> str:
    """Return `pkg/msg/Type`, also for `pkg/Type`."""
    parts = name.split("/")
    return f"{parts[0]}/msg/{parts[1]}" if len(parts) == 2 else name


def parse_msg(name: str, text: str) -> Schema:
    """Return the schema of the type `name` from its definition."""
    name = full_type_name(name)
    fields, constants = [], []
    for line in filter(None, (line.split("#")[0].strip() for line in text.splitlines())):
        try:
            field, is_constant = _parse_line(line, name.split("/")[0])
        except (ValueError, OverflowError):
            cause = one_line(f"the definition of {name} has a line that is no field: {line}")
            raise InputError(cause) from None
        if is_constant:
            constants.append((field.name, field.default))
        else:
            fields.append(field)
    return checked_schema(name, fields, constants)


def checked_schema(name: str, fields: list[Field], constants: list[tuple[str, Any]]) -> Schema:
    """Return a schema whose names are safe to generate code from."""
    names = [field.name for field in fields] + [constant for constant, _ in constants]
    is_sound = (
        re.fullmatch(r"\w+/\w+/[A-Za-z]\w*", name, re.ASCII)
        and len(set(names)) == len(names) <= MAX_FIELDS
        and all(re.fullmatch(r"[A-Za-z]\w*", each, re.ASCII) for each in names)
        and not any(map(keyword.iskeyword, names))
        and all(field.length is None or 0 < field.length <= MAX_FIXED_LENGTH for field in fields)
    )
    if not is_sound:
        raise InputError(one_line(f"the definition of {name} has a bad name, size or repeat"))
    return Schema(name, tuple(fields), tuple(constants))


def _parse_line(line: str, package: str) -> tuple[Field, bool]:
    match = _LINE.fullmatch(line)
    if not match or (match["constant"] and not match["value"] and match["type"] != "string"):
        raise ValueError(line)
    kind = _ALIASES.get(match["type"], match["type"])
    if kind not in PRIMITIVES and kind not in ("string", "wstring"):
        kind = full_type_name(kind if "/" in kind else f"{package}/{kind}")
    length = int(match["length"]) if match["length"] and not match["bound"] else None
    default = None
    if match["value"] and match["array"]:
        default = tuple(_value(kind, item) for item in _ITEM.findall(match["value"][1:-1]))
    elif match["value"]:
        default = _value(kind, match["value"])
    name = match["name"] + "_" * keyword.iskeyword(match["name"])
    return Field(name, kind, bool(match["array"]), length, default), bool(match["constant"])


def _value(kind: str, text: str) -> Any:
    text = text.strip()
    if kind in ("string", "wstring"):
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] in "\"'" else text
    if kind == "bool":
        return text.lower() in ("true", "1")
    if kind.startswith("float"):
        return float(text)
    number = int(text, 0) if text[:2] in ("0x", "0b", "0o") else int(text)
    return bytes([number & 0xFF]) if kind == "byte" else number
