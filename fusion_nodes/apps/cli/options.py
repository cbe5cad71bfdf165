"""Flags and terminal output that the commands share."""

import argparse
import json
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, TypeVar

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output, write_text
from fusion_nodes.parameters import Settings, specs_of
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections

T = TypeVar("T")


def file_path(text: str) -> Path:
    """The type of a flag that may name a shipped file, as a parameter may."""
    try:
        return resolve_path(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def add_parameter_flags(
    parser: argparse.ArgumentParser, cls: Any, skip: Collection[str] = ()
) -> None:
    """Give each parameter of a dataclass a flag: `--min-score X`, or `--filter` / `--no-filter`."""
    for spec in specs_of(cls):
        if spec.name in skip:
            continue
        default = " ".join(map(str, spec.default)) if spec.is_list else str(spec.default)
        facts = filter(None, (spec.unit, spec.allowed, f"default {default or 'none'}"))
        options: dict[str, Any] = {"help": f"{spec.doc} [{'; '.join(facts)}]".replace("%", "%%")}
        if spec.kind is bool and not spec.is_list:
            options["action"] = argparse.BooleanOptionalAction
        else:
            options.update(type=spec.kind, nargs="+" if spec.is_list else None)
            options["metavar"] = "TEXT" if spec.kind is str else "X"
        parser.add_argument("--" + spec.name.replace("_", "-"), dest=spec.name, **options)


def parameters_from_flags(options: argparse.Namespace, cls: type[T]) -> T:
    """Build a parameter dataclass from the flags that were given, checking each."""
    return Settings(_flags(options, cls)).read(cls)


def add_params_file_flag(parser: argparse.ArgumentParser, meaning: str) -> None:
    meaning = f"ROS parameter file of {meaning}; a flag overrides it"
    parser.add_argument("--params-file", type=file_path, metavar="YAML", help=meaning)


def given_parameters(
    options: argparse.Namespace, node: str, *flagged: Any, optional: bool = False
) -> dict[str, Any]:
    """Return what `--params-file` gives a node, under the flags of these parameter dataclasses.

    The node is taken to be in the namespace that the file names. Unless it is `optional`, a file
    that has no section for it is refused.
    """
    path, given = options.params_file, {}
    if path:
        from fusion_nodes.files.parameter_file import load_parameters, read_sections

        sections = read_sections(path)
        places = {key.removesuffix(node) for key in sections if key.endswith(f"/{node}")}
        namespaces = sorted(place for place in places if "*" not in place)
        if len(namespaces) > 1:
            raise InputError(f"{path}: has a {node} in each of {', '.join(namespaces)}; keep one")
        given = load_parameters(path, node, *namespaces)
        if not (given or places or optional):
            raise InputError(f"{path}: has parameters for {', '.join(sections)}, none for {node}")
    return given | _flags(options, *flagged)


def _flags(options: argparse.Namespace, *classes: Any) -> dict[str, Any]:
    names = {spec.name for cls in classes for spec in specs_of(cls)}
    return {k: v for k, v in vars(options).items() if k in names and v is not None}


def add_strict_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--strict", action="store_true", help="fail on any unusable row or item")


def check_output_and_health(
    output: str | Path, health: str | Path | None, inputs: Sequence[str | Path | None]
) -> None:
    """Refuse an output or `--health` file that cannot be written, or one name for both."""
    check_output(output, inputs)
    if health:
        check_output(health, inputs, _is_health)
        if Path(health).resolve() == Path(output).resolve():
            raise InputError(f"{health}: is also the output; choose another name")


def write_health(path: str | Path, content: dict[str, Any]) -> None:
    """Write what `--health` asks for; `content` has the key `sensors`."""
    write_text(path, json.dumps(content, indent=2) + "\n", is_own=_is_health)


def _is_health(head: bytes) -> bool:
    return bool(re.match(rb'{\n(  "\w+": .*\n)*  "sensors": {(}|\n(.*\n)* +"summary": )', head))


def report_rejections(rejections: Rejections, strict: bool = False) -> None:
    """Print what was refused, or with `strict` fail on it. Call this before writing output."""
    lines = rejections.lines()
    if strict and lines:
        more = f", and {len(lines) - 1} more kinds of fault" if len(lines) > 1 else ""
        raise InputError(f"{lines[0]}{more}; without --strict these are skipped")
    for line in lines:
        note(line)


def note(line: str) -> None:
    """Tell the user something on standard error."""
    print(line, file=sys.stderr)
