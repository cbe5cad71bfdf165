"""Definitions from outside: embedded in a bag, or in the folders that `--msg-path` names."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.text_file import read_text
from fusion_nodes.ros.definitions.idl import parse_idl
from fusion_nodes.ros.definitions.library import schema_closure
from fusion_nodes.ros.definitions.schema import Schema, full_type_name, parse_msg

MAX_DEFINITION_BYTES = 2**20

_DIVIDER = "=" * 80


def parse_embedded(type_name: str, encoding: str, text: str) -> dict[str, Schema]:
    """Return the schemas in the text that a bag holds for one type."""
    if len(text) > MAX_DEFINITION_BYTES:
        raise InputError("the definition is longer than 1 MiB")
    if encoding in ("ros2idl", "omgidl"):
        return {schema.name: schema for schema in parse_idl(text)}
    if encoding not in ("ros1msg", "ros2msg") or not text.strip():
        return {}
    first, *rest = re.split(r"^={3,}\r?\nMSG: *(\S+)", text, flags=re.MULTILINE)
    sections = zip([type_name, *rest[::2]], [first, *rest[1::2]], strict=True)
    return {full_type_name(name): parse_msg(name, body) for name, body in sections}


def format_embedded(type_name: str, given: Mapping[str, Schema]) -> str:
    """Return a type's definition, with those of its parts, as bags hold it under `ros2msg`."""
    *parts, whole = schema_closure(type_name, given).values()
    sections = [f"{_DIVIDER}\nMSG: {_short(part.name)}\n{format_msg(part)}" for part in parts]
    return "".join([format_msg(whole), *sections])


def format_msg(schema: Schema) -> str:
    """Return the fields of a schema as the text of a `.msg` file."""
    return "".join(f"{field.declaration} {field.name}\n" for field in schema.fields)


def _short(type_name: str) -> str:
    return type_name.replace("/msg/", "/")


class MsgFolders(Mapping[str, Schema]):
    """The `PACKAGE/msg/*.msg` and `*.idl` files below some folders, each read when first used."""

    def __init__(self, folders: Iterable[PathLike]) -> None:
        self._paths: dict[str, Path] = {}
        for folder in folders:
            root = Path(folder).resolve()
            files = [*sorted(root.rglob("*.idl")), *sorted(root.rglob("*.msg"))]
            if not files:
                raise InputError(f"{folder}: is no folder with .msg or .idl files")
            packages = {parent: _package_name(parent) for parent in {f.parent for f in files}}
            self._paths.update({f"{packages[f.parent]}/msg/{f.stem}": f for f in files})

    def __getitem__(self, name: str) -> Schema:
        path = self._paths[name]
        text = read_text(path, MAX_DEFINITION_BYTES)
        try:
            schemas = [parse_msg(name, text)] if path.suffix == ".msg" else parse_idl(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        for schema in schemas:
            if schema.name == name:
                return schema
        raise InputError(f"{path}: does not define {name}")

    def __contains__(self, name: object) -> bool:
        return name in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def _package_name(folder: Path) -> str:
    root = next((each.parent for each in (folder, folder.parent) if each.name == "msg"), folder)
    manifest = root / "package.xml"
    text = read_text(manifest, MAX_DEFINITION_BYTES) if manifest.is_file() else ""
    return found[1] if (found := re.search(r"<name>\s*(\w+)", text)) else root.name
