"""`fusion-nodes find-objects`: find every instance of some meshes in depth images or clouds."""

import argparse
import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from fusion_nodes.apps.cli.options import (
    add_parameter_flags,
    add_params_file_flag,
    add_strict_flag,
    given_parameters,
    note,
    report_rejections,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.calibration_file import read_calibration
from fusion_nodes.files.output import check_output, output_folder
from fusion_nodes.parameters import Settings
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.io import frames
from fusion_nodes.pose.io.clouds.reading import read_scene
from fusion_nodes.pose.io.clouds.templates import read_all_templates
from fusion_nodes.pose.io.depth_images import CHECK_UNIT, DepthCamera, depths_from_pixels
from fusion_nodes.pose.io.frames import Detections, Frame
from fusion_nodes.pose.io.part_table import Sighting, write_bop_results, write_parts
from fusion_nodes.pose.io.pictures import draw_picture
from fusion_nodes.pose.matcher.following import Part, PartTracker
from fusion_nodes.pose.matcher.matcher import CHECK_VIEWPOINT, UNIT_FAULTS, Matcher
from fusion_nodes.pose.matcher.parameters import (
    DepthParameters,
    MatcherParameters,
    SequenceParameters,
    TemplateParameters,
)
from fusion_nodes.progress import progress
from fusion_nodes.resources import resolve_path
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.streams.rejections import Rejections, one_line

_PARAMETERS = (
    TemplateParameters,
    DepthParameters,
    MatcherParameters,
    SequenceParameters,
    PoseParameters,
)
_CLOUD_SUFFIXES = (".ply", ".pcd", ".xyz", ".pts")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "meshes", nargs="*", metavar="MESH", help="STL, OBJ, PLY, DAE or GLB, or a folder of them"
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--depth", type=Path, help="depth image, or a folder with a sequence")
    source.add_argument("--cloud", type=Path, help="cloud (PLY, PCD, XYZ), or a folder of them")
    source.add_argument("--bop", type=Path, metavar="FOLDER", help="a data set in BOP's layout")
    parser.add_argument("--camera", type=Path, help="calibration file of the depth images")
    parser.add_argument("--colour", type=Path, help="colour image or folder, registered to --depth")
    parser.add_argument("--boxes", type=Path, help="a detector's boxes or masks, as BOP's JSON")
    parser.add_argument("-o", "--output", required=True, help="table of poses to write")
    parser.add_argument("--bop-results", type=Path, metavar="CSV", help="BOP's results to write")
    parser.add_argument("--picture", type=Path, metavar="FOLDER", help="draw what is found there")
    add_params_file_flag(parser, "patch_matcher")
    add_strict_flag(parser)
    for parameters in _PARAMETERS:
        add_parameter_flags(parser, parameters)


def run(args: argparse.Namespace) -> None:
    _check_usage(args)
    settings = Settings(given_parameters(args, "patch_matcher", *_PARAMETERS))
    paths = [resolve_path(each) for each in args.meshes] or [args.bop / "models"]
    inputs = [*paths, args.camera, args.boxes, args.params_file, args.depth, args.cloud]
    for output in filter(None, (args.output, args.bop_results)):
        check_output(output, inputs)
    if args.bop:
        sequence = list(frames.bop_frames(args.bop))
    elif args.depth:
        sequence = frames.sequence(args.depth, frames.IMAGE_SUFFIXES, args.colour)
    else:
        sequence = frames.sequence(args.cloud, _CLOUD_SUFFIXES)
    rejections = Rejections()
    shaping = settings.read(TemplateParameters, model_scale=1.0 if args.meshes else 0.001)
    templates = read_all_templates(paths, "", shaping, rejections)
    matcher = Matcher(templates, settings.read(MatcherParameters))
    poses = PoseTracker(settings.read(PoseParameters))
    tracker = PartTracker(matcher, poses, settings.read(SequenceParameters))
    search = _Search(
        args, tracker, settings.read(DepthParameters, depth_rectified=False), rejections
    )

    with contextlib.ExitStack() as stack:
        if args.picture:
            names = map(_picture_name, sequence)
            search.pictures = stack.enter_context(output_folder(args.picture, inputs, names))
        sightings = list(search.sightings(sequence))
        report_rejections(rejections, args.strict)
        _report(sightings, search, list(templates))
        write_parts(args.output, sightings, inputs)
        if args.bop_results:
            write_bop_results(args.bop_results, sightings, list(templates), inputs)


def _check_usage(args: argparse.Namespace) -> None:
    if not (args.meshes or args.bop):
        raise InputError("name the meshes to look for")
    if bool(args.depth) != bool(args.camera) or (args.colour and not args.depth):
        raise InputError("--depth needs --camera, and only --depth takes --camera and --colour")
    if args.cloud and args.boxes:
        raise InputError("--boxes are in pixels, and need --depth or --bop")
    if args.bop_results and args.bop_results.resolve() == Path(args.output).resolve():
        raise InputError(f"{args.bop_results}: is also the output; choose another name")


def _picture_name(frame: Frame) -> str:
    return f"{frame.scene:06d}_" * bool(frame.scene) + f"{frame.path.stem}.png"


class _Search:
    """Reads each frame, gives it to the tracker, and draws it."""

    def __init__(
        self,
        args: argparse.Namespace,
        tracker: PartTracker,
        depth: DepthParameters,
        rejections: Rejections,
    ) -> None:
        self._args, self._tracker, self._depth, self._rejections = args, tracker, depth, rejections
        names = list(tracker.matcher.targets)
        self._detections = Detections(args.boxes, names, bool(args.bop)) if args.boxes else None
        self._camera: DepthCamera | None = None
        self.pictures: Path | None = None
        self.reasons: dict[str, list[str]] = {name: [] for name in names}
        self.advice = f"; {CHECK_VIEWPOINT}" if args.cloud and not args.viewpoint else ""

    def sightings(self, sequence: list[Frame]) -> Iterator[Sighting]:
        self._tracker.matcher.prepare()
        for frame in progress(sequence, "frames", len(sequence)):
            if self._args.bop:  # Its images are no sequence.
                self._tracker.reset()
            began = time.process_time()
            parts = self._in_cloud(frame) if self._args.cloud else self._in_image(frame)
            for name, reason in self._tracker.reasons.items():
                self.reasons[name].append(reason)
            yield Sighting(frame, parts, time.process_time() - began)

    def _in_cloud(self, frame: Frame) -> list[Part]:
        cloud = read_scene(frame.path, self._rejections)
        parts = self._tracker.update(frame.stamp, cloud)
        if self.pictures and (image := self._tracker.matcher.image_of(cloud)):
            draw_picture(self.pictures / _picture_name(frame), image.ranges, parts, image.pixels_of)
        return parts

    def _in_image(self, frame: Frame) -> list[Part]:
        pixels = frames.read_pixels(frame.path)
        colour = frames.read_pixels(frame.colour) if frame.colour else None
        size, unit = (pixels.shape[1], pixels.shape[0]), self._depth.depth_unit or frame.unit
        if frame.matrix is None and self._camera is None:
            lens = read_calibration(self._args.camera, size)
            self._camera = DepthCamera(lens, self._depth.depth_rectified)
            self.advice = "" if unit or pixels.dtype.kind == "f" else f"; {CHECK_UNIT}"
        try:
            if frame.matrix is not None:
                self._camera = DepthCamera(Lens(size, frame.matrix), rectified=True)
            camera = self._camera
            assert camera
            depths = depths_from_pixels(pixels, unit)
            image = camera.image(depths, colour)
        except InputError as error:
            raise InputError(f"{frame.path}: {error}") from None
        hints = self._detections.hints(frame, camera) if self._detections else None
        parts = self._tracker.update(frame.stamp, image, hints)
        if self.pictures:
            background = depths if colour is None or colour.dtype != "uint8" else colour
            draw_picture(self.pictures / _picture_name(frame), background, parts, camera.pixels)
        return parts


def _report(sightings: list[Sighting], search: _Search, names: list[str]) -> None:
    """Say how often each mesh was found, or else why not; refuse one in the wrong unit."""
    lines = []
    for name in names:
        found = [part for each in sightings for part in each.parts if part.instance.name == name]
        reasons = search.reasons[name]
        if found:
            remarks = [warning for part in found for warning in part.instance.warnings]
            remark = f"; {len(remarks)} with a warning, such as: {remarks[0]}" if remarks else ""
            lines.append(f"{name}: {len(found)} found{remark}")
        elif all(reason in UNIT_FAULTS for reason in reasons):
            raise InputError(f"{name}: {reasons[0]}")
        else:
            lines.append(f"{name}: not found: {reasons[0]}{search.advice}")
    for line in lines:
        note(one_line(line))
