"""The one reader and the one writer of tables.

A reader asks a `Table` for whole columns, which always have one entry per row. A row with a bad
cell is counted and marked unusable, and `steps` or `rows` then gives those that are left:

    table = read_table(path, ["time", "u", "v"], rejections, strict)
    stamps, pixels = table.times(), table.vectors(["u", "v"])
    table.reject(pixels[:, 0] < 0, "u is negative")
    for stamp, rows in table.steps(stamps):
        ...
"""

import csv
import difflib
import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files import table_cells as cells
from fusion_nodes.files.output import PathLike, output_file
from fusion_nodes.files.replacing import Recogniser
from fusion_nodes.files.table_layout import Layout, column_key, split_table
from fusion_nodes.files.table_units import check_radians, check_seconds
from fusion_nodes.files.text_file import read_text
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import SECOND, format_stamp

T = TypeVar("T")

MAX_TABLE_BYTES = 256 * 2**20

_CHUNK_ROWS = 500
_NEEDS_QUOTES = re.compile('[",\n]')
_LATEST = 9_000_000_000 * SECOND
_NOT_SI = re.compile(r"\b(deg(rees?)?|[mck]m|ft|inch(es)?|[muµμn]s|min|mph|samples?)(\b|\d)|°")
_RAGGED = "the row has more or fewer cells than the header; quote text and decimal commas"
_GROUPING_COLUMNS = ("object", "camera", "label")
_RESULT_COLUMNS = {"sources", "rivals"}
_BOX_COLUMNS = ".+_(left|top|right|bottom)"
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class Table:
    """A table's cells by column name, and which rows are still usable."""

    def __init__(
        self,
        path: PathLike,
        layout: Layout,
        rejections: Rejections,
        strict: bool,
        is_whole: bool = True,
    ) -> None:
        self.path = Path(path)
        self.columns = layout.names
        self.lines: IntArray = np.array(layout.lines, dtype=int)
        """Each row's line in the file, from 1."""
        self.usable: BoolArray = np.ones(len(layout.rows), dtype=bool)
        self.rejections = rejections
        self._layout = layout
        self._by_place = list(zip(*layout.rows, strict=False)) or [()] * len(layout.names)
        self._strict, self._is_whole = strict, is_whole
        self.first_fault: tuple[int, str] | None = None
        """The line and the cause of the earliest rejection."""
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(layout.names):
            self._places.setdefault(column_key(name), []).append(place)
        if layout.ragged:
            self._count(layout.ragged[0], len(layout.ragged), _RAGGED, "")

    def __len__(self) -> int:
        return len(self.usable)

    def has(self, *names: str) -> bool:
        return all(column_key(name) in self._places for name in names)

    def has_variances(self, *names: str) -> bool:
        """Tell whether each of `names` has a `var_` or an `sd_` column."""
        return all(self.has(f"var_{name}") or self.has(f"sd_{name}") for name in names)

    def require(self, *names: str) -> None:
        if missing := [name for name in names if not self.has(name)]:
            others = [name for name in self.columns if name not in names]
            close = difflib.get_close_matches(missing[0], others, n=1, cutoff=0.7)
            hint = f"; is it the one called {close[0]}?" if close else ""
            plural = "s" if len(missing) > 1 else ""
            raise self.error(f"lacks the column{plural} {', '.join(missing)}{hint}")

    def error(self, cause: str, line: int | None = None) -> InputError:
        """Return an error that names this file and a line, by default the header's."""
        return InputError(
            f"{self.path}, line {line or self._layout.header_line}: {one_line(cause)}"
        )

    def text(self, name: str, default: str | None = None) -> list[str]:
        """Return a column's text. Without a `default`, the column and each cell must be there."""
        if default is not None and not self.has(name):
            return [default] * len(self)
        column = self._cells(name)
        distinct = set(column)
        # pandas saves whole numbers with a point as soon as one of them is missing.
        as_floats = all(re.fullmatch(r"(-?\d+\.0)?", cell) for cell in distinct)
        meaning = {cell: cell[:-2] if as_floats else cells.unguard_text(cell) for cell in distinct}
        if "" in distinct and default is None:
            self.reject([not cell for cell in column], f"{name} is empty")
        self._warn_of_spellings(name, column)
        return [meaning[cell] or default or "" for cell in column]

    def numbers(
        self,
        name: str,
        default: float | None = None,
        limit: float | None = MAX_COORDINATE,
        words: Mapping[str, str] | None = None,
    ) -> Array:
        """Return a column (n,) of finite numbers within ±`limit`; rows with others are rejected.

        With a `default`, which may be NaN, the column may be absent and a cell empty or NaN.
        `limit=None` lets infinity through. `words` gives the numbers that some words stand for.
        """
        if default is not None and not self.has(name):
            return np.full(len(self), float(default))
        column = self._cells(name, numeric=True)
        if words:
            column = [words.get(cell.lower(), cell) for cell in column]
        values = self._floats(name, column)
        absent = np.isnan(values)
        if default is None:
            self.reject(absent, f"{name} is empty or NaN")
        if limit is not None:
            self.reject(np.isinf(values), f"{name} is infinite")
            beyond = np.abs(values) > limit
            self.reject(beyond, f"{name} lies beyond {limit:.0e}".replace("e+0", "e"), column)
            values[beyond] = 0.0
        values[absent] = 0.0 if default is None else default
        return values

    def vectors(self, names: Sequence[str], default: float | None = None) -> Array:
        """Return several columns of `numbers` as (n, k)."""
        return np.stack([self.numbers(name, default) for name in names], axis=1)

    def angles(self, name: str, default: float | None = None) -> Array:
        """Return `numbers` in radians, refusing a column of degrees."""
        values = self.numbers(name, default)
        check_radians(self, name, values)
        return values

    def unit(self, name: str) -> str:
        """Return the unit that the header gives a column, if any."""
        return self._layout.units[self._places[column_key(name)][0]]

    def flags(self, name: str) -> Array:
        """Return an optional column of numbers in which true and yes are 1, and false and no 0."""
        return self.numbers(name, 0.0, words=_TRUTHS)

    def sensor_times(self) -> IntArray:
        """Return the `times` of a sensor of moving things, refusing milliseconds."""
        stamps = self.times()
        first = self._places["time"][0]
        is_dated = any(":" in row[first] for row in self._layout.rows[:1])
        if not (self.unit("time") or is_dated or self.has("sources")):
            check_seconds(self, stamps)
        return stamps

    def times(self, name: str = "time") -> IntArray:
        """Return a column of seconds or ISO dates as exact nanoseconds (n,), int64."""
        column = self._cells(name, numeric=True)
        stamps = self._each_distinct(name, column, cells.parse_time)
        reason = f"{name} is neither seconds nor a date such as 2024-01-31T12:00:00.5"
        self.reject([stamp is None for stamp in stamps], reason, column)
        late = [stamp is not None and abs(stamp) > _LATEST for stamp in stamps]
        reason = f"{name} is too large for seconds; convert milli-, micro- or nanoseconds"
        self.reject(late, reason, column)
        kept = [0 if far else stamp or 0 for stamp, far in zip(stamps, late, strict=True)]
        return np.array(kept, dtype=np.int64)

    def variances(self, name: str) -> Array:
        """Return `var_NAME`, or the square of `sd_NAME`, as (n,); NaN where neither is given."""
        variances = self.numbers(f"var_{name}", math.nan, limit=None)
        deviations = self.numbers(f"sd_{name}", math.nan, limit=None)
        self.reject(deviations < 0, f"sd_{name} is negative")
        with np.errstate(over="ignore", under="ignore"):
            return np.where(np.isnan(variances), deviations**2, variances)

    def covariances(self, names: Sequence[str]) -> Array:
        """Return (n, k, k), unchecked: a variance not given is NaN, a covariance not given 0."""
        matrices = np.zeros((len(self), len(names), len(names)))
        for i, name in enumerate(names):
            matrices[:, i, i] = self.variances(name)
        for (i, a), (j, b) in itertools.combinations(enumerate(names), 2):
            column = f"cov_{a}_{b}" if self.has(f"cov_{a}_{b}") else f"cov_{b}_{a}"
            matrices[:, i, j] = matrices[:, j, i] = self.numbers(column, 0.0, limit=None)
        return matrices

    def reject(self, mask: Any, reason: str, values: Sequence[Any] | None = None) -> None:
        """Mark rows unusable, counting each under its first reason; `values` give the example."""
        rows = np.flatnonzero(np.asarray(mask, dtype=bool) & self.usable)
        if len(rows):
            self.usable[rows] = False
            example = "" if values is None else f": '{values[rows[0]]!s:.60}'"
            self._count(int(self.lines[rows[0]]), len(rows), reason, example)

    def reject_faults(self, faults: IntArray, reasons: Sequence[str]) -> None:
        """Reject each row whose code in `faults` (n,) is not 0, under `reasons[code]`."""
        for code in sorted(set(faults.tolist()) - {0}):
            self.reject(faults == code, reasons[code])

    def warn(self, mask: Any, reason: str) -> None:
        """Count rows that stay in use but deserve a look; `strict` lets them pass."""
        rows = np.flatnonzero(np.asarray(mask, dtype=bool) & self.usable)
        if len(rows):
            self.rejections.add(str(self.path), reason, len(rows), f"line {self.lines[rows[0]]}")

    def rows(self) -> IntArray:
        """Return the usable rows' indices. A whole table with only rejected rows is an error."""
        if self._is_whole and self.first_fault and not self.usable.any():
            line, cause = self.first_fault
            raise self.error(f"{cause}; no row is usable", line)
        return np.flatnonzero(self.usable)

    def steps(self, stamps: IntArray) -> Iterator[tuple[int, IntArray]]:
        """Return each distinct stamp, ascending, with its usable rows in the file's order."""
        rows = self.rows()
        rows = rows[np.argsort(stamps[rows], kind="stable")]
        distinct, starts = np.unique(stamps[rows], return_index=True)
        ends = itertools.pairwise([*starts.tolist(), len(rows)])
        return zip(distinct.tolist(), (rows[start:end] for start, end in ends), strict=True)

    def _warn_of_spellings(self, name: str, column: Sequence[str]) -> None:
        if column_key(name) in _GROUPING_COLUMNS:
            if column_key(name) == "label":  # The case of a label means nothing.
                column = [cell.lower() for cell in column]
            usual: dict[str, str] = {}
            odd = {
                cell
                for cell, _ in Counter(column).most_common()
                if usual.setdefault(cells.loose_spelling(cell), cell) != cell
            }
            reason = f"{name} differs from another only in case or punctuation, but is kept apart"
            self.warn([cell in odd for cell in column], reason)

    def _count(self, line: int, count: int, reason: str, example: str) -> None:
        if self._strict:
            raise self.error(reason + example, line)
        fault = line, reason + example
        self.first_fault = min(self.first_fault or fault, fault)
        self.rejections.add(str(self.path), reason, count, f"line {line}{example}")

    def _cells(self, name: str, numeric: bool = False) -> Sequence[str]:
        self.require(name)
        first, *repeats = self._places[column_key(name)]
        if any(self._by_place[place] != self._by_place[first] for place in repeats):
            raise self.error(f"two different columns are called {name}; remove one")
        unit = self._layout.units[first]
        if numeric and _NOT_SI.search(unit.lower()):
            raise self.error(f"{name} is in {unit}; convert it to metres, seconds or radians")
        return self._by_place[first]

    def _floats(self, name: str, column: Sequence[str]) -> Array:
        if self._layout.decimal_marks == "." and "_" not in "".join(column):
            try:
                return np.array([float(cell or "nan") for cell in column])
            except ValueError:
                pass
        column = ["nan" if cells.is_missing(cell) else cell for cell in column]
        plain = self._each_distinct(name, column, cells.plain_number)
        self.reject([text is None for text in plain], f"{name} is not a number", column)
        return np.array([float(text or "nan") for text in plain])

    def _each_distinct(self, name: str, column: Sequence[str], parse: Any) -> list[Any]:
        distinct = dict.fromkeys(column)
        mark = cells.column_mark(distinct, self._layout.decimal_marks)
        try:
            parsed = {cell: parse(cell, mark) for cell in distinct}
        except cells.AmbiguousNumberError as error:
            cause = f"{name} is '{error}', with a decimal mark or a thousands separator"
            line = int(self.lines[column.index(str(error))])
            raise self.error(f"{cause}; save the table with decimal points only", line) from None
        return [parsed[cell] for cell in column]


