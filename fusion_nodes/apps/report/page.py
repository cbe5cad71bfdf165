"""Write a report as one HTML page. Users' text is escaped, and the page may load nothing."""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from fusion_nodes.apps.report.content import Report, ReportScene
from fusion_nodes.apps.report.playback import playback
from fusion_nodes.streams.stamps import format_stamp
from fusion_nodes.streams.status import OK, STALE, WARN, Status

_CHART_KEY = (
    "Position error in metres: green inside the 95% region, red outside it. "
    "Grey is the region's longest semi-axis. Click to go to a time."
)


def render(report: Report) -> Iterator[str]:
    """Yield the page in pieces, since the frames of a long run are large."""
    folder = Path(__file__).parent
    script, style = ((folder / name).read_text("utf-8") for name in ("page.js", "page.css"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    played = [playback(scene) for scene in report.scenes]
    links = [(f"scene-{number}", scene.title) for number, scene in enumerate(report.scenes)]
    links += [("health", "Sensor health"), ("refused", "What was refused")]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(report.title)}</title><style>{style}</style></head><body>",
        f"<h1>{escape(report.title)}</h1>{_notes(report.notes)}<nav>",
        *(f'<a href="#{anchor}">{escape(title)}</a>' for anchor, title in links),
        "</nav><noscript><p>The scenes need JavaScript; the tables do not.</p></noscript>",
        *map(_scene, range(len(played)), report.scenes, played),
        f'<h2 id="health">Sensor health</h2>{_health(report.health)}',
        f'<h2 id="refused">What was refused</h2>{_refused(report.refused)}',
    ]
    yield "\n".join([*parts, '<script type="application/json" id="scenes">['])
    for number, scene in enumerate(played):
        frames = scene.pop("frames")
        yield "," * bool(number) + _json(scene)[:-1] + ',"frames":['
        yield from ("," * bool(index) + _json(frame) for index, frame in enumerate(frames))
        yield "]}"
    yield f"]</script>\n<script>{script}</script></body></html>\n"


def _json(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def is_page(head: bytes) -> bool:
    """Say whether a file starts as `render`'s pages do."""
    return head.startswith(b"<!DOCTYPE html>") and b"<title>Fusion report: " in head


def _scene(number: int, scene: ReportScene, played: dict[str, Any]) -> str:
    notes = [
        f"Time counts from the stamp {format_stamp(int(played['start']))} s. "
        "Filled areas are 95% position regions. Drag to move, double-click to zoom in."
    ]
    if played["every"] > 1:
        notes.append(f"The player shows one frame in {played['every']}; the scores use all.")
    legend = "".join(
        '<label><input type="checkbox" checked><span class="swatch" style="background:'
        f'{layer["colour"] or "var(--ink)"}"></span>{escape(layer["name"])}</label>'
        for layer in played["layers"]
    )
    planes = "".join(f"<option>{name}</option>" for name in ("x–y", "x–z", "y–z"))
    plane = "" if scene.flat else f'<select class="plane" aria-label="View">{planes}</select>'
    last = len(played["times"]) - 1
    return f"""<section class="scene" id="scene-{number}"><h2>{escape(scene.title)}</h2>
{_notes([*notes, *scene.notes])}<div class="legend">{legend}</div>
<canvas class="view" role="img" aria-label="The scene at the chosen time"></canvas>
<div class="controls"><button class="play">Play</button>
<input type="range" min="0" max="{last}" value="{last // 2}" aria-label="Time"><output></output>
<select class="speed" aria-label="Speed"><option value="0.25">¼×</option>
<option value="1" selected>1×</option><option value="4">4×</option></select>{plane}
<button class="in" aria-label="Zoom in">+</button>
<button class="out" aria-label="Zoom out">−</button><button class="fit">Fit</button></div>
<p class="caption"></p>{_accuracy(scene)}</section>"""


def _accuracy(scene: ReportScene) -> str:
    if not scene.scores:
        return _notes([scene.unscored])
    chart = '<canvas class="chart" role="img" aria-label="Error over time"></canvas>'
    left = chart + _notes([_CHART_KEY]) if scene.errors else _notes(["Nothing matches the truth."])
    rows = [(name.replace("_", " "), _number(value)) for name, value in scene.scores.items()]
    half = (len(rows) + 1) // 2
    table = _pairs(rows[:half], "short") + _pairs(rows[half:], "short")
    return (
        f'<h3>Error against truth (m, rad)</h3><div class="accuracy"><div>{left}</div>{table}</div>'
    )


def _health(statuses: list[Status]) -> str:
    if not statuses:
        return _notes(["The run holds no diagnostics. Record /diagnostics, or give --health."])
    rows = []
    for status in statuses:
        level = {OK: "OK", WARN: "WARN", STALE: "STALE"}.get(status.level, "ERROR")
        text = escape(status.message)
        if status.values:
            text = f"<details><summary>{text}</summary>{_pairs(status.values.items())}</details>"
        name = f'<td class="short">{escape(status.name)}</td>'
        rows.append(f'<tr><td class="{level}">{level}</td>{name}<td>{text}</td></tr>')
    return _table(("State", "Part", "Finding"), rows)


def _refused(refused: list[tuple[str, str, int]]) -> str:
    rows = [
        f'<tr><td class="short">{count}</td><td class="short">{escape(who)}</td>'
        f"<td>{escape(reason)}</td></tr>"
        for who, reason, count in sorted(refused, key=lambda row: -row[2])
    ]
    return _table(("Count", "By", "Source and reason"), rows) if rows else "<p>Nothing.</p>"


def _table(columns: Sequence[str], rows: list[str]) -> str:
    head = "".join(f"<th>{column}</th>" for column in columns)
    return f'<table class="wide"><tr>{head}</tr>{"".join(rows)}</table>'


def _pairs(rows: Iterable[tuple[str, str]], style: str = "") -> str:
    cell = f'<td class="{style}">'
    cells = (f"<tr>{cell}{escape(key)}</td>{cell}{escape(value)}</td></tr>" for key, value in rows)
    return f"<table>{''.join(cells)}</table>"


def _notes(lines: list[str]) -> str:
    return "".join(f'<p class="note">{escape(line)}</p>' for line in lines)


def _number(value: Any) -> str:
    if value is None or value != value:
        return "–"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
