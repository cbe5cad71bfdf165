"""Numbers, times and text in a table's cells, as people and spreadsheets write them."""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Collection, Iterable

from fusion_nodes.streams.stamps import SECOND

_MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none", "-", "--", "—"))
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_POINT = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(,\d{3})+)\.\d+(e[+-]?\d+)?", re.IGNORECASE)
_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(\1\d{3})*(?=$|(?!\1)[.,]\d*$)")
_DATE = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?"
    r" ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_SECONDS = re.compile(r"(\d{1,10})\.(\d{1,9})", re.ASCII)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_EXACT = decimal.Context(prec=60, traps=[])
_LONGEST_NUMBER = 400
_EPOCH = datetime.datetime(1970, 1, 1)


class AmbiguousNumberError(ValueError):
    """A cell such as `1,234`, in a table that does not show what its separator means."""


def decimal_marks(cells: Iterable[str]) -> str:
    """Return the decimal marks that cells show unambiguously: `.`, `,`, both or nothing."""
    marks = set()
    for cell in cells:
        if len(cell) <= _LONGEST_NUMBER and not _EITHER.fullmatch(cell):
            if _POINT.fullmatch(cell):
                marks.add(".")
            elif _COMMA.fullmatch(cell):
                marks.add(",")
    return "".join(sorted(marks))


def column_mark(column: Collection[str], table_marks: str) -> str:
    """Return one column's decimal mark, or nothing if that is unclear.

    A spreadsheet that uses commas leaves points in what it took for text, so a table may have both.
    """
    if len(table_marks) < 2:
        return table_marks
    own = decimal_marks(column)
    if not own and not any("." in cell for cell in column):
        return ","
    return own if len(own) == 1 else ""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def plain_number(cell: str, mark: str) -> str | None:
    """Return a cell as Python writes numbers, or None if it is no number."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").lower()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-") and mark == ",":
        text = "-" + text[:-1]
    if _EITHER.fullmatch(text):
        if ("," in text and not mark) or ("." in text and mark == ","):
            raise AmbiguousNumberError(cell)
        text = text.replace(",", "." if mark == "," else "")
    else:
        if (grouped := _GROUPED.match(text)) and grouped[1] != mark:
            text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
        text = text.replace(",", ".")
    return text if _PLAIN.fullmatch(text) else None


def parse_time(cell: str, mark: str) -> int | None:
    """Return decimal seconds or an ISO date (UTC unless it says otherwise) as nanoseconds."""
    if mark == "." and (usual := _SECONDS.fullmatch(cell)):
        return int(usual[1] + usual[2].ljust(9, "0"))
    if date := _DATE.fullmatch(cell):
        return _date_stamp(date)
    text = plain_number(cell, mark)
    if text is None or not abs(float(text)) < 1e30:
        return None
    exact = _EXACT.scaleb(_EXACT.create_decimal(text), 9)
    return int(_EXACT.to_integral_value(exact))


def _date_stamp(date: re.Match[str]) -> int | None:
    year, month, day, hour, minute, second = (int(part or 0) for part in date.groups()[:6])
    try:
        moment = datetime.datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    fraction, sign, zone_hours, zone_minutes = date.groups()[6:]
    zone = (int(zone_hours or 0) * 3600 + int(zone_minutes or 0) * 60) * (-1 if sign == "-" else 1)
    whole = (moment - _EPOCH) // datetime.timedelta(seconds=1) - zone
    return whole * SECOND + int((fraction or "").ljust(9, "0")[:9])


def loose_spelling(text: str) -> str:
    """Return what is left of a name without its letter case and a stray final mark."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".,;")


def guard_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = _FORMULA.match(text) and not _PLAIN.fullmatch(text)
    return "'" + text if is_formula else text


def unguard_text(cell: str) -> str:
    """Undo `guard_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