def read_table(
    path: PathLike,
    required: Sequence[str] = ("time",),
    rejections: Rejections | None = None,
    strict: bool = False,
) -> Table:
    """Read a table that has the `required` columns. With `strict`, a rejection is an error."""
    layout = split_table(read_text(path, MAX_TABLE_BYTES), str(path), required or ["time"])
    table = Table(path, layout, Rejections() if rejections is None else rejections, strict)
    table.require(*required)
    return table


def covariance_columns(names: Sequence[str]) -> list[str]:
    """Return the `var_A` and then the `cov_A_B` columns of a full covariance."""
    pairs = itertools.combinations(names, 2)
    return [f"var_{name}" for name in names] + [f"cov_{a}_{b}" for a, b in pairs]


def covariance_cells(covariances: Array) -> Array:
    """Return covariances (..., k, k) as (..., k (k + 1) / 2), in `covariance_columns` order."""
    size = covariances.shape[-1]
    pairs = [(i, i) for i in range(size)] + list(itertools.combinations(range(size), 2))
    return covariances[..., [i for i, _ in pairs], [j for _, j in pairs]]


def write_table(
    path: PathLike,
    columns: Sequence[str],
    rows: Iterable[Sequence[Any] | Mapping[str, Any]],
    inputs: Iterable[PathLike | None] = (),
    optional: str = "",
) -> int:
    """Write rows as they come, whole or not at all, and return their number.

    `time` is given in integer nanoseconds. None, NaN and a name that a mapping lacks are empty.
    `optional` matches the columns that this writer gives only at times.
    """
    listed = ([row.get(n) for n in columns] if isinstance(row, Mapping) else row for row in rows)
    first = list(itertools.islice(listed, 1))
    count = 0
    with (
        output_file(
            path, inputs, functools.partial(_is_alike, columns, first, optional)
        ) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.write(",".join(map(_quoted, columns)) + "\n")
        for chunk in in_chunks(itertools.chain(first, listed)):
            by_column = zip(columns, zip(*chunk, strict=True), strict=True)
            texts = itertools.starmap(_format_column, by_column)
            file.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")
            count += len(chunk)
    return count


def in_chunks(
    items: Iterable[T], rows_of: Callable[[T], int] = lambda item: 1
) -> Iterator[list[T]]:
    """Gather items until they hold enough rows to be worth formatting together."""
    chunk, count = list[T](), 0
    for item in items:
        chunk.append(item)
        if (count := count + rows_of(item)) >= _CHUNK_ROWS:
            yield chunk
            chunk, count = [], 0
    if chunk:
        yield chunk


def table_like(path: Path) -> Recogniser:
    """Return a test for tables of the same kind as this one, which `write_table` wrote."""
    with path.open(encoding="utf-8", newline="") as file:
        columns, *first = itertools.islice(csv.reader(file), 2)
    return functools.partial(_is_alike, columns, first, "")


def _is_alike(
    columns: Sequence[str], first: Sequence[Sequence[Any]], optional: str, head: bytes
) -> bool:
    """Say whether a file starts as a table of these `columns` and this `first` row does."""
    old, *rows = csv.reader(head.decode(errors="replace").replace("\0", "").splitlines()[:2])
    if "sources" in old and "sources" in columns:
        # A sensor's own table may have every column of the fused one, but names no sources.
        is_fused = not first or first[0][columns.index("sources")]
        if is_fused and rows and not dict(zip(old, rows[0], strict=False)).get("sources"):
            return False
    differing = set(old) - set(columns)
    if not _RESULT_COLUMNS.intersection(old):  # Else an older release may have had fewer columns.
        differing |= set(columns) - set(old)
    return all(re.fullmatch(f"{_BOX_COLUMNS}|{optional}", name) for name in differing)


def _format_column(name: str, values: Sequence[Any]) -> Iterable[str]:
    """A number is the shortest text that reads back exactly; NaN, "not known", is an empty cell."""
    kinds = set(map(type, values))
    if kinds <= {float, np.float64} and name != "time":
        return ",".join(map(float.__repr__, values)).replace("nan", "").split(",")
    form = format_stamp if name == "time" else _format_cell
    # Values of different types may be equal, as 1 and 1.0 are, and yet have different texts.
    return map(functools.cache(form) if len(kinds) == 1 else form, values)


def _format_cell(value: Any) -> str:
    if isinstance(value, (float, np.floating)):
        return "" if math.isnan(value) else repr(float(value))
    if isinstance(value, str):
        return _quoted(cells.guard_text(value.replace("\0", "").replace("\r", "\n")))
    return "" if value is None else str(int(value))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
