"""Drive a pipeline from tables, as DDS drives its node, and keep what its diagnostics would say."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic

from fusion_nodes.apps.cli.options import note, report_rejections, write_health
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.replacing import without_folders
from fusion_nodes.progress import progress
from fusion_nodes.ros.monitor import for_others, parameter_status
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.ports import Output
from fusion_nodes.ros.runner import P, Runner
from fusion_nodes.streams.rejections import Refusal, Rejections
from fusion_nodes.streams.stamps import SECOND, format_stamp
from fusion_nodes.streams.status import HEALTH, Status
from fusion_nodes.streams.timeline import Item

_NODE_ONLY = {
    *("output_frame", "fixed_frame", "robot_frame", "odometry.topic", "live_cameras"),
    *("footprint", "robot_radius", "publish_obstacles", "publish_tf"),
}
"""What a node's parameter file may say, but tables, which have no frames, have no use for."""


class TableDriver(Generic[P]):
    """Keeps the results of one `output`. The rows of tables have no frames, and never come late."""

    def __init__(self, pipeline_class: type[P], given: Mapping[str, Any], output: Output) -> None:
        self._output, self._results = output, list[Result]()
        self._runner = Runner(pipeline_class, for_tables(given, pipeline_class), self._keep)
        self.pipeline, self.rejections = self._runner.pipeline, self._runner.rejections
        self.watch: Callable[[Result], None] = lambda result: None
        """Called with each result, of any output, while the pipeline is still at its time."""
        self.time_offsets = {port.name: port.time_offset for port in self.pipeline.inputs}
        """Nanoseconds to add to each input's stamps."""
        self._refused, self._remarks = list[Refusal](), list[str]()
        self._history: dict[str, dict[int, Status]] = {}
        self._stamp, self._began = 0, dict[tuple[str, str], str]()
        self.remark(*self.pipeline.settings.misspelt())

    def play(
        self, items: Iterable[Item], description: str, with_history: bool = False
    ) -> Iterator[Result]:
        """Yield the results of items whose stamps are corrected, and in order.

        `with_history` notes each sensor's health once a second, as the node publishes it.
        """
        noted = None
        for stamp, together in progress(itertools.groupby(items, attrgetter("stamp")), description):
            self._runner.play(list(together))
            self._stamp = stamp
            for key in self.rejections.counts.keys() - self._began.keys():
                self._began[key] = f"time {format_stamp(stamp)}"
            if with_history and (noted is None or stamp >= noted + SECOND):
                noted = stamp
                self._note_health(self.pipeline.statuses())
            yield from self._results
            self._results.clear()

    def tell_refused(self, rejections: Rejections, strict: bool = False) -> None:
        """Print what was refused, or with `strict` fail on it; and keep it for `write_health`."""
        report_rejections(rejections, strict)
        for each in rejections.entries():
            first = each.first or self._began.get((each.source, each.reason), "")
            self._refused.append(each._replace(first=first))

    def remark(self, *lines: str) -> None:
        """Print lines, and keep them for `write_health`."""
        self._remarks += lines
        for line in lines:
            note(line)

    def write_health(
        self,
        path: PathLike,
        verdicts: Mapping[str, Any],
        output: PathLike,
        inputs: Iterable[PathLike | None],
        last: Sequence[Status] = (),
    ) -> None:
        """Write the command's `verdicts`, then what `report` needs of the run that gave `output`.

        `last` ends the history, in place of the pipeline's own statuses.
        """
        list(self.pipeline.finish())
        self._note_health(last or self.pipeline.statuses())
        files, settings = [Path(each) for each in inputs if each], self.pipeline.settings
        refused = [
            {"source": without_folders(source, files), "reason": why, "count": n, "first": first}
            for source, why, n, first in self._refused
        ]
        record = {
            "node": self.pipeline.node_name,
            "output": Path(output).name,
            "parameters": for_others(parameter_status(settings), settings).values,
            "refused": refused,
            "remarks": [without_folders(line, files) for line in self._remarks],
            "history": {
                name: [
                    {"time": format_stamp(t), "level": s.level, "message": s.message, **s.values}
                    for t, s in statuses.items()
                ]
                for name, statuses in self._history.items()
            },
        }
        write_health(Path(path), {**verdicts, **record})

    def _note_health(self, statuses: Iterable[Status]) -> None:
        for status in statuses:
            if status.name.startswith(HEALTH):
                self._history.setdefault(status.name.removeprefix(HEALTH), {})[self._stamp] = status

    def _keep(self, result: Result) -> None:
        if result.output is self._output:
            self._results.append(result)
        self.watch(result)


def sensor_name(path: Path, tables: Iterable[Path]) -> str:
    """Name a table's sensor by its stem, with the folder's name if others have that stem too."""
    twins = sum(each.stem == path.stem for each in tables)
    return path.stem if twins == 1 else f"{path.resolve().parent.name}_{path.stem}"


def for_tables(given: Mapping[str, Any], pipeline_class: type[P]) -> dict[str, Any]:
    """Return a node's parameters without those that need frames or topics."""
    kept = {k: v for k, v in given.items() if not (k in _NODE_ONLY or k.endswith("_info_topic"))}
    # No table holds the predicted features, which take time to find.
    return kept | ({"max_predictions": 0} if pipeline_class.node_name == "pose_estimator" else {})
