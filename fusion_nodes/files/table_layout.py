"""Find a table's separator, header and rows among whatever else the file holds."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fusion_nodes.errors import InputError
from fusion_nodes.files.table_cells import decimal_marks

MAX_COLUMNS = 2000

_SEPARATORS = ",;\t| "
_HEADER_SEARCH_LINES = 200
_LONGEST_HEADER = 100_000
_UNIT = re.compile(r"[\[(]([^\[\]()]*)[\])]$")
_VALUE = re.compile(r"[+\-−.]?(\d(?!/)|nan$|inf$)", re.IGNORECASE)
_NAME = re.compile(r"[#%]? ?[^\W\d]")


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


def column_key(name: str) -> str:
    """Return what identifies a column, whatever its letter case, spacing and unit."""
    plain = _UNIT.sub("", unicodedata.normalize("NFKC", name).strip())
    return "".join(filter(str.isalnum, plain.lower()))


def split_table(text: str, source: str, expected: Sequence[str]) -> Layout:
    """Split `text` at the header that has most of the `expected` names."""
    lines = text.split("\n")
    start, separator = _find_header(lines, source, expected)
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    records = _records(lines, start, separator)
    names = next(records, (0, []))[1]
    while names and not names[-1]:
        names.pop()
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{source}, line {start + 1}: has more than {MAX_COLUMNS} columns")
    keys = [column_key(name) for name in names]
    # A repeated header is what joining two files leaves.
    body = [
        (line, row)
        for line, row in records
        if any(row) and not (row[0].lstrip("\ufeff") == names[0] and row[1:] == names[1:])
    ]
    if _has_row_names(body, len(names)):
        body = [(line, row[1:]) for line, row in body]
    units = [found[1] if (found := _UNIT.search(name)) else "" for name in names]
    if body and _is_units_row(body[0][1], keys):
        below = body.pop(0)[1] + [""] * len(names)
        units = [unit or cell.strip("[]()") for unit, cell in zip(units, below, strict=False)]

    layout = Layout(names, units, start + 1, [], [], [], ".")
    for line, row in body:
        if len(row) >= len(names) and not any(row[len(names) :]):
            layout.rows.append(row)
            layout.lines.append(line)
        elif not row[0].startswith("#"):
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
    return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield (line number, cells). A quote that is never closed costs only its own line."""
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


def _has_row_names(body: list[tuple[int, list[str]]], width: int) -> bool:
    """Tell R's layout, whose index column has no place in the header."""
    return len(body) > 1 and all(
        len(row) == width + 1 and row[-1] and row[0] == str(number)
        for number, (_, row) in enumerate(body, start=1)
    )


def _is_units_row(row: list[str], keys: list[str]) -> bool:
    return len(row) >= len(keys) > 2 and not any(map(_VALUE.match, row))
