"""Tables of the parts that were found: the table of poses with more columns, and BOP's results."""

import csv
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fusion_nodes.files.output import PathLike, output_file
from fusion_nodes.files.tables import write_table
from fusion_nodes.pose.io.frames import Frame, object_number
from fusion_nodes.pose.io.pose_table import POSE_COLUMNS, pose_cells
from fusion_nodes.pose.matcher.following import Part

PART_COLUMNS = (*POSE_COLUMNS, "instance", "score", "scene")
_BOP_COLUMNS = "scene_id,im_id,obj_id,score,R,t,time"


class Sighting(NamedTuple):
    """The parts in one frame, and the seconds that it took to find them."""

    frame: Frame
    parts: list[Part]
    duration: float


def write_parts(
    path: PathLike, sightings: Iterable[Sighting], inputs: Iterable[PathLike | None] = ()
) -> None:
    rows = (part_cells(f.stamp, f.scene, part) for f, parts, _ in sightings for part in parts)
    write_table(path, PART_COLUMNS, rows, inputs)


def part_cells(stamp: int, scene: object, part: Part) -> list[object]:
    cells = pose_cells(stamp, part.instance.name, part.estimate)
    return [*cells, part.id, part.instance.score, scene]


def write_bop_results(
    path: PathLike,
    sightings: Iterable[Sighting],
    names: Sequence[str],
    inputs: Iterable[PathLike | None] = (),
) -> None:
    """Write poses in millimetres. A mesh that is not named as BOP's are is numbered by its rank."""
    with (
        output_file(path, inputs, lambda head: head.startswith(_BOP_COLUMNS.encode())) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_BOP_COLUMNS.split(","))
        for frame, parts, duration in sightings:
            for part in parts:
                name, pose = part.instance.name, part.estimate.pose
                cells = (
                    " ".join(f"{x:.9g}" for x in each.flat)
                    for each in (pose.rotation, 1000 * pose.translation)
                )
                number = object_number(name) or names.index(name) + 1
                writer.writerow(
                    [
                        frame.scene,
                        frame.number,
                        number,
                        f"{part.instance.score:.4f}",
                        *cells,
                        f"{duration:.3f}",
                    ]
                )
