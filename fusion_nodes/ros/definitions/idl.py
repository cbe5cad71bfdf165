"""Parse the OMG IDL in which some packages, such as `autoware_auto_msgs`, define messages."""

import keyword
import re

from fusion_nodes.errors import InputError
from fusion_nodes.ros.definitions.schema import PRIMITIVES, Field, Schema, checked_schema
from fusion_nodes.streams.rejections import one_line

_PRIMITIVES = {
    **{name: name for name in (*PRIMITIVES, "string", "wstring")},
    "boolean": "bool",
    "octet": "byte",
    "float": "float32",
    "double": "float64",
    "short": "int16",
    "long": "int32",
    "long long": "int64",
    "unsigned short": "uint16",
    "unsigned long": "uint32",
    "unsigned long long": "uint64",
}
_NOISE = re.compile(
    r'"(?:[^"\\\n]|\\.)*(?:"|$)|//.*|/\*(?s:.*?)(?:\*/|\Z)|^[ \t]*(?:#|IDL:|==).*', re.MULTILINE
)
_ANNOTATION = re.compile(r"@\w+ ?(\([^()]*\))?")
_MEMBER = re.compile(r"(?P<type>.*[\s>])(?P<name>\w+) ?(\[ ?(?P<length>\d{1,9}) ?\])?", re.ASCII)
_LONGEST_STATEMENT = 1000


def parse_idl(text: str) -> list[Schema]:
    """Return the schema of each struct. Constants and defaults are left out."""
    text = _ANNOTATION.sub("", " ".join(_NOISE.sub(" ", text).split()))
    schemas: list[Schema] = []
    scopes: list[str] = []
    fields: list[Field] | None = None
    aliases: dict[str, Field] = {}
    pieces = re.split(r"([{};])", text)
    for piece, end in zip(pieces[::2], pieces[1::2], strict=False):
        first, _, rest = piece.strip().partition(" ")
        if end == "{":
            scopes.append(rest.strip())
            fields = [] if first == "struct" else None
        elif end == "}":
            if fields is not None:
                schemas.append(checked_schema("/".join(scopes), fields, []))
            scopes, fields = scopes[:-1], None
        elif first == "typedef":
            alias = _member(rest, scopes, aliases)
            aliases[alias.name] = alias
        elif fields is not None and first:
            field = _member(piece.strip(), scopes, aliases)
            if field.name != "structure_needs_at_least_one_member":
                fields.append(field)
    return schemas


def _member(text: str, scopes: list[str], aliases: dict[str, Field]) -> Field:
    match = _MEMBER.fullmatch(text) if len(text) <= _LONGEST_STATEMENT else None
    if not match:
        raise InputError(one_line(f"an IDL definition has a line that is no field: {text}"))
    name = match["name"] + "_" * keyword.iskeyword(match["name"])
    length = int(match["length"]) if match["length"] else None
    is_sequence = re.match(r"sequence ?<", match["type"]) is not None
    kind = " ".join(re.sub(r"^sequence ?<|[<,] ?\d+|>", "", match["type"]).split())
    if alias := aliases.get(kind.split("::")[-1]):
        is_array = is_sequence or alias.is_array or length is not None
        return Field(name, alias.type, is_array, length or alias.length)
    if kind not in _PRIMITIVES and "::" not in kind:
        kind = "::".join([*scopes[:2], kind])
    kind = _PRIMITIVES.get(kind, kind.strip(":").replace("::", "/"))
    return Field(name, kind, is_sequence or length is not None, length)
