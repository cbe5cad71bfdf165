"""A list that lives in a temporary file, for recordings that memory need not hold."""

import array
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_IN_MEMORY = 2**20


class Spool(Sequence[T]):
    """Takes 8 bytes of memory for each item. Reading an item gives a new copy of it."""

    def __init__(self, items: Iterable[T] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._ends = array.array("q", [0])
        for item in items:
            self.append(item)

    def append(self, item: T) -> int:
        """Add an item, and return its size in bytes."""
        self._file.seek(self._ends[-1])
        size = self._file.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        self._ends.append(self._ends[-1] + size)
        return size

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[each] for each in chosen]
        self._file.seek(self._ends[chosen])
        return pickle.loads(self._file.read(self._ends[chosen + 1] - self._ends[chosen]))
