"""Flags and terminal output that the commands share."""

import argparse
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output
from fusion_nodes.parameters import Settings, specs_of
from fusion_nodes.streams.rejections import Rejections

T = TypeVar("T")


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


def parameters_from_flags(options: argparse.Namespace, cls: type[T], **defaults: Any) -> T:
    """Build a parameter dataclass from the flags that were given, checking each."""
    given = {name: value for name, value in vars(options).items() if value is not None}
    return Settings(given).read(cls, **defaults)


def add_strict_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--strict", action="store_true", help="fail on any unusable row or item")


def check_output_and_health(
    output: str | Path, health: str | Path | None, inputs: Sequence[str | Path | None]
) -> None:
    """Refuse an output or `--health` file that cannot be written, or one name for both."""
    check_output(output, inputs)
    if health:
        check_output(health, inputs)
        if Path(health).resolve() == Path(output).resolve():
            raise InputError(f"{health}: is also the output; choose another name")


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


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Show a progress bar on a terminal, once the work has lasted half a second."""
    if not sys.stderr.isatty():
        return items
    try:
        from tqdm import tqdm
    except ImportError:  # A colcon install need not have it.
        return items
    return tqdm(items, desc=description, total=total, delay=0.5, leave=False)
