"""Drive a pipeline from tables, as DDS drives its node."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any, Generic

from fusion_nodes.apps.cli.options import note
from fusion_nodes.progress import progress
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.ports import Output
from fusion_nodes.ros.runner import P, Runner
from fusion_nodes.streams.timeline import Item


class TableDriver(Generic[P]):
    """Keeps the results of one `output`. The rows of tables have no frames, and never come late."""

    def __init__(self, pipeline_class: type[P], given: Mapping[str, Any], output: Output) -> None:
        self._output, self._results = output, list[Result]()
        self._runner = Runner(pipeline_class, given, self._keep)
        self.pipeline, self.rejections = self._runner.pipeline, self._runner.rejections
        self.watch: Callable[[Result], None] = lambda result: None
        """Called with each result while the pipeline is still at its time."""
        self.time_offsets = {port.name: port.time_offset for port in self.pipeline.inputs}
        """Nanoseconds to add to each input's stamps."""
        for line in self.pipeline.settings.misspelt():
            note(line)

    def play(self, items: Iterable[Item], description: str) -> Iterator[Result]:
        """Yield the results of items whose stamps are corrected, and in order."""
        for stamp, together in progress(itertools.groupby(items, attrgetter("stamp")), description):
            self._runner.play([dataclasses.replace(item, arrival=stamp) for item in together])
            yield from self._results
            self._results.clear()

    def _keep(self, result: Result) -> None:
        if result.output is self._output:
            self._results.append(result)
            self.watch(result)
