"""Everything that programs may rely on, as a list of lines.

`python -m test.support.interface > test/stored/VERSION/interface.txt` records a release.
"""

import argparse
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from fusion_nodes.cli.main import COMMANDS
from fusion_nodes.pipelines.catalogue import NODES
from test.support.streams import pipeline_of

API_PAGE = Path(__file__).resolve().parents[2] / "docs" / "api.md"


def public_names():
    """Return the names that the API page lists, by module."""
    rows = (line for line in API_PAGE.read_text("utf-8").splitlines() if line.startswith("| `"))
    cells = (re.findall(r"`([\w.]+)`", row) for row in rows)
    return {module: names for module, *names in cells}


def _arguments(path, function):
    yield path
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if argument.kind == argument.KEYWORD_ONLY else place
        yield f"{path} takes {argument.name} at {where}"
        if argument.default is not argument.empty:
            yield f"{path} may omit {argument.name}"


def _python(path, thing):
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from _arguments(path, thing)
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        if dataclasses.is_dataclass(thing) and path.endswith("Parameters"):
            yield from (f"{path}.{field.name}" for field in dataclasses.fields(thing))
        else:
            yield from _arguments(path, thing)
        for name in vars(thing):
            member = getattr(thing, name)
            if not name.startswith("_") and (callable(member) or isinstance(member, property)):
                yield from _python(f"{path}.{name}", member)
    else:
        yield path


def _flags(path, parser):
    for action in parser._actions:
        yield from (f"{path} {flag}" for flag in action.option_strings if action.dest != "help")
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _flags(f"{path} {name}", inner)


def interface():
    for module, names in public_names().items():
        for name in names:
            yield from _python(f"{module}.{name}", getattr(importlib.import_module(module), name))
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"fusion_nodes.cli.{command.replace('-', '_')}").add_arguments(
            parser
        )
        yield from _flags(f"fusion-nodes {command}", parser)
    for node in NODES:
        pipeline = pipeline_of(node)
        yield from (f"{node} has parameter {name}" for name in pipeline.settings.declared)
        yield from (
            f"{node} reads {p.topic} as {kind}" for p in pipeline.inputs for kind in p.types
        )
        yield from (f"{node} publishes {port.topic} as {port.type}" for port in pipeline.outputs)
        yield from (f"{node} serves {name}" for name in pipeline.services)


if __name__ == "__main__":
    print("\n".join(interface()))
