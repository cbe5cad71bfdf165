"""Did fusion help? The output's scores beside those of each sensor alone."""

from collections.abc import Mapping
from typing import Any

from fusion_nodes.apps.report.content import ReportScene
from fusion_nodes.apps.report.measures import (
    AGREEMENT,
    MORE_IS_BETTER,
    SHARES,
    Measure,
    measures_of,
)
from fusion_nodes.apps.report.page.markup import Html, folded, glossary, joined, notes, table, tag

_ALIKE = 0.02
"""Scores that differ by less than this share are called alike."""
_NO_RIVAL = "There is no sensor alone to compare it with: it has one input, or none was given."
_HOW = {
    "tracks": "A sensor's own lists are scored, with the corrections that are configured. Where it "
    "has no list within 50 ms of the truth's time, it misses every object.",
    "positions": "The localiser is run again on each sense. Microphones hear only those "
    "who speak, and cameras do not tell who that is.",
    "poses": "The estimator is run again on each sensor, or on each kind of patch.",
}

Scores = Mapping[str, Mapping[str, Any]]


def compared(scene: ReportScene) -> Scores:
    """Return the scores against the truth, by the row's name."""
    rows = {f"{name} alone": own for name, own in scene.alone.items()}
    return rows | {"fused" if rows else "output": scene.scores}


def cells(rows: Scores, measures: Mapping[str, Measure]) -> tuple[list[str], list[list[str]]]:
    """Return a table's header and its rows, as text."""
    body = [
        [name, *(m.text(own[key]) for key, m in measures.items())] for name, own in rows.items()
    ]
    return ["", *(measure.name for measure in measures.values())], body


def comparison(scene: ReportScene, number: int) -> Html:
    parts = _with_truth(scene) if scene.scores else _without_truth(scene)
    title = tag("h3", tag("a", scene.title, href=f"#scene-{number}"))
    return tag("section", title, *parts, notes(*scene.remarks), class_="comparison")


def _with_truth(scene: ReportScene) -> list[Html]:
    rows, leading = compared(scene), measures_of(scene.scores, leading=True)
    every = [
        [
            joined([m.name, tag("small", m.meaning)]),
            *(m.text(own.get(key)) for own in rows.values()),
        ]
        for key, m in measures_of(scene.scores).items()
    ]
    return [
        _verdict(scene, leading),
        table(*cells(rows, leading), "numbers leading"),
        glossary(leading.values()),
        folded(
            "All measures, and how they are taken",
            table(["Measure", *rows], every, "numbers all"),
            notes(*[_HOW[scene.kind]] * bool(scene.alone)),
            _shares(scene),
        ),
    ]


def _without_truth(scene: ReportScene) -> list[Html]:
    parts = [notes(scene.unscored), _shares(scene)]
    if scene.alone:
        measures = AGREEMENT[scene.kind]
        rows = {f"{name} alone": own for name, own in scene.alone.items()}
        agreement = table(*cells(rows, measures), "numbers agreement")
        parts += [tag("h4", "How well they agree"), agreement, glossary(measures.values())]
    return parts if scene.alone or scene.shares else [*parts, notes(_NO_RIVAL)]


def _shares(scene: ReportScene) -> Html:
    if not scene.shares:
        return Html()
    shares = table(*cells(scene.shares, SHARES), "numbers shares")
    return joined([tag("h4", "What each sensor added"), shares, glossary(SHARES.values())])


def _verdict(scene: ReportScene, leading: Mapping[str, Measure]) -> Html:
    """Hold the output against the best sensor alone, by each of the two deciding measures."""
    facts, signs = [], set()
    for key, measure in list(leading.items())[:2]:
        sign, fused = -1 if key in MORE_IS_BETTER else 1, scene.scores[key]
        rivals = {name: own[key] for name, own in scene.alone.items() if own[key] is not None}
        if fused is None or not rivals:
            continue
        best = min(rivals, key=lambda name: sign * rivals[name])
        gain = sign * (rivals[best] - fused)
        is_alike = abs(gain) <= _ALIKE * max(fused, rivals[best])
        signs |= set() if is_alike else {gain > 0}
        word = "about the same as" if is_alike else "better than" if gain > 0 else "worse than"
        facts.append(
            f" {measure.name}: {measure.text(fused)}, {word} the best alone "
            f"({best}, {measure.text(rivals[best])})."
        )
    if not facts:
        return notes(_NO_RIVAL)
    answer = "Partly." if len(signs) == 2 else "Yes." if True in signs else "No."
    answer = answer if signs else "It matches the best sensor alone."
    return tag("p", tag("b", answer), *(tag("span", fact) for fact in facts), class_="verdict")
