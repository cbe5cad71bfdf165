"""`fusion-nodes fuse-tracks`: fuse tables of tracks or detections, one per sensor, in one frame."""

import argparse
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps.cli.options import (
    add_parameter_flags,
    add_params_file_flag,
    add_strict_flag,
    check_output_and_health,
    file_path,
    given_parameters,
    note,
)
from fusion_nodes.apps.table_driver import TableDriver, sensor_name
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike, check_output
from fusion_nodes.files.spool import Spool
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import format_stamp, seconds
from fusion_nodes.streams.timeline import Item
from fusion_nodes.tracks import FuserParameters, Report, SensorParameters, TrackFuser, Tracks
from fusion_nodes.tracks.core.output import box_columns, published
from fusion_nodes.tracks.core.registration.health import Health, health_of
from fusion_nodes.tracks.io.kitti import is_kitti, read_kitti
from fusion_nodes.tracks.io.schedule import Recording, check_clocks, steps_of
from fusion_nodes.tracks.io.table import read_tracks, write_tracks
from fusion_nodes.tracks.outputs import TRACKS_OUTPUT, WITHHELD_OUTPUT
from fusion_nodes.tracks.pipeline import TrackFuserPipeline
from fusion_nodes.tracks.smoothing import Smoother
from fusion_nodes.tracks.statuses import BLIND


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="+", type=Path, metavar="TRACKS", help="a CSV table or KITTI tracking file"
    )
    parser.add_argument("-o", "--output", required=True, type=Path, help="the fused table")
    parser.add_argument(
        "--health", type=Path, metavar="JSON", help="write each sensor's offsets, and the refusals"
    )
    parser.add_argument(
        "--withheld", type=Path, metavar="CSV", help="write the likely ghosts and doubles here"
    )
    parser.add_argument(
        "--rig", type=file_path, help="the cameras of tables of image boxes, by file stem"
    )
    parser.add_argument(
        "--rate", type=float, metavar="HZ", help="give lists at this rate, and not at each time"
    )
    parser.add_argument(
        "--smooth",
        action="store_true",
        help="use the whole recording: no gaps, one size per object",
    )
    add_params_file_flag(parser, "track_fuser, with each file's stem as its sensor's name")
    add_strict_flag(parser)
    add_parameter_flags(parser, FuserParameters)


def run(options: argparse.Namespace) -> None:
    inputs = [*options.tables, options.params_file, options.rig]
    check_output_and_health(options.output, options.health, inputs)
    if options.withheld:
        check_output(options.withheld, inputs)
        others = (path.resolve() for path in (options.output, options.health) if path)
        if options.withheld.resolve() in others:
            raise InputError(f"{options.withheld}: is another output too; choose another name")
    given = given_parameters(options, "track_fuser", FuserParameters)
    tables = Tables(options, given | ({} if options.rate is None else {"rate": options.rate}))
    driver, paths, cameras = tables.driver, tables.paths, tables.cameras
    fuser = driver.pipeline.fuser
    items = (Item(report.sensor, report.stamp, report) for report in tables.reports())
    smoother, remarks = Smoother(fuser.parameters), _Remarks()
    withheld = Spool[tuple[int, Tracks]]()

    def watch(result: Result) -> None:
        if result.output is TRACKS_OUTPUT:
            remarks.observe(driver.pipeline.present)
            if options.smooth:
                smoother.add(driver.pipeline.present)
        elif result.output is WITHHELD_OUTPUT and options.withheld:
            withheld.append((result.stamp, result.data))

    def fused() -> Iterator[tuple[int, Tracks]]:
        for result in driver.play(items, "fusing", bool(options.health)):
            if not options.smooth:
                yield result.stamp, result.data
        for stamp, snapshot in smoother.smoothed():
            yield stamp, driver.pipeline.writer.kept(published(snapshot, None, driver.rejections))
        # Still inside the writer, so that a strict failure leaves no file.
        driver.tell_refused(driver.rejections, options.strict)
        driver.remark(*fuser.notes.lines(), *remarks.lines())

    driver.watch = watch
    write_tracks(
        options.output, fused(), inputs, [c for name in cameras for c in box_columns(name)]
    )
    if options.withheld:
        write_tracks(options.withheld, withheld, inputs)
    fuser.registration.solve()
    first = next(iter(paths))
    healths = {n: health_of(fuser, n, seconds(driver.time_offsets[n]), first) for n in paths}
    for name, health in healths.items():
        if health.problems or (options.health and name != first):
            note(f"{name}: {health.summary(name)}")
    if options.health:
        sensors = {name: _told(name, healths[name]) for name in paths if name != first}
        content = {"reference": first, "sensors": sensors}
        driver.write_health(options.health, content, options.output, inputs)


