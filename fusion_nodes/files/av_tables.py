"""Tables of blobs, delays and positions."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fusion_nodes.audiovisual import screening
from fusion_nodes.audiovisual.estimates import Scene
from fusion_nodes.audiovisual.measurements import Blobs, Delays
from fusion_nodes.audiovisual.rig import Rig
from fusion_nodes.audiovisual.settings import LocaliserParameters
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import (
    covariance_cells,
    covariance_columns,
    read_table,
    write_table,
)
from fusion_nodes.geometry.gaussians import FAULT_REASONS, SOUND, ZERO, checked_covariances
from fusion_nodes.streams.rejections import Rejections

BLOB_COLUMNS = ("time", "camera", "u", "v")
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
) -> list[tuple[int, Blobs]]:
    """Return each camera's blobs at each time, by time. A `rig` refuses those that cannot fit."""
    table = read_table(path, BLOB_COLUMNS, rejections, strict)
    stamps, names, pixels = table.times(), table.text("camera"), table.vectors("uv")
    scores = table.numbers("score", 0.0) if table.has("score") else None
    rectified = table.numbers("rectified", 0.0) != 0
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
    stated = table.covariances("uv")
    covariances, codes = checked_covariances(np.where(np.isnan(stated), defaults, stated))
    zero = codes == ZERO
    covariances[zero] = defaults[zero]
    table.reject_faults(np.where(zero, SOUND, codes), FAULT_REASONS)
    table.warn(zero, screening.ZERO_PIXEL_VARIANCE)

    images = []
    for stamp, rows in table.steps(stamps):
        groups: dict[tuple[str, bool], list[int]] = {}
        for row in rows.tolist():
            groups.setdefault((names[row], bool(rectified[row])), []).append(row)
        for (name, is_rectified), own in sorted(groups.items()):
            own_scores = None if scores is None else scores[own]
            images.append(
                (stamp, Blobs(name, pixels[own], covariances[own], is_rectified, own_scores))
            )
    return images


def read_delays(
    path: PathLike,
    rig: Rig | None = None,
    parameters: LocaliserParameters | None = None,
    rejections: Rejections | None = None,
    strict: bool = False,
) -> list[tuple[int, Delays]]:
    """Return the delays at each time, by time; with a `rig`, apart for each array of `mic_a`."""
    table = read_table(path, DELAY_COLUMNS, rejections, strict)
    stamps, delays = table.times(), table.numbers("delay")
    pairs = list(zip(table.text("mic_a"), table.text("mic_b"), strict=True))
    variances, peaks = table.variances("delay"), np.maximum(table.numbers("peak", 0.0), 0.0)
    steady = table.numbers("steady", 0.0) != 0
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
            for values, score in zip(cells, scores.tolist(), strict=True):
                yield [stamp, blobs.camera, *values, score or None, blobs.rectified]

    columns = [*BLOB_COLUMNS, *covariance_columns("uv"), "score", "rectified"]
    return write_table(path, columns, rows(), inputs)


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
    rows = (
        [
            scene.stamp,
            source.id,
            *source.position.tolist(),
            *covariance_cells(source.covariance).tolist(),
            source.speaking,
            ";".join(sorted(source.sensors)),
            source.id == scene.speaker_id,
            source.range_known,
            *([None] * 3 if source.velocity is None else source.velocity.tolist()),
        ]
        for scene in scenes
        for source in scene.estimates
    )
    return write_table(path, POSITION_COLUMNS + _FURTHER_POSITION_COLUMNS, rows, inputs)
