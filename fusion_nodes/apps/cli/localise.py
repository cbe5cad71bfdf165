"""`fusion-nodes localise`: blobs, delays, audio and images in; a table of positions out."""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from fusion_nodes.apps.cli.options import (
    add_parameter_flags,
    add_params_file_flag,
    add_strict_flag,
    check_output_and_health,
    given_parameters,
    note,
)
from fusion_nodes.apps.table_driver import TableDriver
from fusion_nodes.audiovisual import Blobs, LocaliserParameters, Scene
from fusion_nodes.audiovisual.blob_detection import BlobParameters
from fusion_nodes.audiovisual.camera_input import Detections
from fusion_nodes.audiovisual.gcc_phat import DelayParameters
from fusion_nodes.audiovisual.io.audio_files import audio_files, delays_from_recordings
from fusion_nodes.audiovisual.io.image_files import (
    blobs_from_images,
    blobs_from_videos,
    camera_paths,
)
from fusion_nodes.audiovisual.io.schedule import Stamped, in_order, sensor_of
from fusion_nodes.audiovisual.io.tables import read_blobs, read_delays, write_positions
from fusion_nodes.audiovisual.io.turns import Turns, is_rttm
from fusion_nodes.audiovisual.pipeline import SOURCES_OUTPUT, AvLocaliserPipeline
from fusion_nodes.audiovisual.sensor_settings import health_entry
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike, check_output
from fusion_nodes.parameters import Settings
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.timeline import Item

T = TypeVar("T")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rig", help="YAML file of the cameras and microphones [the parameter rig]"
    )
    parser.add_argument("--blobs", metavar="CSV", help="table of time, camera, and u, v or a box")
    parser.add_argument("--delays", metavar="CSV", help="table of time, mic_a, mic_b, delay")
    parser.add_argument(
        "--audio",
        action="append",
        default=[],
        metavar="[ARRAY=]FILE",
        help="recording of all microphones; or, repeated, of one array each",
    )
    parser.add_argument(
        "--images",
        action="append",
        default=[],
        metavar="CAMERA=FOLDER",
        help="a camera's frames, numbered or named by their time; may be repeated",
    )
    parser.add_argument("--frame-rate", type=float, metavar="HZ", help="of numbered images [25]")
    parser.add_argument(
        "--video",
        action="append",
        default=[],
        metavar="CAMERA=FILE",
        help="a camera's video; may be repeated",
    )
    parser.add_argument("-o", "--output", required=True, metavar="CSV", help="table of positions")
    parser.add_argument("--rttm", metavar="FILE", help="write who spoke when here")
    parser.add_argument(
        "--health", metavar="JSON", help="write each sensor's errors and remedy here"
    )
    add_params_file_flag(parser, "av_localiser, delay_extractor and blob_extractor")
    add_strict_flag(parser)
    for title, declared in (
        ("localiser", LocaliserParameters),
        ("delays from --audio", DelayParameters),
        ("blobs or faces from --images and --video", BlobParameters),
    ):
        add_parameter_flags(parser.add_argument_group(title), declared)  # type: ignore[arg-type]


