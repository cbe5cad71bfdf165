"""Put a report together from bags and tables."""

import functools
import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fusion_nodes.apps.report.accuracy import add_accuracy
from fusion_nodes.apps.report.content import OUTPUT, Report
from fusion_nodes.apps.report.run import Run, Stream
from fusion_nodes.apps.report.scenes import SceneBuilder
from fusion_nodes.audiovisual import Rig
from fusion_nodes.errors import InputError
from fusion_nodes.files.replacing import without_folders
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.text_file import read_text
from fusion_nodes.resources import resolve_path
from fusion_nodes.ros.monitor import REFUSED
from fusion_nodes.streams.status import OK, WARN, Status

_BAG_SUFFIXES = (".db3", ".mcap", ".zstd", ".bag", ".yaml")
_MAX_HEALTH_BYTES = 1_000_000


def build_report(
    sources: Sequence[Path],
    truths: Sequence[Path] = (),
    rig: Rig | None = None,
    health: Sequence[Path] = (),
    msg_paths: Sequence[Path] = (),
) -> Report:
    """Return one scene for each output among the `sources`, which are bags or tables."""
    report, run = Report("Fusion report: " + ", ".join(p.resolve().name for p in sources)), Run()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for path in truths:
            run.add_table(path, scratch, is_truth=True)
        for path in sources:
            if path.is_dir() or path.suffix.lower() in _BAG_SUFFIXES:
                run.add_bag(path, msg_paths)
            else:
                run.add_table(path, scratch)
        outputs = [stream for stream in run.streams if stream.role == OUTPUT]
        if not (outputs or run.statuses or run.warnings):
            remedy = "give the bag that `replay` wrote, or the table that a command wrote"
            raise InputError(f"{sources[0]}: holds no fused output; {remedy}")
        kinds = {output.kind for output in outputs}
        for stream in run.streams:
            if stream.table in truths and kinds and stream.kind not in kinds:
                cause = f"holds {stream.kind}, but the run gave {' and '.join(sorted(kinds))}"
                raise InputError(f"{stream.table}: {cause}")
        for output in outputs:
            truth = run.truth_of(output)
            scene = SceneBuilder(run, output, truth, rig or _recorded_rig(run, output)).build()
            if truth is not None:
                add_accuracy(scene, output, truth, Path(tempfile.mkdtemp(dir=scratch)))
            report.scenes.append(scene)

    report.notes = run.warnings
    for node, statuses in run.statuses.items():
        counts = statuses.pop(REFUSED, Status(REFUSED, OK, "")).values
        report.refused += [(node, why, int(n)) for why, n in counts.items() if n.isdecimal()]
        report.health += [replace(each, name=f"{node}: {name}") for name, each in statuses.items()]
    report.health += [status for path in health for status in _read_health(path)]
    report.refused += [("report", ": ".join(key), n) for key, n in run.rejections.counts.items()]
    return _without_folders(report, [*sources, *truths, *health, *msg_paths])


def _without_folders(report: Report, paths: Sequence[Path]) -> Report:
    """Pages get passed on, so they name files, and not where they lay."""
    short = functools.partial(without_folders, paths=paths)
    report.notes = list(map(short, report.notes))
    for scene in report.scenes:
        scene.notes, scene.unscored = list(map(short, scene.notes)), short(scene.unscored)
    report.refused = [(who, short(why), count) for who, why, count in report.refused]
    report.health = [replace(each, message=short(each.message)) for each in report.health]
    return report


def _recorded_rig(run: Run, output: Stream) -> Rig | None:
    """Return the rig that the node's diagnostics name, if it lies beside the bag or here."""
    parameters = run.parameters(output)
    if output.kind != "positions" or parameters is None:
        return None
    try:
        path = resolve_path(parameters.get("rig", ""))
        places = [output.bag.path.parent / path, path]
        return next((read_rig(place) for place in places if place.is_file()), None)
    except (InputError, OSError, ValueError):
        return None


def _read_health(path: Path) -> list[Status]:
    text = read_text(path, _MAX_HEALTH_BYTES)
    try:
        sensors = json.loads(text)["sensors"]
        return [_sensor_status(name, facts) for name, facts in sensors.items()]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is not a file that --health wrote") from error


def _sensor_status(name: str, facts: dict[str, Any]) -> Status:
    values = {}
    for key, value in facts.items():
        parts = value.items() if isinstance(value, dict) else [("", value)]
        values.update({f"{key} {part}".strip(): _words(each) for part, each in parts})
    corrections = (f"{key} {_words(v)}" for key, v in (facts.get("correction") or {}).items())
    summary = values.pop("summary", "") or "correction: " + ", ".join(corrections)
    return Status(name, WARN if facts.get("alarm") else OK, summary, values)


def _words(value: Any) -> str:
    if value is None:
        return "cannot be told"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
