"""Tables of tracks: one row per track and time."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.table_batches import read_items
from fusion_nodes.files.tables import (
    Table,
    covariance_cells,
    covariance_columns,
    in_chunks,
    write_table,
)
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.checks import REASONS, check_tracks
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.tracks import STATE_NAMES, Contribution, Tracks

COLUMNS = (
    *("time", "track_id", *STATE_NAMES, *covariance_columns(STATE_NAMES)),
    *("z", "height", "var_z", "var_height", "score", "heading_known", "label", "sources"),
)
VIEWPOINT = ("sensor_x", "sensor_y", "sensor_yaw")

_PLACES = {"range", "bearing", "left"}
"""Columns that may stand in for x and y."""
_READINGS = r"frame_id|range|bearing|range_rate|(.*_)?(left|top|right|bottom)"


def read_tracks(
    path: PathLike,
    rejections: Rejections | None = None,
    strict: bool = False,
    sensor: SensorParameters | None = None,
    with_sources: bool = False,
    frames: dict[str, PathLike] | None = None,
) -> Sequence[tuple[int, Tracks]]:
    """Return each time's tracks. An empty cell is a value that the sensor does not give.

    With `sensor`, a row that a fuser would refuse is refused here, where its line is known.
    `with_sources` reads the column `sources`, taking each row's time for theirs. `frames` collects
    the file of each `frame_id`, so that tables which must share a frame are refused if they do not.
    """
    parse = functools.partial(_lists, sensor=sensor, with_sources=with_sources, frames=frames)
    return read_items(path, ["time"], parse, rejections, strict)


def _lists(
    table: Table,
    sensor: SensorParameters | None,
    with_sources: bool,
    frames: dict[str, PathLike] | None,
) -> list[tuple[int, Tracks]]:
    if frames is not None:
        frames |= dict.fromkeys(set(table.text("frame_id", "")) - {""} - frames.keys(), table.path)
        if len(frames) > 1:
            places = " and ".join(
                f"{path} in {frame!r}" for frame, path in sorted(frames.items())[:2]
            )
            raise InputError(
                f"tables need one frame, but {places}; `replay` their bag, which has TF"
            )
    stamps, tracks = table.sensor_times(), _tracks(table)
    blank = _blank(tracks)
    for column, name in enumerate("xy"):
        absent = np.isnan(tracks.mean[:, column]) & ~blank
        if tracks.readings.keys() & _PLACES:
            absent &= ~np.isnan(tracks.mean[:, 1 - column])
        table.reject(absent, f"{name} is empty or NaN")
    if sensor is not None:
        rows, named = np.flatnonzero(table.usable & ~blank), any(tracks.ids)
        for chunk in np.array_split(rows, len(rows) // 10_000 + 1):
            numbered = tracks.select(chunk)
            numbered.ids[:] = chunk.astype(str) if named else ""
            faults = np.zeros(len(table), dtype=int)
            faults[chunk] = check_tracks(numbered, sensor).faults
            table.reject_faults(faults, REASONS)
    if with_sources and table.has("sources"):
        tracks.sources = list(map(_sources, table.text("sources", ""), stamps.tolist()))
    return [(stamp, tracks.select(rows[~blank[rows]])) for stamp, rows in table.steps(stamps)]


def _blank(tracks: Tracks) -> BoolArray:
    """Say which rows have only a time, and so stand for an empty list."""
    blank = (tracks.ids == "") & (tracks.labels == "") & np.isnan(tracks.mean[:, :2]).all(axis=1)
    blank &= (tracks.flags == t.AXIS_UNKNOWN | t.SIZE_UNKNOWN) & ~tracks.covariance.any(axis=(1, 2))
    for name in tracks.readings.keys() - {*VIEWPOINT}:
        blank &= np.isnan(tracks.readings[name])
    return blank


def _readings(table: Table) -> dict[str, Array]:
    for group in (t.EDGES, VIEWPOINT[:2]):
        if any(map(table.has, group)) and not (group is t.EDGES and table.has("x", "y")):
            table.require(*group)
    names = (*t.POLAR, *(t.EDGES if table.has(*t.EDGES) else ()), *VIEWPOINT)
    readings = {
        name: (table.angles if name in ("bearing", "sensor_yaw") else table.numbers)(name, math.nan)
        for name in filter(table.has, names)
    }
    stated = filter(table.has_variances, readings.keys() & t.POLAR)
    return readings | {f"var_{name}": table.variances(name) for name in stated}


def _tracks(table: Table) -> Tracks:
    is_full = not table.has("half_length") and table.has("length")
    sizes = ("length", "width") if is_full else STATE_NAMES[3:5]
    names = (*STATE_NAMES[:3], *sizes, *STATE_NAMES[5:])
    for pair in (sizes, names[5:7]):
        if any(map(table.has, pair)):
            table.require(*pair)
    for name in names:
        if table.has_variances(name) and name in names[:5]:
            table.require(name)
    scale = np.array([1, 1, 1, 0.5, 0.5, 1, 1, 1]) if is_full else np.ones(8)
    readings = _readings(table)
    if table.has("x") or table.has("y") or not readings.keys() & _PLACES:
        table.require("x", "y")
    columns = [table.vectors(names[:2], math.nan), _optional(table, "yaw")]
    mean = np.column_stack([*columns, *(_optional(table, name) for name in names[3:])]) * scale
    covariance = table.covariances(names)
    variances = np.einsum("nii->ni", covariance)
    variances[np.isnan(variances)] = 0.0
    unused = variances >= UNUSED_VARIANCE
    covariance *= scale[:, None] * scale
    variances[unused] = UNUSED_VARIANCE

    absent = np.isnan(mean)
    for first in (3, 5):
        half = absent[:, first] != absent[:, first + 1]
        table.reject(half, f"only one of {names[first]} and {names[first + 1]} is given")
    z, height, score = (_optional(table, name) for name in ("z", "height", "score"))
    flags = (
        t.AXIS_UNKNOWN * absent[:, 2]
        + t.HEADING_KNOWN * (table.flags("heading_known") != 0)
        + t.SIZE_UNKNOWN * absent[:, 3]
        + t.VELOCITY_KNOWN * ~absent[:, 5]
        + t.YAW_RATE_KNOWN * ~absent[:, 7]
        + t.Z_KNOWN * ~np.isnan(z)
        + t.HEIGHT_KNOWN * ~np.isnan(height)
        + t.SCORE_KNOWN * ~np.isnan(score)
    )
    mean[:, 2:] = np.nan_to_num(mean[:, 2:])
    return Tracks.of(
        mean,
        covariance,
        ids=table.text("track_id", ""),
        flags=flags,
        z=np.nan_to_num(z),
        z_variance=np.nan_to_num(table.variances("z")),
        height=np.nan_to_num(height),
        height_variance=np.nan_to_num(table.variances("height")),
        score=np.nan_to_num(score),
        labels=table.text("label", ""),
        readings=readings,
    )


def _optional(table: Table, name: str) -> Array:
    """Return a column with NaN for each empty cell; a NaN beside a variance is a fault."""
    values = table.angles(name, math.nan) if name == "yaw" else table.numbers(name, math.nan)
    if table.has(name) and np.isnan(values).any():
        variances = table.variances(name)
        measured = (variances > 0) & (variances < UNUSED_VARIANCE)
        table.reject(np.isnan(values) & measured, f"{name} is empty or NaN, but has a variance")
    return values


def _sources(text: str, stamp: int) -> tuple[Contribution, ...]:
    parts = (part.partition(":") for part in text.split(";") if part)
    return tuple(Contribution(sensor, name, stamp) for sensor, _, name in parts)


def write_tracks(
    path: PathLike,
    lists: Iterable[tuple[int, Tracks]],
    inputs: Iterable[PathLike | None] = (),
    readings: Sequence[str] = (),
    frame: str = "",
) -> int:
    """Write lists as they come, with a column for each of `readings`; return the number of rows.

    An unknown yaw or size is 0 with a variance of 1e12; any other unknown value is left empty.
    A `frame` is written as the column `frame_id`.
    """
    named = {"frame_id": frame} if frame else {}
    chunks = in_chunks(lists, lambda listed: len(listed[1]) + 1)
    rows = (row for chunk in chunks for row in _rows(chunk, readings, named.values()))
    return write_table(path, (*COLUMNS, *readings, *named), rows, inputs, _READINGS)


def _rows(
    lists: Sequence[tuple[int, Tracks]], readings: Sequence[str], constants: Iterable[str]
) -> Iterator[Sequence[Any]]:
    tracks = t.joined([each for _, each in lists])

    def blank_unless(*flags: int) -> Array:
        return np.where(tracks.flags[:, None] & flags, 1.0, np.nan)

    shapeless = (tracks.flags[:, None] & (t.AXIS_UNKNOWN, t.SIZE_UNKNOWN, t.SIZE_UNKNOWN)) > 0
    mean, covariance = tracks.mean.copy(), tracks.covariance.copy()
    mean[:, 2:5][shapeless] = 0.0
    np.einsum("nii->ni", covariance)[:, 2:5][shapeless] = UNUSED_VARIANCE
    shown = np.ones_like(mean)
    shown[:, 5:] = blank_unless(t.VELOCITY_KNOWN, t.VELOCITY_KNOWN, t.YAW_RATE_KNOWN)
    vertical = blank_unless(t.Z_KNOWN, t.HEIGHT_KNOWN)
    numbers = np.column_stack(
        [
            mean * shown,
            covariance_cells(covariance * shown[:, :, None] * shown[:, None, :]),
            tracks.vertical * vertical,
            tracks.vertical_variance * vertical,
            tracks.score[:, None] * blank_unless(t.SCORE_KNOWN),
        ]
    )
    return zip(
        [stamp for stamp, each in lists for _ in range(len(each))],
        tracks.ids,
        *numbers.T.tolist(),
        tracks.has(t.HEADING_KNOWN).tolist(),
        tracks.labels,
        [
            ";".join([f"{sensor}:{own}".replace(";", ",") for sensor, own, _ in sources])
            for sources in tracks.sources or [()] * len(tracks)
        ],
        *(tracks.reading(name).tolist() for name in readings),
        *([value] * len(tracks) for value in constants),
        strict=True,
    )