def run(options: argparse.Namespace) -> None:
    has_front_end = bool(options.audio or options.images or options.video)
    if not (options.blobs or options.delays or has_front_end):
        raise InputError(
            "nothing to localise: give --blobs, --delays, --audio, --images or --video"
        )
    given = given_parameters(options, "av_localiser", LocaliserParameters, optional=has_front_end)
    given["rig"] = options.rig or given.get("rig")
    if not isinstance(given["rig"], str) or not given["rig"]:
        raise InputError("no rig is named: give --rig, or the parameter rig in --params-file")
    driver = TableDriver(AvLocaliserPipeline, given, SOURCES_OUTPUT)
    localiser, parameters = driver.pipeline.localiser, driver.pipeline.parameters
    rig = localiser.rig
    inputs = [
        resolve_path(driver.pipeline.room.rig),
        options.params_file,
        options.blobs,
        options.delays,
    ]
    recordings = [*audio_files(rig, options.audio), *camera_paths(rig, options.video).values()]
    inputs += [*recordings, options.face_model]
    check_output_and_health(options.output, options.health, inputs)
    if options.rttm:
        check_output(options.rttm, [*inputs, options.output, options.health], is_rttm)
        others = (Path(path).resolve() for path in (options.output, options.health) if path)
        if Path(options.rttm).resolve() in others:
            raise InputError(f"{options.rttm}: is another output too; give --rttm its own file")

    in_files, turns = Rejections(), Turns()
    items = items_of(driver, _streams(options, driver.pipeline, in_files))

    def scenes() -> Iterator[Scene]:
        for result in driver.play(items, "localising", bool(options.health)):
            turns.note(result.data)
            yield result.data
        driver.tell_refused(driver.rejections, options.strict)
        driver.tell_refused(in_files, options.strict and has_front_end)

    if not write_positions(options.output, scenes(), inputs):
        advice = "check the rig's poses and bounds, and the sensors' times"
        if parameters.method != "joint":
            advice = "this method needs one sense to suffice alone, such as two cameras; try joint"
        note(f"no source was found; {advice}")
    driver.remark(*map(one_line, localiser.hints()))
    if options.rttm:
        take = [*recordings, options.delays, options.output]
        turns.write(options.rttm, Path(next(filter(None, take))).stem, inputs)
    sensors = driver.pipeline.health()
    for name, health in sensors.items():
        if options.health or health.problems:
            note(one_line(f"{name}: {health.summary()}"))
    if options.health:
        content = {"sensors": {name: health_entry(own) for name, own in sensors.items()}}
        driver.write_health(options.health, content, options.output, inputs)


def items_of(
    driver: TableDriver[AvLocaliserPipeline], streams: list[Iterable[Stamped]]
) -> Iterator[Item]:
    """A sensor may have several entries at one time, so each has its number as its key."""
    rig = driver.pipeline.localiser.rig
    for number, (stamp, data) in enumerate(in_order(rig, streams, driver.time_offsets)):
        plain = Detections(data) if isinstance(data, Blobs) else data
        yield Item(sensor_of(rig, data), stamp, plain, key=f"{number:012}")


def table_streams(
    pipeline: AvLocaliserPipeline,
    blobs: Iterable[PathLike],
    delays: Iterable[PathLike],
    rejections: Rejections,
    strict: bool,
) -> list[Iterable[Stamped]]:
    cameras = pipeline.cameras.items()
    boxes = {name: (c.parameters.box_point, c.parameters.box_error) for name, c in cameras}
    how = pipeline.localiser.rig, pipeline.parameters, rejections, strict
    return [
        *(read_blobs(path, *how, boxes) for path in blobs),
        *(read_delays(path, *how) for path in delays),
    ]


def _streams(
    options: argparse.Namespace, pipeline: AvLocaliserPipeline, rejections: Rejections
) -> list[Iterable[Stamped]]:
    rig = pipeline.localiser.rig
    blobs, delays = ([path] if path else [] for path in (options.blobs, options.delays))
    streams = table_streams(pipeline, blobs, delays, rejections, options.strict)
    if options.audio:
        listening = _front_end(options, "delay_extractor", DelayParameters)
        streams.append(delays_from_recordings(rig, options.audio, listening, rejections))
    if options.images or options.video:
        looking = _front_end(options, "blob_extractor", BlobParameters)
        frames = blobs_from_images(rig, options.images, looking, options.frame_rate, rejections)
        streams += frames, blobs_from_videos(rig, options.video, looking, rejections)
    return streams


def _front_end(options: argparse.Namespace, node: str, cls: type[T]) -> T:
    return Settings(given_parameters(options, node, cls, optional=True)).read(cls)
