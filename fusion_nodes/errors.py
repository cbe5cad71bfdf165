"""The one error that users are meant to see."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """Input, a file or a parameter cannot be used. The text is one line that names the cause."""


@contextlib.contextmanager
def needs_package(job: str, requirement: str) -> Iterator[None]:
    """Wrap the import of a library that `rosdep` does not install, to name the remedy."""
    try:
        yield
    except ImportError as error:
        raise InputError(f"{job} needs `pip install {requirement}`") from error
