"""Write output whole or not at all, and never over an input."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from fusion_nodes.errors import InputError

PathLike = str | os.PathLike[str]

_STANDARD_OUTPUT = ("-", "/dev/stdout")


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse a place where no file can go; call it before long work, to fail early."""
    if str(path) in _STANDARD_OUTPUT:
        return
    with _reporting(path):
        _check_place(Path(path), inputs)
        if Path(path).is_dir():
            raise InputError(f"{path}: is a folder; name a file for the output")


@contextlib.contextmanager
def output_file(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that becomes `path` if the block succeeds.

    `-` is standard output.
    """
    check_output(path, inputs)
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
                if target.exists():
                    shutil.copymode(target, scratch)
                _flush(scratch)
                scratch.replace(target)


@contextlib.contextmanager
def output_folder(
    path: PathLike, inputs: Iterable[PathLike | None] = (), replaces: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder that becomes `path` if the block succeeds.

    An existing folder is replaced only if it holds nothing but files named in `replaces`.
    """
    with _reporting(path):
        _check_place(Path(path), inputs)
        target = Path(path).resolve()
        if target.exists() and not (target.is_dir() and set(os.listdir(target)) <= set(replaces)):
            raise InputError(f"{path}: already exists; remove it, or choose another name")
        with _scratch(target.parent) as folder:
            scratch = folder / "new"
            scratch.mkdir()
            yield scratch
            for file in scratch.iterdir():
                _flush(file)
            if target.exists():
                target.replace(folder / "old")
            scratch.replace(target)


def write_text(path: PathLike, text: str, inputs: Iterable[PathLike | None] = ()) -> None:
    """Write UTF-8 text through `output_file`."""
    with output_file(path, inputs) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _check_place(path: Path, inputs: Iterable[PathLike | None]) -> None:
    target = path.resolve()
    for source in (Path(given) for given in inputs if given and Path(given).exists()):
        same = target.exists() and target.samefile(source)
        if same or target in source.resolve().parents:
            raise InputError(f"{path}: would overwrite the input {source}; choose another name")
        if target.exists() and source.resolve() in target.parents:
            raise InputError(f"{path}: is part of the input {source}; choose another name")
    if not target.parent.is_dir():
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
