"""Read a table of any length as a series of `Table`s, in order of time.

One pass sorts the rows into a temporary file by time, so memory holds one batch whatever their
order. A time's rows are never parted. A short table is its own only batch.
"""

import array
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files import text_file
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.spool import Spool
from fusion_nodes.files.table_layout import Layout, split_pieces
from fusion_nodes.files.tables import MAX_TABLE_BYTES, Table
from fusion_nodes.geometry.arrays import BoolArray, IntArray
from fusion_nodes.progress import progress
from fusion_nodes.streams.rejections import Rejections

T = TypeVar("T")

_BATCHES_IN_MEMORY = 3


def read_head(path: PathLike, required: Sequence[str] = ("time",)) -> Table:
    """Return a table's first rows, to look at its columns. Nothing is counted."""
    table = Table(path, next(_layouts(path, required)), Rejections(), False)
    table.require(*required)
    return table


def has_columns(path: PathLike, *choices: Sequence[str]) -> bool:
    """Say whether a table has all the columns of any of `choices`, by its first piece alone."""
    table = Table(path, next(_layouts(path, ())), Rejections(), False)
    return any(table.has(*names) for names in choices)


def read_batches(
    path: PathLike,
    required: Sequence[str] = ("time",),
    rejections: Rejections | None = None,
    strict: bool = False,
) -> Iterator[Table]:
    """Yield what `read_table` gives, in batches of ascending `time`; there is at least one."""

    def times(table: Table) -> IntArray:
        table.require(*required)
        return table.times()

    for table in in_batches(path, _layouts(path, required), times, rejections, strict):
        table.require(*required)
        yield table


def read_items(
    path: PathLike,
    required: Sequence[str],
    parse: Callable[[Table], Iterable[T]],
    rejections: Rejections | None = None,
    strict: bool = False,
) -> Sequence[T]:
    """Return what `parse` makes of all batches, on disk if many. All faults are met by then."""
    parsed = map(parse, read_batches(path, required, rejections, strict))
    first = list(itertools.islice(parsed, _BATCHES_IN_MEMORY + 1))
    keep = list if len(first) <= _BATCHES_IN_MEMORY else Spool
    batches = itertools.chain(iter(first), parsed)
    del first
    return keep(itertools.chain.from_iterable(batches))


def in_batches(
    path: PathLike,
    pieces: Iterable[Layout],
    times: Callable[[Table], IntArray],
    rejections: Rejections | None,
    strict: bool,
) -> Iterator[Table]:
    """Yield the rows of a file's `pieces` by their `times`, which sees all before any is given."""
    counted = Rejections() if rejections is None else rejections
    pieces = iter(pieces)
    first = list(itertools.islice(pieces, 2))
    if len(first) == 1:
        times(Table(path, first[0], Rejections(), False))
        yield Table(path, first[0], counted, strict)
        return
    rows = _SortedRows(path, first[0])
    pieces = itertools.chain(first, pieces)
    del first
    for piece in progress(pieces, f"sorting {Path(path).name}"):
        table = Table(path, piece, Rejections(), False)
        rows.add(piece, times(table), table.usable)
    faults: list[tuple[int, str]] = []
    any_usable = False
    for layout in progress(rows.batches(), f"reading {Path(path).name}"):
        table = Table(path, layout, counted, strict, is_whole=False)
        yield table
        any_usable |= bool(table.usable.any())
        faults = sorted(filter(None, [*faults, table.first_fault]))[:1]
    if faults and not any_usable:
        raise table.error(f"{faults[0][1]}; no row is usable", faults[0][0])


def _layouts(path: PathLike, required: Sequence[str]) -> Iterator[Layout]:
    return split_pieces(text_file.read_pieces(path, MAX_TABLE_BYTES), str(path), required)


class _SortedRows:
    """Each piece's rows of one time, as a group in a spool. NUL, which no cell has, joins them."""

    def __init__(self, path: PathLike, first: Layout) -> None:
        self._path, self._form = path, replace(first, rows=[], lines=[], ragged=[])
        self._groups = Spool[list[tuple[int, str]]]()
        self._stamps, self._sizes, self._ragged = (array.array("q") for _ in range(3))
        self._marks: set[str] = set()

    def add(self, piece: Layout, stamps: IntArray, is_timed: BoolArray) -> None:
        self._marks.add(piece.decimal_marks)
        self._ragged.extend(piece.ragged)
        groups: dict[int, list[tuple[int, str]]] = {}
        stamp = self._stamps[-1] if self._stamps else 0
        for own, timed, line, row in zip(
            stamps.tolist(), is_timed.tolist(), piece.lines, piece.rows, strict=True
        ):
            stamp = own if timed else stamp  # A row with a bad time stays by its neighbour.
            groups.setdefault(stamp, []).append((line, "\0".join(row)))
        for stamp, group in groups.items():
            self._stamps.append(stamp)
            self._sizes.append(self._groups.append(group))

    def batches(self) -> Iterator[Layout]:
        """Yield batches of about equal size. The first has the file's ragged lines."""
        with_commas = self._marks - {"."}
        marks = "".join(sorted(set("".join(with_commas)))) if with_commas else "."
        order = np.argsort(self._stamps, kind="stable")
        stamps, sizes = np.array(self._stamps)[order], np.array(self._sizes)[order]
        shares = np.arange(0, 1, 1 / (1 + sizes.sum() // text_file.PIECE_BYTES))[1:]
        cuts = np.searchsorted(
            stamps, stamps[np.searchsorted(sizes.cumsum(), shares * sizes.sum())]
        )
        ragged = self._ragged.tolist()
        for batch in np.split(order, sorted(set(cuts.tolist()) - {0})):
            if sum(self._sizes[index] for index in batch) > MAX_TABLE_BYTES:
                raise InputError(f"{self._path}: has over {MAX_TABLE_BYTES >> 20} MiB at one time")
            numbered = sorted(row for index in batch.tolist() for row in self._groups[index])
            lines, rows = [line for line, _ in numbered], [row.split("\0") for _, row in numbered]
            yield replace(self._form, rows=rows, lines=lines, ragged=ragged, decimal_marks=marks)
            ragged = []
