"""Find a table's separator, header and rows among whatever else the file holds."""

import csv
import functools
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from fusion_nodes.errors import InputError
from fusion_nodes.files.table_cells import decimal_marks

MAX_COLUMNS = 2000

_SEPARATORS = ",;\t| "
_HEADER_SEARCH_LINES = 200
_LONGEST_HEADER = 100_000
_UNIT = re.compile(r"[\[(]([^\[\]()]*)[\])]$")
_VALUE = re.compile(r"[+\-−.]?(\d(?!/)|nan$|inf$)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])")
"""Not what a spreadsheet writes for an error, or for a number that is too wide."""
_NAME = re.compile(r"[#%]? ?[^\W\d]")
_Rows = list[tuple[int, list[str]]]


@dataclass
class Layout:
    """A table split into cells. `ragged` has the lines whose cells do not match the header."""

    names: list[str]
    units: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]
    ragged: list[int]
    decimal_marks: str
    separator: str = ","
    has_row_names: bool = False


@functools.lru_cache(maxsize=512)
def column_key(name: str) -> str:
    """Return what identifies a column, whatever its letter case, spacing and unit."""
    plain = _UNIT.sub("", unicodedata.normalize("NFKC", name).strip())
    return "".join(filter(str.isalnum, plain.lower()))


def split_table(text: str, source: str, expected: Sequence[str]) -> Layout:
    """Split `text` at the header that has most of the `expected` names."""
    return next(split_pieces([text], source, expected))


def split_pieces(texts: Iterable[str], source: str, expected: Sequence[str]) -> Iterator[Layout]:
    """Yield `split_table` of the first piece of a file's text, then each later piece's rows."""
    form, before = None, 0
    for text in texts:
        lines = text.split("\n")
        if form is None:
            form, body = _split_start(lines, source, expected)
        else:
            body = _body(_records(lines, 0, form.separator), form.names)
            body = [(before + n, row) for n, row in body if not _COMMENT.match(lines[n - 1])]
            body = [(line, row[form.has_row_names :]) for line, row in body]
        before += len(lines) - 1
        yield _filled(form, body, text)


def _split_start(lines: list[str], source: str, expected: Sequence[str]) -> tuple[Layout, _Rows]:
    """Return a layout that has no rows yet, and the rows below the header."""
    start, separator = _find_header(lines, source, expected)
    records = _records(lines, start, separator)
    names = next(records, (0, []))[1]
    while names and not names[-1]:
        names.pop()
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{source}, line {start + 1}: has more than {MAX_COLUMNS} columns")
    keys = [column_key(name) for name in names]
    body = _body(records, names)
    comments = {line for line, _ in body if _COMMENT.match(lines[line - 1])}
    if len(comments) == len(body) and any(len(row) == len(names) > 1 for _, row in body):
        raise InputError(
            f"{source}, line {body[0][0]}: every row is a comment, as it starts with #"
        )
    body = [(line, row) for line, row in body if line not in comments]
    if has_row_names := _has_row_names(body, len(names)):
        body = [(line, row[1:]) for line, row in body]
    units = [found[1] if (found := _UNIT.search(name)) else "" for name in names]
    if body and _is_units_row(body[0][1], keys):
        below = body.pop(0)[1] + [""] * len(names)
        units = [unit or cell.strip("[]()") for unit, cell in zip(units, below, strict=False)]
    return Layout(names, units, start + 1, [], [], [], ".", separator, has_row_names), body


def _body(records: Iterable[tuple[int, list[str]]], names: list[str]) -> _Rows:
    """Leave out empty rows, and the repeated header that joining two files leaves."""
    return [
        (line, row)
        for line, row in records
        if any(row) and not (row[0].lstrip("\ufeff") == names[0] and row[1:] == names[1:])
    ]


def _filled(form: Layout, body: _Rows, text: str) -> Layout:
    layout, names, separator = (
        replace(form, rows=[], lines=[], ragged=[]),
        form.names,
        form.separator,
    )
    for line, row in body:
        if len(row) >= len(names) and not any(row[len(names) :]):
            layout.rows.append(row)
            layout.lines.append(line)
        else:
            layout.ragged.append(line)
    if ("," in text and separator != ",") or '"' in text:
        cells = {cell for row in layout.rows for cell in row}
        if any("," in cell and cell[-1].isdigit() for cell in cells):
            layout.decimal_marks = decimal_marks(cells) or ("," if separator == ";" else "")
    return layout


def _find_header(lines: list[str], source: str, expected: Sequence[str]) -> tuple[int, str]:
    wanted = {column_key(name) for name in expected}
    best, found = (0, 0), None
    for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for separator in _SEPARATORS if len(line) <= _LONGEST_HEADER else "":
            if separator == " " and any(other in line for other in ",;|"):
                continue
            if separator not in ", " and separator not in line:  # The comma stood for it.
                continue
            cells = _split_line(line.strip(), separator)[:MAX_COLUMNS]
            names = [cell for cell in cells if _NAME.match(cell)]
            hits = len(wanted & {column_key(name) for name in names})
            # Spaces also part the words of a title, so they win only where nothing else does.
            score = (hits, min(len(names), 2) if separator == " " else len(names))
            if score > best:
                best, found = score, (number, separator)
    if found is None:
        cause = "has no header" if any(map(str.strip, lines)) else "is empty"
        raise InputError(f"{source}, line 1: {cause}; expected columns {', '.join(expected)}")
    return found


def _split_line(line: str, separator: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            return [cell.strip() for cell in cells]
        except csv.Error:
            pass
    return line.split() if separator == " " else list(map(str.strip, line.split(separator)))


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield (line number, cells). A quote that is never closed costs only its own line."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    number = start
    while number < len(lines):
        line, span = lines[number], 1
        cells = None
        if line.count('"') % 2:
            cells, span = _multiline_record(lines[number : number + 20], separator)
        yield number + 1, cells or _split_line(line, separator)
        number += span


def _multiline_record(lines: list[str], separator: str) -> tuple[list[str] | None, int]:
    text = io.StringIO("\n".join(lines))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return [cell.strip() for cell in next(reader)], reader.line_num
    except csv.Error:
        return None, 1


def _has_row_names(body: _Rows, width: int) -> bool:
    """Say whether rows have R's layout, whose index column has no name in the header."""
    return len(body) > 1 and all(
        len(row) == width + 1 and row[-1] and row[0] == str(number)
        for number, (_, row) in enumerate(body, start=1)
    )


def _is_units_row(row: list[str], keys: list[str]) -> bool:
    return len(row) >= len(keys) > 2 and not any(map(_VALUE.match, row))
