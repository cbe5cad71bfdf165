"""The parameter files in `config/` and the reference page, written from the declarations."""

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

- `NAME` stands for a sensor: an entry of `sensors`, or a camera or an array of the rig.
- A whole number is accepted for a float. ROS cannot type an empty list, so write `[""]` for an
  empty list of names, and leave an empty list of numbers out.
- A bad value is refused at the start, or on change, with the remedy. A misspelt name is pointed out
  in the log and in `/diagnostics`.
- Changing a parameter of a running node restarts its estimator.

This page is the output of `fusion-nodes parameters --page`.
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
    """Return `docs/parameters.md`."""
    parts = [_PAGE_OPENING]
    for node in NODES:
        rows: dict[tuple[str, str], list[Spec]] = {}
        for spec in default_specs(node):
            _, dot, name = spec.name.rpartition(".")
            rows.setdefault((dot + name, spec.doc), []).append(spec)
        lines = [f"## {node}", "", "| Parameter | Default | Unit | Meaning |", "|---|---|---|---|"]
        lines += [_row(specs) for specs in rows.values()]
        parts.append("\n".join(lines) + "\n")
    return "\n".join(parts)


def _by_group(specs: list[Spec]) -> list[Spec]:
    groups = list(dict.fromkeys(spec.name.rpartition(".")[0] for spec in specs))
    return sorted(specs, key=lambda spec: groups.index(spec.name.rpartition(".")[0]))


def _row(specs: list[Spec]) -> str:
    """Return one table row for a parameter that one or several sensors have."""
    spec = specs[0]
    field = spec.name.rpartition(".")[2]
    name, default = spec.name, _value(spec)
    if len(specs) > 1:
        name = f"NAME.{field}"
        forms = (_value(s).replace(s.name.rpartition(".")[0], "NAME") for s in specs)
        default = "` or `".join(dict.fromkeys(forms))
    meaning = spec.doc + (f" Allowed: {spec.allowed}." if spec.allowed else "")
    cells = (f"`{name}`", f"`{default}`", spec.unit, meaning)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _value(spec: Spec) -> str:
    if not spec.is_list:
        return _scalar(spec.kind(spec.default))
    items = spec.default or ([""] if spec.kind is str else [])
    return "[" + ", ".join(_scalar(spec.kind(item)) for item in items) + "]"


def _scalar(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    # YAML 1.1 readers take 1e-06 for text.
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text
