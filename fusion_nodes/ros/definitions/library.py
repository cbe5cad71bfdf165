"""Look message types up: among given definitions first, then among the shipped ones."""

import functools
import re
from collections.abc import Mapping

from fusion_nodes.errors import InputError
from fusion_nodes.resources import share
from fusion_nodes.ros.definitions import foreign, standard
from fusion_nodes.ros.definitions.schema import Schema, full_type_name, parse_msg
from fusion_nodes.streams.rejections import one_line

MAX_NESTING = 32

_SHIPPED = {**standard.DEFINITIONS, **foreign.DEFINITIONS}


class UnknownTypeError(InputError):
    """No definition of a message type is at hand."""


def find_schema(name: str, given: Mapping[str, Schema]) -> Schema:
    name = full_type_name(name)
    return given[name] if name in given else _shipped_schema(name)


def schema_closure(name: str, given: Mapping[str, Schema]) -> dict[str, Schema]:
    """Return the schemas of a type and of all that it holds, each after its own parts."""
    found: dict[str, Schema] = {}

    def visit(part: str, depth: int) -> None:
        if depth > MAX_NESTING:
            raise InputError(one_line(f"the definition of {name} holds itself, or is too deep"))
        if part not in found:
            schema = find_schema(part, given)
            for field in schema.fields:
                if field.is_message:
                    visit(field.type, depth + 1)
            found[part] = schema

    visit(full_type_name(name), 0)
    return found


@functools.cache
def _shipped_schema(name: str) -> Schema:
    if match := re.fullmatch(r"(\w+)/msg/(\w{1,200})", name):
        package, short = match.groups()
        if package == "fusion_nodes" and (path := share(f"msg/{short}.msg")).is_file():
            return parse_msg(name, path.read_text(encoding="utf-8"))
        if short in _SHIPPED.get(package, {}):
            return parse_msg(name, _SHIPPED[package][short].replace(";", "\n"))
    remedy = "give the folder of its package with --msg-path"
    raise UnknownTypeError(f"the message type {one_line(name)} is unknown; {remedy}")
