"""`fusion-nodes localise`: blobs, delays, audio and images in; a table of positions out."""

import argparse
import dataclasses
import heapq
import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fusion_nodes.audiovisual import Blobs, Delays, Localiser, LocaliserParameters, Rig, Scene
from fusion_nodes.audiovisual.blob_detection import BlobParameters
from fusion_nodes.audiovisual.gcc_phat import DelayParameters
from fusion_nodes.cli.options import (
    add_parameter_flags,
    add_strict_flag,
    check_output_and_health,
    note,
    parameters_from_flags,
    progress,
    report_rejections,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.audio import audio_files, delays_from_recordings
from fusion_nodes.files.av_tables import read_blobs, read_delays, write_positions
from fusion_nodes.files.images import blobs_from_images
from fusion_nodes.files.output import write_text
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.yaml_file import format_yaml
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import nanoseconds

Stamped = tuple[int, Blobs | Delays]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rig", required=True, help="YAML file of the cameras and microphones")
    parser.add_argument("--blobs", metavar="CSV", help="table of time, camera, u, v")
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
    parser.add_argument(
        "--frame-rate", type=float, default=25.0, metavar="HZ", help="of numbered images [25]"
    )
    parser.add_argument("-o", "--output", required=True, metavar="CSV", help="table of positions")
    parser.add_argument(
        "--health", metavar="JSON", help="judge each sensor, by the last 300 s; write it here"
    )
    add_strict_flag(parser)
    for title, declared in (
        ("localiser", LocaliserParameters),
        ("delays from --audio", DelayParameters),
        ("blobs from --images", BlobParameters),
    ):
        add_parameter_flags(parser.add_argument_group(title), declared)  # type: ignore[arg-type]


def run(options: argparse.Namespace) -> None:
    if not (options.blobs or options.delays or options.audio or options.images):
        raise InputError("nothing to localise: give --blobs, --delays, --audio or --images")
    parameters = parameters_from_flags(
        options, LocaliserParameters, health_time=300.0 if options.health else 0.0
    )
    rig_path = resolve_path(options.rig)
    rig = read_rig(rig_path)
    inputs: list[str | Path | None] = [rig_path, options.blobs, options.delays]
    inputs += audio_files(rig, options.audio)
    check_output_and_health(options.output, options.health, inputs)

    in_files, in_steps = Rejections(), Rejections()
    streams = _streams(options, rig, parameters, in_files)
    localiser = Localiser(rig, parameters, in_steps)

    def scenes() -> Iterator[Scene]:
        for stamp, blobs, delays in progress(steps_of(rig, streams), "localising"):
            yield localiser.step(stamp, blobs, delays)
        report_rejections(in_steps, options.strict)
        report_rejections(in_files, options.strict and bool(options.audio or options.images))

    if not write_positions(options.output, scenes(), inputs):
        advice = "check the rig's poses and bounds, and the sensors' times"
        if parameters.method != "joint":
            advice = "this method needs one sense to suffice alone, such as two cameras; try joint"
        note(f"no source was found; {advice}")
    for hint in localiser.hints():
        note(one_line(hint))
    if options.health:
        write_text(options.health, json.dumps(_health(localiser), indent=2) + "\n", inputs)


def _health(localiser: Localiser) -> dict[str, Any]:
    """Print each sensor's health and the corrections to make, and return all of it."""
    rig, sensors = localiser.rig, {}
    for name, health in localiser.health().items():
        sensor = rig.cameras.get(name) or rig.arrays[name]
        corrected = health.corrected(sensor.time_offset, sensor.noise_scale)
        note(one_line(f"{name}: {health.summary()}"))
        sensors[name] = {
            **dataclasses.asdict(health),
            "correction": {"time": health.time_offset},
            "parameters": corrected,
            "summary": health.summary(),
            "alarm": bool(health.findings()),
        }
    if changes := {
        name: told["parameters"] for name, told in sensors.items() if told["parameters"]
    }:
        note("Put these under ros__parameters, or into each sensor's entry of the rig file:")
        note(format_yaml(changes).rstrip())
    return {"sensors": sensors}


def steps_of(
    rig: Rig, streams: Iterable[Iterable[Stamped]]
) -> Iterator[tuple[int, list[Blobs], list[Delays]]]:
    """Merge streams that are each in order of time, add the rig's time offsets, and group them."""
    offsets = {name: nanoseconds(camera.time_offset) for name, camera in rig.cameras.items()}
    offsets |= {name: nanoseconds(array.time_offset) for name, array in rig.arrays.items()}

    def corrected(stamp: int, item: Blobs | Delays) -> Stamped:
        sensor = item.camera if isinstance(item, Blobs) else rig.array_of[item.pairs[0][0]]
        return stamp + offsets[sensor], item

    merged: Iterable[Stamped] = heapq.merge(*streams, key=lambda entry: entry[0])
    if any(offsets.values()):
        shifted = (corrected(stamp, item) for stamp, item in merged if len(item))
        merged = sorted(shifted, key=lambda entry: entry[0])
    for stamp, entries in itertools.groupby(merged, key=lambda entry: entry[0]):
        items = [item for _, item in entries]
        blobs = [item for item in items if isinstance(item, Blobs)]
        yield stamp, blobs, [item for item in items if isinstance(item, Delays)]


def _streams(
    options: argparse.Namespace, rig: Rig, parameters: LocaliserParameters, rejections: Rejections
) -> list[Iterable[Stamped]]:
    streams: list[Iterable[Stamped]] = []
    if options.blobs:
        streams.append(read_blobs(options.blobs, rig, parameters, rejections, options.strict))
    if options.delays:
        streams.append(read_delays(options.delays, rig, parameters, rejections, options.strict))
    if options.audio:
        listening = parameters_from_flags(options, DelayParameters)
        streams.append(delays_from_recordings(rig, options.audio, listening, rejections))
    if options.images:
        looking = parameters_from_flags(options, BlobParameters)
        frames = blobs_from_images(rig, options.images, looking, options.frame_rate, rejections)
        streams.append(frames)
    return streams
