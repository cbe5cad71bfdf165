"""Pieces of HTML. Every plain string that they are given stays text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from fusion_nodes.apps.report.measures import Measure


class Html(str):
    """Markup that is escaped already."""


def tag(name: str, *content: str, **attributes: object) -> Html:
    """Return an element. An attribute's name loses a last `_`, and has `-` for any other."""
    given = {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items()}
    start = name + "".join(f' {key}="{escape(str(value))}"' for key, value in given.items())
    return Html(f"<{start}>" if name == "input" else f"<{start}>{joined(content)}</{name}>")


def joined(content: Iterable[str]) -> Html:
    return Html("".join(each if isinstance(each, Html) else escape(each) for each in content))


def notes(*lines: str) -> Html:
    return joined(tag("p", line, class_="note") for line in lines)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> Html:
    """Each row is headed by its first cell. Where it is narrow, cells name their own column."""

    def row(cells: Sequence[str]) -> Html:
        named = zip(columns[1:], cells[1:], strict=True)
        rest = (tag("td", cell, data_column=column) for column, cell in named)
        return tag("tr", tag("th", cells[0], scope="row"), *rest)

    head = tag("thead", tag("tr", *(tag("th", column, scope="col") for column in columns)))
    return tag("table", head, tag("tbody", *map(row, rows)), class_=style)


def pairs(values: Mapping[str, str]) -> Html:
    return tag("dl", *(tag("div", tag("dt", key), tag("dd", text)) for key, text in values.items()))


def glossary(measures: Iterable[Measure]) -> Html:
    lines = (tag("li", tag("b", each.name), f": {each.meaning}") for each in measures)
    return tag("ul", *lines, class_="glossary")


def folded(summary: str, *content: str) -> Html:
    return tag("details", tag("summary", summary), *content)
