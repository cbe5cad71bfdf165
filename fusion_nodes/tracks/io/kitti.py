"""Read the label and result files of KITTI's tracking benchmark as tracks.

KITTI gives the middle of each box's base in the camera's frame: x right, y down, z forward. Tracks
have the box's centre, with x forward, y left and z up, from the same origin.
"""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.spool import Spool
from fusion_nodes.files.table_batches import in_batches
from fusion_nodes.files.table_layout import Layout
from fusion_nodes.files.tables import MAX_TABLE_BYTES, Table
from fusion_nodes.files.text_file import read_pieces
from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.tracks import Tracks

FRAME_PERIOD = SECOND // 10

_COLUMNS = [
    *("frame", "track_id", "type", "truncated", "occluded", "alpha", "left", "top", "right"),
    *("bottom", "height", "width", "length", "x", "y", "z", "rotation_y", "score"),
]
_FIRST_LINE = re.compile(r"\s*\d+[ \t]+-?\d+[ \t]+\w+([ \t]+[-+.\deE]+){14,15}[ \t]*(\n|$)")
_NO_LOCATION = -1000.0


def is_kitti(path: PathLike) -> bool:
    """Tell a KITTI tracking file by its first line. A pipe is left unread."""
    return Path(path).is_file() and bool(
        _FIRST_LINE.match(next(read_pieces(path, MAX_TABLE_BYTES)))
    )


def read_kitti(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> Sequence[tuple[int, Tracks]]:
    """Return (stamp, tracks) for each frame that the file mentions, at 10 Hz from time 0.

    Variances are left "not given". Only labels, which have no score, are trusted with the heading.
    """
    are_log_odds = False

    def survey(table: Table) -> IntArray:
        nonlocal are_log_odds
        stamps, scores = _stamps(table), table.numbers("score", math.nan)
        are_log_odds |= bool(((scores < 0) | (scores > 1)).any())
        return stamps

    batches = in_batches(path, _layouts(path), survey, rejections, strict)
    return Spool(each for table in batches for each in _lists(table, are_log_odds))


def _stamps(table: Table) -> IntArray:
    frames = table.numbers("frame")
    table.reject((frames < 0) | (frames % 1 != 0), "frame is no whole number from 0 up")
    return frames.astype(np.int64) * FRAME_PERIOD


def _lists(table: Table, are_log_odds: bool) -> list[tuple[int, Tracks]]:
    stamps = _stamps(table)
    labels = np.array([label.lower() for label in table.text("type")], dtype=object)
    is_object = labels != "dontcare"
    height, width, length, right, down, forward = table.vectors(_COLUMNS[10:16]).T
    no_box = (forward == _NO_LOCATION) | (np.minimum(width, length) <= 0)
    table.reject(is_object & no_box, "the line has only a box in the image, and none in 3D")
    yaws = wrap_angle(-table.angles("rotation_y") - math.pi / 2)
    scores = table.numbers("score", math.nan)
    if are_log_odds:  # KITTI lets a score be any number, and detectors often write log-odds.
        reason = "score lies outside 0 to 1, so all scores are read as log-odds"
        table.warn((scores < 0) | (scores > 1), reason)
        scores = (1 + np.tanh(scores / 2)) / 2
    has_score = ~np.isnan(scores)
    tracks = Tracks.of(
        np.column_stack([forward, -right, yaws, length / 2, width / 2]),
        ids=["" if text == "-1" else text for text in table.text("track_id")],
        flags=t.Z_KNOWN | t.HEIGHT_KNOWN | np.where(has_score, t.SCORE_KNOWN, t.HEADING_KNOWN),
        z=height / 2 - down,
        height=height,
        score=np.where(has_score, scores, 0.0),
        labels=labels,
    )
    steps = table.steps(stamps)
    return [(stamp, tracks.select(rows[is_object[rows]])) for stamp, rows in steps]


def _layouts(path: PathLike) -> Iterator[Layout]:
    before = 0
    for text in read_pieces(path, MAX_TABLE_BYTES):
        layout = Layout(_COLUMNS, [""] * len(_COLUMNS), 1, [], [], [], ".")
        for number, line in enumerate(text.split("\n"), start=before + 1):
            cells = line.split()
            if len(cells) in (17, 18):
                layout.rows.append([*cells, ""])
                layout.lines.append(number)
            elif cells:
                layout.ragged.append(number)
        if layout.ragged and not (layout.rows or before):
            raise InputError(f"{path}, line {layout.ragged[0]}: lacks KITTI's 17 or 18 values")
        before += text.count("\n")
        yield layout
