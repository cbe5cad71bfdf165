"""Which files a command may replace: only what it could have written itself, and never an input.

The rule holds inside `command_rules`. A program that calls a writer itself decides for itself.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from fusion_nodes.errors import InputError

Recogniser = Callable[[bytes], bool]
"""Says from a file's first bytes whether the writer could have written it."""

_HEAD_BYTES = 2**16


@dataclass
class _Command:
    force: bool
    inputs: set[Path] = field(default_factory=set)


_COMMAND: ContextVar[_Command | None] = ContextVar("command", default=None)


@contextlib.contextmanager
def command_rules(force: bool) -> Iterator[None]:
    """Guard the user's files while a command runs. `force` lifts the guard but for inputs."""
    token = _COMMAND.set(_Command(force or is_forced()))
    try:
        yield
    finally:
        _COMMAND.reset(token)


def is_forced() -> bool:
    command = _COMMAND.get()
    return command is not None and command.force


def note_input(path: str | os.PathLike[str]) -> None:
    """Protect a file that is being read, such as one that another file names."""
    if command := _COMMAND.get():
        command.inputs.add(Path(path))


def check_is_no_input(path: Path, inputs: Iterable[str | os.PathLike[str] | None]) -> None:
    """Refuse an output that is an input, holds one or lies in one, also through a link."""
    target, command = path.resolve(), _COMMAND.get()
    if not target.exists():
        return
    given = [*map(Path, filter(None, inputs)), *(command.inputs if command else ())]
    for source in filter(Path.exists, given):
        if target.samefile(source) or target in source.resolve().parents:
            raise InputError(f"{path}: would overwrite the input {source}; choose another name")
        if source.resolve() in target.parents:
            raise InputError(f"{path}: is part of the input {source}; choose another name")


def check_is_replaceable(path: Path, is_own: Recogniser | None) -> None:
    """Refuse to replace a file that holds something which `is_own` does not recognise."""
    command = _COMMAND.get()
    if command is None or command.force or not path.is_file():
        return
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head and not (is_own and is_own(head)):
        cause = "is not this command's own output" if is_own else "may hold your edits"
        raise InputError(f"{path}: exists, and {cause}; choose another name, or give --force")


def without_folders(text: str, paths: Iterable[str | Path]) -> str:
    """Return text for others to read, in which each of `paths` is cut to its last part."""
    spellings = {str(each) for path in paths for each in (path, Path(path), Path(path).absolute())}
    for path in sorted(spellings, key=len, reverse=True):
        if Path(path).name:
            text = text.replace(path, Path(path).name)
    return text
