"""`fusion-nodes fuse-tracks`: fuse tables of tracks, one per sensor and all in one frame."""

import argparse
import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fusion_nodes.cli.options import (
    add_parameter_flags,
    add_strict_flag,
    check_output_and_health,
    note,
    progress,
    report_rejections,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.kitti import is_kitti, read_kitti
from fusion_nodes.files.output import write_text
from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.files.track_table import read_tracks, write_tracks
from fusion_nodes.parameters import Settings, specs_of
from fusion_nodes.pipelines.ports import InputParameters
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks import FuserParameters, Report, SensorParameters, TrackFuser, Tracks
from fusion_nodes.tracks.health import SensorHealth
from fusion_nodes.tracks.schedule import Recording, steps_of

_HEALTH_SIGHTINGS = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="+", type=Path, metavar="TRACKS", help="a CSV table or KITTI tracking file"
    )
    parser.add_argument("-o", "--output", required=True, type=Path, help="the fused table")
    parser.add_argument(
        "--health", type=Path, metavar="JSON", help="write each sensor's offset against the first"
    )
    parser.add_argument(
        "--params-file",
        type=Path,
        metavar="YAML",
        help="the parameters of track_fuser, with each file's stem as its sensor's name",
    )
    add_strict_flag(parser)
    add_parameter_flags(parser, FuserParameters)


def run(options: argparse.Namespace) -> None:
    inputs = [*options.tables, options.params_file]
    check_output_and_health(options.output, options.health, inputs)
    paths = _named(options.tables)
    settings = _settings(options)
    sensors = {name: settings.read(SensorParameters, name) for name in paths}
    offsets = {name: settings.read(InputParameters, name).time_offset for name in paths}
    fuser = TrackFuser(sensors, settings.read(FuserParameters))
    for line in settings.misspelt():
        if "did you mean" in line:  # The file may well hold parameters that only the node has.
            note(line)

    skipped, recordings = Rejections(), dict[str, Recording]()
    kitti = [name for name, path in paths.items() if is_kitti(path)]
    for name, path in paths.items():
        if name in kitti:
            lists = read_kitti(path, skipped, options.strict)
        else:
            lists = read_tracks(path, skipped, options.strict, sensors[name])
        recordings[name] = [(t + nanoseconds(offsets[name]), tracks) for t, tracks in lists]
    report_rejections(skipped)

    health = SensorHealth(fuser, next(iter(paths)), _HEALTH_SIGHTINGS, whole_run=True)
    steps = steps_of(recordings, assume_noise=kitti)
    fused = _fused(fuser, steps, health if options.health else None, options.strict)
    write_tracks(options.output, fused, inputs)
    if options.health:
        _write_health(options.health, health, offsets)


def _named(paths: Sequence[Path]) -> dict[str, Path]:
    """Name each sensor by its file's stem, with the folder's name where stems are the same."""
    stems = [path.stem for path in paths]
    named: dict[str, Path] = {}
    for path in paths:
        name = (
            path.stem
            if stems.count(path.stem) == 1
            else f"{path.resolve().parent.name}_{path.stem}"
        )
        if name in named:
            raise InputError(
                f"{path}: has the same name as {named[name]}; give one file per sensor"
            )
        named[name] = path
    return named


def _settings(options: argparse.Namespace) -> Settings:
    given = load_parameters(options.params_file, "track_fuser") if options.params_file else {}
    for spec in specs_of(FuserParameters):
        if (value := getattr(options, spec.name)) is not None:
            given[spec.name] = value
    return Settings(given)


def _fused(
    fuser: TrackFuser,
    steps: Sequence[tuple[int, list[Report]]],
    health: SensorHealth | None,
    strict: bool,
) -> Iterator[tuple[int, Tracks]]:
    for stamp, reports in progress(steps, "fusing"):
        yield stamp, fuser.step(stamp, reports)
        if health is not None:
            health.observe()
    # Still inside the writer, so that a strict failure leaves no file.
    report_rejections(fuser.rejections, strict)
    report_rejections(fuser.notes)


def _write_health(path: Path, health: SensorHealth, offsets: Mapping[str, float]) -> None:
    sensors = {}
    for name, offset in offsets.items():
        if name != health.reference:
            verdict = health.assess(name, offset)
            note(f"{name}: {verdict.summary(name)}")
            told = {"summary": verdict.summary(name), "alarm": bool(verdict.problems)}
            sensors[name] = {**dataclasses.asdict(verdict), **told}
    write_text(
        path, json.dumps({"reference": health.reference, "sensors": sensors}, indent=2) + "\n"
    )