class Tables:
    """A command's tables, and a pipeline for them. If `lenient`, tracks need state no noise."""

    def __init__(
        self, options: argparse.Namespace, given: Mapping[str, Any], lenient: bool = False
    ) -> None:
        self.paths = _named(options.tables)
        given = {**given, "sensors": list(self.paths)}
        self.driver = TableDriver(TrackFuserPipeline, given, TRACKS_OUTPUT)
        sensors = {} if lenient else self.driver.pipeline.fuser.sensors
        models = {name: sensor.parameters for name, sensor in sensors.items()}
        self._recordings = _read(self.paths, models, self.driver, options.strict)
        self.cameras = _cameras(self.paths, self._recordings, options.rig)

    def reports(self) -> Iterator[Report]:
        kitti = [name for name, path in self.paths.items() if is_kitti(path)]
        for _, reports in steps_of(self._recordings, kitti, self.cameras):
            yield from reports


class _Remarks:
    """What the node would have said in its diagnostics."""

    def __init__(self) -> None:
        self._blind: dict[str, int] = {}
        self._withheld, self._relative = 0, False

    def observe(self, fuser: TrackFuser) -> None:
        self._withheld += fuser.held_back
        self._relative = fuser.velocities_are_relative
        for sensor in fuser.sensors.values():
            if sensor.blind:
                self._blind.setdefault(sensor.name, fuser.stamp or 0)

    def lines(self) -> Iterator[str]:
        for name, stamp in self._blind.items():
            yield f"{name}, first at {format_stamp(stamp)} s: {BLIND}"
        if self._withheld:
            yield f"{self._withheld} rows withheld, as likely ghosts or doubles"
        if self._relative:
            yield "no velocity is written: it is relative, and nothing tells the vehicle's own"


def _named(paths: Sequence[Path]) -> dict[str, Path]:
    named: dict[str, Path] = {}
    for path in paths:
        if (name := sensor_name(path, paths)) in named:
            raise InputError(
                f"{path}: has the same name as {named[name]}; give one file per sensor"
            )
        named[name] = path
    return named


def _read(
    paths: Mapping[str, Path],
    models: Mapping[str, SensorParameters],
    driver: TableDriver[TrackFuserPipeline],
    strict: bool,
) -> dict[str, Recording]:
    """Return each file's lists, with corrected stamps."""
    skipped, recordings = Rejections(), dict[str, Recording]()
    frames: dict[str, PathLike] = {}
    for name, path in paths.items():
        if is_kitti(path):
            lists = read_kitti(path, skipped, strict)
        else:
            lists = read_tracks(path, skipped, strict, models.get(name), frames=frames)
        offset = driver.time_offsets[name]
        recordings[name] = Spool((t + offset, each) for t, each in lists) if offset else lists
    driver.tell_refused(skipped)
    check_clocks(recordings)
    return recordings


def _cameras(
    paths: Mapping[str, Path], recordings: Mapping[str, Recording], rig: Path | None
) -> dict[str, Camera]:
    """Return the camera of each table of image boxes."""
    known: Mapping[str, Camera] = {}
    if rig:
        from fusion_nodes.files.rig_file import read_rig

        known = read_rig(rig).cameras
    cameras: dict[str, Camera] = {}
    for name, lists in recordings.items():
        boxed = bool(lists) and "left" in lists[0][1].readings
        if camera := known.get(name) or known.get(paths[name].stem):
            cameras |= {name: camera} if boxed or not lists else {}
        elif boxed and any(np.isnan(tracks.mean[:, 0]).any() for _, tracks in lists):
            raise InputError(
                f"{paths[name]}: has image boxes; give a --rig with a camera named {name}"
            )
    return cameras


def _told(name: str, health: Health) -> dict[str, object]:
    told = {"summary": health.summary(name), "alarm": bool(health.problems)}
    return {**dataclasses.asdict(health), **told}
