"""Write a report as one HTML page. Users' text is escaped, and the page may load nothing."""

import base64
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fusion_nodes.apps.report.content import Report
from fusion_nodes.apps.report.page.comparison import comparison
from fusion_nodes.apps.report.page.markup import Html, joined, notes, table, tag
from fusion_nodes.apps.report.page.playback import playback
from fusion_nodes.apps.report.page.player import player
from fusion_nodes.apps.report.page.sensors import sensors
from fusion_nodes.files.output import output_file

_SCRIPTS = ("drawing.js", "view.js", "chart.js", "player.js")


def write_page(path: Path, report: Report, inputs: Sequence[Path | None] = ()) -> None:
    with (
        output_file(path, inputs, is_page) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace") as file,
    ):
        file.writelines(_pieces(report))


def _pieces(report: Report) -> Iterator[str]:
    """Yield the page in pieces, since the frames of a long run are large."""
    folder, numbers = Path(__file__).parent, range(len(report.scenes))
    script = "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    chapters = {
        "helped": ("Did fusion help?", joined(map(comparison, report.scenes, numbers))),
        "failed": ("Where did it fail?", joined(map(player, report.scenes, numbers))),
        "health": ("Which sensor is at fault?", sensors(report.records)),
        "refused": ("What was refused?", _refused(report)),
    }
    links = (tag("a", title, href=f"#{anchor}") for anchor, (title, _) in chapters.items())
    yield "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            tag("title", report.title),
            f"<style>{(folder / 'page.css').read_text('utf-8')}</style></head><body>",
            joined([tag("h1", report.title), notes(*report.notes), tag("nav", *links)]),
            "<noscript><p>The scenes need JavaScript; the tables do not.</p></noscript>",
            *(
                tag("section", tag("h2", title), body, id=key)
                for key, (title, body) in chapters.items()
            ),
            '<script type="application/json" id="scenes">[',
        ]
    )
    for number, scene in enumerate(map(playback, report.scenes)):
        frames = scene.pop("frames")
        yield "," * bool(number) + _json(scene)[:-1] + ',"frames":['
        yield from ("," * bool(index) + _json(frame) for index, frame in enumerate(frames))
        yield "]}"
    yield f"]</script>\n<script>{script}</script></body></html>\n"


def _json(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def is_page(head: bytes) -> bool:
    """Say whether a file starts as `write_page`'s pages do."""
    return head.startswith(b"<!DOCTYPE html>") and b"<title>Fusion report: " in head


def _refused(report: Report) -> Html:
    rows = [
        [each.source, str(each.times), each.reason, each.first or "not recorded", who]
        for who, each in sorted(report.refused, key=lambda row: -row[1].times)
    ]
    listed = table(["Source", "Count", "Reason", "First", "By"], rows, "refusals")
    if not report.unrecorded:
        return listed if rows else tag("p", "Nothing.")
    caveat = (
        f"The run does not say what was refused in making {', '.join(report.unrecorded)}: give "
        "the command's --health file, or record /diagnostics. Without that, only faults that show "
        "in reading the files can be counted, under the parameters that are known here."
    )
    return joined([notes(caveat), listed if rows else tag("p", "Reading them showed no fault.")])
