"""Write output whole or not at all, and only where `replacing` allows."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.files.replacing import (
    Recogniser,
    check_is_no_input,
    check_is_replaceable,
    is_forced,
)

PathLike = str | os.PathLike[str]

_STANDARD_OUTPUT = ("-", "/dev/stdout")
_BAG_FILES = ("metadata.yaml", ".db3", ".mcap", ".zstd")


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike | None] = (),
    is_own: Recogniser | None = lambda head: True,
) -> None:
    """Refuse a place where no file can go; call it before long work, to fail early."""
    if str(path) in _STANDARD_OUTPUT:
        return
    with _reporting(path):
        _check_place(Path(path), inputs)
        if Path(path).is_dir():
            raise InputError(f"{path}: is a folder; name a file for the output")
        check_is_replaceable(Path(path), is_own)


@contextlib.contextmanager
def output_file(
    path: PathLike, inputs: Iterable[PathLike | None] = (), is_own: Recogniser | None = None
) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that becomes `path` if the block succeeds.

    `-` is standard output. A command replaces only a file that `is_own` recognises.
    """
    check_output(path, inputs, is_own)
    with _reporting(path):
        to_terminal = str(path) in _STANDARD_OUTPUT
        is_stream = to_terminal or (Path(path).exists() and not Path(path).is_file())
        target = Path(path).resolve()
        with _scratch(None if is_stream else target.parent) as folder:
            scratch = folder / f"output{Path(path).suffix}"
            yield scratch
            if to_terminal:
                sys.stdout.flush()
                sys.stdout.buffer.write(scratch.read_bytes())
            elif is_stream:
                Path(path).write_bytes(scratch.read_bytes())
            else:
                check_is_no_input(Path(path), ())  # The block may have read more files.
                if target.exists():
                    shutil.copymode(target, scratch)
                _flush(scratch)
                scratch.replace(target)


@contextlib.contextmanager
def output_folder(
    path: PathLike, inputs: Iterable[PathLike | None] = (), replaces: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder that becomes `path` if the block succeeds.

    An existing folder is replaced only if it holds nothing but files named in `replaces`, or, by
    force, nothing but a bag.
    """
    with _reporting(path):
        _check_place(Path(path), inputs)
        target = Path(path).resolve()
        if target.exists():
            others = set(os.listdir(target)) - set(replaces) if target.is_dir() else {""}
            is_bag = all(name.endswith(_BAG_FILES) for name in others)
            if others and not (is_bag and is_forced()):
                remedy = "give --force" if is_bag else "remove it"
                raise InputError(f"{path}: already exists; choose another name, or {remedy}")
        with _scratch(target.parent) as folder:
            scratch = folder / "new"
            scratch.mkdir()
            yield scratch
            for file in scratch.iterdir():
                _flush(file)
            if target.exists():
                target.replace(folder / "old")
            scratch.replace(target)


def write_text(
    path: PathLike,
    text: str,
    inputs: Iterable[PathLike | None] = (),
    is_own: Recogniser | None = None,
) -> None:
    """Write UTF-8 text through `output_file`."""
    with output_file(path, inputs, is_own) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _check_place(path: Path, inputs: Iterable[PathLike | None]) -> None:
    check_is_no_input(path, inputs)
    if not path.resolve().parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")


@contextlib.contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    """Yield a hidden folder; beside the target, so that the final rename is atomic."""
    with tempfile.TemporaryDirectory(prefix=".fusion-nodes-", dir=parent) as name:
        yield Path(name)


def _flush(path: Path) -> None:
    # Without this, a power failure just after the rename can leave an empty file.
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _reporting(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
