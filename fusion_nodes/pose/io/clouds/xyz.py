"""Points as lines of text: XYZ, PTS, CSV and their kin."""

import re
from collections.abc import Iterator

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.io.clouds.fields import numbers
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, check_point_count

_MAX_TITLE_LINES = 200
_MAX_LINE = 10_000
_BLOCK = 200_000
"""Characters."""
_UNIT = re.compile(r" ?[\[(](\w+)[\])]")
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
_COMMENT = ("#", "//", "%")


def parse_xyz(text: str) -> Cloud:
    """Return the points: the columns named x, y and z, or else the first three after any index."""
    check_point_count(text.count("\n") - _MAX_TITLE_LINES)
    blocks = _blocks(text)
    lines = next(blocks)
    start, separator = _first_point(lines)
    rows, count = _rows(lines[start:], start, separator), len(lines)
    header = next((line for line in reversed(lines[:start]) if _names(line, separator)), "")
    columns = _named_columns(header, separator, len(rows[0][1])) or _unnamed_columns(rows)
    parts = [np.column_stack([_column(rows, column) for column in columns])]
    for lines in blocks:
        rows, count = _rows(lines, count, separator), count + len(lines)
        parts.append(np.column_stack([_column(rows, column) for column in columns]))
    points = np.concatenate(parts)
    unit = _UNIT.search(header.lower())
    return Cloud.of(points * _METRES.get(unit.group(1), 1.0) if unit else points)


def _blocks(text: str) -> Iterator[list[str]]:
    """Yield the lines some at a time, since split text takes twenty times the memory."""
    start = 0
    while start <= len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        yield text[start:end].replace('"', "").replace("−", "-").split("\n")
        start = end + 1


def _rows(lines: list[str], before: int, separator: str | None) -> list[tuple[int, list[str]]]:
    """Return the number and the cells of each line that holds a point."""
    return [
        (number, cells)
        for number, line in enumerate(lines, before + 1)
        if any(cells := _cells(line, separator)) and not line.lstrip().startswith(_COMMENT)
    ]


def _first_point(lines: list[str]) -> tuple[int, str | None]:
    """Return the first line that begins with three numbers, and its separator; None is spaces."""
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for separator in (";", "|", None, ","):
            cells = _cells(line[:_MAX_LINE], separator)
            if len(cells) >= 3 and all(map(_is_number, cells[:3])):
                return number, separator
    raise InputError("no line starts with three numbers; give a PLY, PCD, XYZ, STL or OBJ file")


def _cells(line: str, separator: str | None) -> list[str]:
    return line.strip().split(separator)


def _is_number(cell: str) -> bool:
    try:
        numbers([cell.encode()])
    except InputError:
        return False
    return not cell.endswith(",")


def _names(line: str, separator: str | None) -> list[str]:
    """Return the line's column names if x, y and z are among them."""
    plain = _UNIT.sub("", line[:_MAX_LINE].lower()).lstrip("#/% ")
    cells = _cells(plain, separator) if separator and separator in plain else plain.split()
    names = [cell.strip(" ,") for cell in cells]
    return names if {"x", "y", "z"} <= set(names) else []


def _named_columns(header: str, separator: str | None, width: int) -> list[int]:
    names = _names(header, separator)
    if names and separator == "," and width > len(names) + 1:
        raise InputError("commas both separate the columns and mark decimals; use semicolons")
    # R and pandas may leave the index column without a name.
    shift = int(width == len(names) + 1)
    return [names.index(name) + shift for name in "xyz" if names]


def _unnamed_columns(rows: list[tuple[int, list[str]]]) -> list[int]:
    first = [cells[0].strip() for _, cells in rows]
    counts_up = any(first == [str(origin + i) for i in range(len(first))] for origin in (0, 1))
    has_fourth = len(rows[0][1]) > 3 and bool(rows[0][1][3].strip())
    return [1, 2, 3] if counts_up and has_fourth and len(rows) > 1 else [0, 1, 2]


def _column(rows: list[tuple[int, list[str]]], column: int) -> Array:
    try:
        return numbers([(cells[column].strip() or "nan").encode() for _, cells in rows])
    except (IndexError, InputError):
        for number, cells in rows:
            if len(cells) <= column:
                raise InputError(f"line {number}: the point lacks a coordinate") from None
            if not _is_number(cells[column].strip() or "nan"):
                raise InputError(f"line {number}: {cells[column][:30]!r} is not a number") from None
        raise
