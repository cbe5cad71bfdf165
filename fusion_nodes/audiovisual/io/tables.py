"""Tables of blobs, delays and positions."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core import screening
from fusion_nodes.audiovisual.core.estimates import Scene, Source
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays, face_heights
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.table_batches import read_items
from fusion_nodes.files.tables import (
    Table,
    covariance_cells,
    covariance_columns,
    in_chunks,
    write_table,
)
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import (
    FAULT_REASONS,
    VALID,
    ZERO,
    checked_covariances,
    finite_covariances,
)
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections

BLOB_COLUMNS = ("time", "camera", "u", "v")
BOX_COLUMNS = ("left", "top", "right", "bottom")
BOX_POINT, BOX_ERROR = (0.5, 0.5), 0.08
DELAY_COLUMNS = ("time", "mic_a", "mic_b", "delay")
POSITION_COLUMNS = ("time", "track_id", *"xyz", *covariance_columns("xyz"), "speaking", "sources")
_FURTHER_POSITION_COLUMNS = ("speaker", "range_known", "vx", "vy", "vz")

Inputs = Iterable[PathLike | None]


def read_blobs(
    path: PathLike,
    rig: Rig | None = None,
    parameters: LocaliserParameters | None = None,
    rejections: Rejections | None = None,
    strict: bool = False,
    boxes: Mapping[str, tuple[Sequence[float], float]] | None = None,
) -> Sequence[tuple[int, Blobs]]:
    """Return each camera's blobs at each time, by time. A `rig` refuses those that cannot fit.

    `boxes` holds the cameras' parameters `box_point` and `box_error`.
    """
    parse = functools.partial(_images, rig=rig, parameters=parameters, boxes=boxes or {})
    return read_items(path, BLOB_COLUMNS[:2], parse, rejections, strict)


def _images(
    table: Table,
    rig: Rig | None,
    parameters: LocaliserParameters | None,
    boxes: Mapping[str, tuple[Sequence[float], float]],
) -> list[tuple[int, Blobs]]:
    stamps, names = table.sensor_times(), table.text("camera")
    pixels, spreads, heights = _pixels(table, names, boxes)
    scores = table.numbers("score", 0.0) if table.has("score") else None
    rectified = table.flags("rectified") != 0
    if rig is not None:
        sizes = {name: c.detector_size or c.lens.size for name, c in rig.cameras.items()}
        faults = [
            screening.pixel_fault(u, v, sizes[name]) if name in sizes else screening.UNKNOWN_CAMERA
            for name, (u, v) in zip(names, pixels.tolist(), strict=True)
        ]
        for fault in sorted(set(faults) - {""}):
            table.reject(np.array(faults) == fault, fault, names)

    noise = parameters or LocaliserParameters()
    cameras = rig.cameras if rig else {}
    by_camera = {n: screening.default_pixel_covariance(cameras.get(n), noise) for n in set(names)}
    defaults = np.array([by_camera[name] for name in names]).reshape(-1, 2, 2)
    defaults = defaults + spreads[:, None, None] ** 2 * np.eye(2)
    stated = table.covariances("uv")
    covariances, codes = checked_covariances(np.where(np.isnan(stated), defaults, stated))
    zero = codes == ZERO
    covariances[zero] = defaults[zero]
    table.reject_faults(np.where(zero, VALID, codes), FAULT_REASONS)
    table.warn(zero, screening.ZERO_PIXEL_VARIANCE)

    images = []
    for stamp, rows in table.steps(stamps):
        groups: dict[tuple[str, bool], list[int]] = {}
        for row in rows.tolist():
            groups.setdefault((names[row], bool(rectified[row])), []).append(row)
        for (name, is_rectified), own in sorted(groups.items()):
            own_scores = None if scores is None else scores[own]
            values = name, pixels[own], covariances[own], is_rectified, own_scores
            images.append((stamp, Blobs(*values, face_heights=heights[own])))
    return images


def _pixels(
    table: Table, names: list[str], boxes: Mapping[str, tuple[Sequence[float], float]]
) -> tuple[Array, Array, Array]:
    """Return each row's pixel, the error that its box adds, and its face's height."""
    heights, spreads = table.numbers("face_height", 0.0), np.zeros(len(names))
    if not all(map(table.has, BOX_COLUMNS)):
        table.require("u", "v")
        return table.vectors("uv"), spreads, heights
    corners = table.vectors(BOX_COLUMNS)
    sizes = corners[:, 2:] - corners[:, :2]
    table.reject((sizes < 0).any(axis=1), "a box's right or bottom lies before its left or top")
    heights = face_heights(sizes[:, 0], sizes[:, 1], table.text("label", ""))
    if table.has("u"):
        return table.vectors("uv"), spreads, heights
    chosen = [boxes.get(name, (BOX_POINT, BOX_ERROR)) for name in names]
    points, errors = np.reshape([c[0] for c in chosen], (-1, 2)), [c[1] for c in chosen]
    return corners[:, :2] + points * sizes, errors * sizes.min(axis=1), heights


def read_delays(
    path: PathLike,
    rig: Rig | None = None,
    parameters: LocaliserParameters | None = None,
    rejections: Rejections | None = None,
    strict: bool = False,
) -> Sequence[tuple[int, Delays]]:
    """Return the delays at each time, by time; with a `rig`, apart for each array of `mic_a`."""
    parse = functools.partial(_windows, rig=rig, parameters=parameters)
    return read_items(path, DELAY_COLUMNS, parse, rejections, strict)


def _windows(
    table: Table, rig: Rig | None, parameters: LocaliserParameters | None
) -> list[tuple[int, Delays]]:
    stamps, delays = table.sensor_times(), table.numbers("delay")
    pairs = list(zip(table.text("mic_a"), table.text("mic_b"), strict=True))
    variances, peaks = table.variances("delay"), np.maximum(table.numbers("peak", 0.0), 0.0)
    steady = table.flags("steady") != 0
    table.reject(variances < 0, "var_delay is negative")
    zero = variances == 0
    variances[zero | np.isnan(variances)] = (parameters or LocaliserParameters()).delay_sd ** 2
    if rig is not None:
        longest = {pair: rig.longest_delay(pair) for pair in set(pairs)}
        values = zip(pairs, delays.tolist(), variances.tolist(), strict=True)
        faults = [screening.delay_fault(d, variance, longest[pair]) for pair, d, variance in values]
        for fault in sorted(set(faults) - {""}):
            table.reject(np.array(faults) == fault, fault, [", ".join(pair) for pair in pairs])
    table.warn(zero, screening.ZERO_DELAY_VARIANCE)

    windows = []
    for stamp, rows in table.steps(stamps):
        groups: dict[str, list[int]] = {}
        for row in rows.tolist():
            groups.setdefault(rig.array_of[pairs[row][0]] if rig else "", []).append(row)
        for _, own in sorted(groups.items()):
            own_pairs, is_steady = tuple(pairs[row] for row in own), bool(steady[own].all())
            heard = Delays(own_pairs, delays[own], variances[own], peaks[own], steady=is_steady)
            windows.append((stamp, heard))
    return windows


def write_blobs(path: PathLike, images: Iterable[tuple[int, Blobs]], inputs: Inputs = ()) -> int:
    """Write a table of blobs, and return its number of rows."""

    def rows() -> Iterator[list[Any]]:
        for stamp, blobs in images:
            scores = np.zeros(len(blobs)) if blobs.scores is None else blobs.scores
            cells = np.column_stack([blobs.pixels, covariance_cells(blobs.covariances)]).tolist()
            faces = np.zeros(len(blobs)) if blobs.face_heights is None else blobs.face_heights
            for values, score, face in zip(cells, scores.tolist(), faces.tolist(), strict=True):
                yield [stamp, blobs.camera, *values, score or None, blobs.rectified, face or None]

    columns = [*BLOB_COLUMNS, *covariance_columns("uv"), "score", "rectified", "face_height"]
    return write_table(path, columns, rows(), inputs, optional="face_height")


def write_delays(path: PathLike, windows: Iterable[tuple[int, Delays]], inputs: Inputs = ()) -> int:
    """Write a table of delays, and return its number of rows."""
    rows = (
        [stamp, *pair, delay, variance or None, peak or None, heard.steady]
        for stamp, heard in windows
        for pair, delay, variance, peak in zip(
            heard.pairs, heard.delays, heard.variances, heard.peaks, strict=True
        )
    )
    return write_table(path, [*DELAY_COLUMNS, "var_delay", "peak", "steady"], rows, inputs)


def write_positions(path: PathLike, scenes: Iterable[Scene], inputs: Inputs = ()) -> int:
    """Write one row for each source and time, and return their number."""

    def rows() -> Iterator[list[Any]]:
        for chunk in in_chunks((scene, each) for scene in scenes for each in scene.estimates):
            covariances = covariance_cells(np.array([source.covariance for _, source in chunk]))
            for (scene, source), covariance in zip(chunk, covariances.tolist(), strict=True):
                yield [
                    *(scene.stamp, source.id, *source.position.tolist(), *covariance),
                    *(source.speaking, ";".join(sorted(source.sensors))),
                    *(source.id == scene.speaker_id, source.range_known),
                    *([np.nan] * 3 if source.velocity is None else source.velocity.tolist()),
                ]

    return write_table(path, POSITION_COLUMNS + _FURTHER_POSITION_COLUMNS, rows(), inputs)


def read_scenes(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> Sequence[Scene]:
    """Return the sources at each time. Truth, which has no uncertainty, gets zeros."""
    return read_items(path, ["time", *"xyz"], _scenes, rejections, strict)


def _scenes(table: Table) -> list[Scene]:
    stamps, ids, positions = table.times(), table.text("track_id", ""), table.vectors("xyz")
    covariances = finite_covariances(table.covariances("xyz"))
    speaking, is_speaker = table.flags("speaking"), table.flags("speaker")
    sensors = [filter(None, text.split(";")) for text in table.text("sources", "")]
    return [
        Scene(
            stamp,
            [
                Source(
                    ids[row],
                    positions[row],
                    covariances[row],
                    bearing_origin=np.zeros(3),
                    bearing_covariance=np.zeros((3, 3)),
                    speaking=speaking[row],
                    sensors=dict.fromkeys(sensors[row], max(stamp, 0)),
                )
                for row in rows
            ],
            next((ids[row] for row in rows if is_speaker[row]), ""),
        )
        for stamp, rows in table.steps(stamps)
    ]
