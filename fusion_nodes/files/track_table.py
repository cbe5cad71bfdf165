"""Tables of tracks: one row per track and time."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import (
    Table,
    covariance_cells,
    covariance_columns,
    read_table,
    write_table,
)
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks import tracks as t
from fusion_nodes.tracks.checks import REASONS, check_tracks
from fusion_nodes.tracks.parameters import SensorParameters
from fusion_nodes.tracks.tracks import STATE_NAMES, Contribution, Tracks

COLUMNS = (
    *("time", "track_id", *STATE_NAMES, *covariance_columns(STATE_NAMES)),
    *("z", "height", "var_z", "var_height", "score", "heading_known", "label", "sources"),
)


def read_tracks(
    path: PathLike,
    rejections: Rejections | None = None,
    strict: bool = False,
    sensor: SensorParameters | None = None,
    with_sources: bool = False,
) -> list[tuple[int, Tracks]]:
    """Return each time's tracks. An empty cell is a value that the sensor does not give.

    With `sensor`, a row that a fuser would refuse is refused here, where its line is known.
    `with_sources` reads the column `sources`, taking each row's time for theirs.
    """
    table = read_table(path, ["time", "x", "y"], rejections, strict)
    stamps, tracks = table.times(), _tracks(table)
    if sensor is not None:
        rows = np.flatnonzero(table.usable)
        for chunk in np.array_split(rows, len(rows) // 10_000 + 1):
            anonymous = tracks.select(chunk)
            anonymous.ids[:] = ""
            faults = np.zeros(len(table), dtype=int)
            faults[chunk] = check_tracks(anonymous, sensor).faults
            table.reject_faults(faults, REASONS)
    if with_sources and table.has("sources"):
        tracks.sources = list(map(_sources, table.text("sources", ""), stamps.tolist()))
    return [(stamp, tracks.select(rows)) for stamp, rows in table.steps(stamps)]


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
    columns = [table.vectors(names[:2]), _optional(table, "yaw")]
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
        + t.HEADING_KNOWN * (table.numbers("heading_known", 0.0) != 0)
        + t.SIZE_UNKNOWN * absent[:, 3]
        + t.VELOCITY_KNOWN * ~absent[:, 5]
        + t.YAW_RATE_KNOWN * ~absent[:, 7]
        + t.Z_KNOWN * ~np.isnan(z)
        + t.HEIGHT_KNOWN * ~np.isnan(height)
        + t.SCORE_KNOWN * ~np.isnan(score)
    )
    return Tracks.of(
        np.nan_to_num(mean),
        covariance,
        ids=table.text("track_id", ""),
        flags=flags,
        z=np.nan_to_num(z),
        z_variance=np.nan_to_num(table.variances("z")),
        height=np.nan_to_num(height),
        height_variance=np.nan_to_num(table.variances("height")),
        score=np.nan_to_num(score),
        labels=table.text("label", ""),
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
    path: PathLike, lists: Iterable[tuple[int, Tracks]], inputs: Iterable[PathLike | None] = ()
) -> int:
    """Write lists as they come, and return the number of rows.

    An unknown yaw or size is 0 with a variance of 1e12; any other unknown value is left empty.
    """
    rows = (row for stamp, tracks in lists for row in _rows(stamp, tracks))
    return write_table(path, COLUMNS, rows, inputs)


def _rows(stamp: int, tracks: Tracks) -> Iterator[list[Any]]:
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
    for name, values, heading, label, sources in zip(
        tracks.ids,
        numbers.tolist(),
        tracks.has(t.HEADING_KNOWN).tolist(),
        tracks.labels,
        tracks.sources or [()] * len(tracks),
        strict=True,
    ):
        names = ";".join(f"{source.sensor}:{source.id}".replace(";", ",") for source in sources)
        yield [stamp, name, *values, heading, label, names]
