"""Progress bars for work that may last."""

import sys
from collections.abc import Iterable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

WANTED: ContextVar[bool] = ContextVar("progress", default=False)
"""Set by the commands. Nodes, and programs that call the library, show no bars."""


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Show a progress bar on a terminal, once the work has lasted half a second."""
    if not (WANTED.get() and sys.stderr.isatty()):
        return items
    try:
        from tqdm import tqdm
    except ImportError:  # A colcon install need not have it.
        return items
    return tqdm(items, desc=description, total=total, delay=0.5, leave=False)
