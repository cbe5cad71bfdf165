"""The parameter files in `config/` and the reference page, written from the declarations."""

import dataclasses
import json
import textwrap
from typing import Any

from fusion_nodes.apps.catalogue import NODES, pipeline_class
from fusion_nodes.parameters import Spec
from fusion_nodes.resources import EXAMPLE_MODEL, EXAMPLE_RIG
from fusion_nodes.ros.runner import Runner

_PAGE_OPENING = """\
# Parameters

Each node's defaults are in `config/NODE.yaml`; `fusion-nodes parameters NODE` prints the same file.
Copy it, keep the lines that you change, and pass it as `params_file:=` or `--params-file`.
The table commands take most of them as flags too, such as `--min-score`, which override the file.
Tables have no topics or frames, so parameters for those have no effect there.

- `NAME` stands for a sensor: an entry of `sensors`, or a camera or an array of the rig.
- A whole number is accepted for a float. ROS cannot type an empty list, so write `[""]` for an
  empty list of names, and leave an empty list of numbers out.
- A misspelt name is pointed out in the log and in `/diagnostics`.
  [Faults](faults.md#what-a-node-does-when) says what a bad value does, and a change while running.

This page is the output of `fusion-nodes parameters --page`.
"""
_EVERY_INPUT = """\
`NAME.topic` is the topic to read. Each node's section names its inputs, with their default topics.
Here `NAME` is any of them.
"""


def default_specs(node: str) -> list[Spec]:
    """Return every parameter that a node declares when given none, its own before its sensors'."""
    # These have no sensors without a rig, so the example's stand for the user's.
    given = {"rig": EXAMPLE_RIG} if node in ("av_localiser", "delay_extractor") else {}
    given |= {"model": EXAMPLE_MODEL} if node == "patch_matcher" else {}
    settings = Runner(pipeline_class(node), given).pipeline.settings
    return sorted(settings.declared.values(), key=lambda spec: "." in spec.name)


def parameter_file(node: str) -> str:
    """Return a ROS parameter file with every default, its unit and its meaning."""
    lines = [f"# Every parameter of {node}, at its default.", f"/**/{node}:", "  ros__parameters:"]
    group = ""
    for spec in _by_group(default_specs(node)):
        prefix, _, name = spec.name.rpartition(".")
        if prefix != group:
            lines += ["", f"    {prefix}:"]
        group, indent = prefix, " " * (6 if prefix else 4)
        facts = "; ".join(filter(None, (spec.unit, spec.allowed)))
        comment = spec.doc + (f" [{facts}]" if facts else "")
        lines += textwrap.wrap(
            comment, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
        )
        untyped = spec.is_list and not spec.default and spec.kind is not str
        lines.append(f"{indent}{'# ' if untyped else ''}{name}: {_value(spec)}")
    return "\n".join(lines) + "\n"


def reference_page() -> str:
    """Return `docs/parameters.md`, which describes each parameter once, whoever shares it."""
    declared = {node: default_specs(node) for node in NODES}
    common = set.intersection(*({_bare(spec) for spec in specs} for specs in declared.values()))
    shared = [spec for spec in next(iter(declared.values())) if _bare(spec) in common]
    parts = [_PAGE_OPENING, "## Every node\n", _table([s for s in shared if not _prefix(s)])]
    parts += ["## Every input\n", _EVERY_INPUT, _table([s for s in shared if _prefix(s)])]
    homes: dict[Spec, str] = {}
    for node, specs in declared.items():
        homes = {spec: node for spec in specs if not _prefix(spec)} | homes
    for node, specs in declared.items():
        inputs = {_prefix(spec) for spec in specs if _bare(spec) in common}
        topics = [s for s in specs if _prefix(s) in inputs and _bare(s).name == "topic"]
        by_home: dict[str, list[Spec]] = {node: []}
        for spec in specs:
            if _bare(spec) not in common and spec not in topics:
                by_home.setdefault(homes.get(_bare(spec), node), []).append(spec)
        parts += [f"## {node}\n", _inputs(topics), _table(by_home.pop(node))]
        for home, borrowed in by_home.items():
            names = ", ".join(f"`{spec.name}`" for spec in borrowed)
            parts.append(f"As for [{home}](#{home}): {names}.\n")
    return "\n".join(parts)


def _prefix(spec: Spec) -> str:
    return spec.name.rpartition(".")[0]


def _bare(spec: Spec) -> Spec:
    """Return the declaration without its prefix, so that it equals the same one elsewhere."""
    return dataclasses.replace(spec, name=spec.name.rpartition(".")[2])


def _by_group(specs: list[Spec]) -> list[Spec]:
    groups = list(dict.fromkeys(map(_prefix, specs)))
    return sorted(specs, key=lambda spec: groups.index(_prefix(spec)))


def _inputs(topics: list[Spec]) -> str:
    """Return the line that names a node's inputs and their default topics."""
    entries = []
    for spec in topics:
        owner, slash, rest = spec.default.partition("/")
        name, topic = _prefix(spec), spec.default
        if slash and owner == name:
            name, topic = "NAME", f"NAME/{rest}"
        entries.append(f"`{name}` on `{topic}`" if topic else f"`{name}`, if given a topic")
    return "Inputs: " + "; ".join(dict.fromkeys(entries)) + ".\n"


def _table(specs: list[Spec]) -> str:
    """Return a table with one row for parameters that differ only in their sensor or name."""
    sensors: dict[tuple[bool, Spec], list[Spec]] = {}
    for spec in specs:
        sensors.setdefault((bool(_prefix(spec)), _bare(spec)), []).append(spec)
    rows: dict[tuple[str, ...], list[str]] = {}
    for spec, *others in sensors.values():
        cells = (f"`{_value(spec)}` {spec.unit}".strip(), _range(spec), spec.doc)
        name = f"NAME.{_bare(spec).name}" if others else spec.name
        rows.setdefault(cells, []).append(f"`{name}`")
    lines = ["| Parameter | Default | Allowed | Meaning |", "|---|---|---|---|"]
    for facts, names in rows.items():
        escaped = (cell.replace("|", "\\|") for cell in (", ".join(names), *facts))
        lines.append("| " + " | ".join(escaped) + " |")
    return "\n".join(lines) + "\n"


def _range(spec: Spec) -> str:
    """Return `spec.allowed` in short."""
    low, high = spec.minimum, spec.maximum
    if low is not None and high is not None:
        parts = [f"±{high:g}" if low == -high else f"{low:g} to {high:g}"]
    else:
        bounds = (("≥", low), (">", spec.above), ("≤", high))
        parts = [f"{sign}{bound:g}" for sign, bound in bounds if bound is not None]
    parts += [choice or '""' for choice in spec.choices]
    if spec.lengths:
        parts.append(" or ".join(map(str, spec.lengths)) + " values")
    return ", ".join(parts)


def _value(spec: Spec) -> str:
    if not spec.is_list:
        return _scalar(spec.kind(spec.default))
    items = spec.default or ([""] if spec.kind is str else [])
    return "[" + ", ".join(_scalar(spec.kind(item)) for item in items) + "]"


def _scalar(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    # YAML 1.1 readers take 1e-06 for text.
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text
