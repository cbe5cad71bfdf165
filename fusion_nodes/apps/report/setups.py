"""How a node was set up, as far as it takes to read its inputs as it did, and to run it again."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fusion_nodes.apps.catalogue import pipeline_class
from fusion_nodes.apps.report.run import NODES, Stream
from fusion_nodes.apps.table_driver import for_tables
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.parameters import Settings
from fusion_nodes.pose.matcher.search import Target
from fusion_nodes.resources import resolve_path
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.runner import Runner
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks import SensorParameters

_FILES = {"positions": "rig", "poses": "model"}


@dataclasses.dataclass(frozen=True)
class Given:
    """What the user adds to a run's own files. `parameters` gives a node's, by its kind."""

    rig: Path | None = None
    model: Path | None = None
    parameters: Callable[[str], Mapping[str, Any]] = lambda node: {}
    targets: Mapping[str, Target] = dataclasses.field(default_factory=dict)
    """The meshes of the objects whose poses are scored."""
    cutoff: float | None = None
    ignore_beyond: float = math.inf


class Setup:
    """`pipeline` is a localiser's or pose estimator's; if it cannot be had, `lack` says why."""

    def __init__(self, output: Stream, recorded: Mapping[str, Any] | None, given: Given) -> None:
        self._kind, self.lack, self.given = output.kind, "", given
        self.values = {**(recorded or {}), **given.parameters(NODES[self._kind])}
        self.pipeline: Any = None
        self.cameras: Mapping[str, Camera] = {}
        """Those that give a track fuser boxes in tables."""
        if self._kind == "tracks":
            self.cameras = read_rig(given.rig).cameras if given.rig else {}
            return
        name = _FILES[self._kind]
        named = str(self.values.pop(name, ""))
        path = getattr(given, name) or (_found(named, output) if named else None)
        self.values |= {name: str(path)} if path else {}
        if path is None and (named or name == "rig"):
            self.lack = f"give --{name}" + f" {Path(named).name}" * bool(named)
            return
        try:
            self.pipeline = self.runner().pipeline
        except InputError as error:
            if getattr(given, name):
                raise
            self.lack = str(error)

    def runner(
        self, publish: Callable[[Result], None] = lambda result: None, **more: Any
    ) -> Runner:
        cls = pipeline_class(NODES[self._kind])
        return Runner(cls, for_tables(self.values, cls) | more, publish)

    def time_offset(self, sensor: str) -> int:
        values = self.pipeline.settings.values if self.pipeline else self.values
        offset = values.get(f"{sensor}.time_offset", 0.0)
        return nanoseconds(offset) if isinstance(offset, int | float) and abs(offset) < 4e9 else 0

    def track_sensor(self, name: str, changes: Mapping[str, Any] | None = None) -> SensorParameters:
        changed = {f"{name}.{key}": value for key, value in (changes or {}).items()}
        return Settings(self.values | changed).read(SensorParameters, name or "sensor")


def _found(name: str, output: Stream) -> Path | None:
    """Return a file that a run names, if it lies beside the run or here."""
    beside = output.bag.path if output.bag else output.table or Path()
    try:
        path = resolve_path(name)
        return next((place for place in (beside.parent / path, path) if place.is_file()), None)
    except (InputError, OSError, ValueError):
        return None
