"""Check what a sensor gives in place of x and y: range, bearing, or an image box."""

from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.tracks import EDGES, POLAR, Tracks

BAD_READING = (
    "there is neither x and y, a range of 0 or more, a bearing, nor an image box with an area; "
    "or one of them has a negative variance"
)
ASSUMED_RANGE_SD, ASSUMED_BEARING_SD = 0.3, 0.02
PLACED = "placed"
"""The reading that is 0 where a checked row's x and y are mere stand-ins."""

_IDENTITY = np.eye(2)


def with_positions(tracks: Tracks, sensor: SensorParameters) -> tuple[Tracks, BoolArray]:
    """Supply the readings' noise, and turn range with bearing into x and y.

    Return the tracks, and which of them are unusable.
    """
    tracks = replace(
        tracks,
        mean=tracks.mean.copy(),
        covariance=tracks.covariance.copy(),
        readings=(readings := dict(tracks.readings)),
    )
    unplaced = np.isnan(tracks.mean[:, 0]) & np.isnan(tracks.mean[:, 1])
    left, top, right, bottom = edges = image_boxes(tracks).T
    with np.errstate(all="ignore"):
        boxed = (right > left) & (bottom > top) & (np.abs(edges).max(axis=0) < 1e6)
        bad, blank = np.zeros(len(tracks), dtype=bool), ~boxed
        if not readings.keys().isdisjoint(POLAR):
            bad = _with_polar(tracks, readings, unplaced, sensor)
            blank &= np.isnan(tracks.reading("range")) & np.isnan(tracks.reading("bearing"))
    tracks.mean[unplaced, :2], tracks.covariance[unplaced, :2, :2] = 0.0, _IDENTITY
    readings[PLACED], readings["left"] = 1.0 - unplaced, np.where(boxed, left, np.nan)
    return tracks, bad | unplaced & blank


def _with_polar(
    tracks: Tracks, readings: dict[str, Array], unplaced: BoolArray, sensor: SensorParameters
) -> BoolArray:
    """Place, in place, the `unplaced` rows that have a range and a bearing; say which are bad."""
    distance, bearing, rate = (tracks.reading(name) for name in POLAR)
    range_sd = sensor.position_sd + sensor.range_sd_per_metre * distance
    configured: tuple[Array | float, ...] = (
        np.where(range_sd > 0, range_sd, ASSUMED_RANGE_SD),
        sensor.bearing_sd or ASSUMED_BEARING_SD,
        sensor.range_rate_sd,
    )
    bad = distance < 0
    for name, values, sd in zip(POLAR, (distance, bearing, rate), configured, strict=True):
        stated = tracks.reading(f"var_{name}")
        readings[f"var_{name}"] = np.where(stated > 0, np.clip(stated, 1e-12, 1e8), np.square(sd))
        bad |= (stated < 0) | (np.abs(values) > MAX_COORDINATE)

    polar = unplaced & ~bad & ~np.isnan(distance + bearing)
    sight = np.column_stack([np.cos(bearing), np.sin(bearing)])[polar]
    across = (distance**2 * readings["var_bearing"])[polar]
    # The second term is the bend of the arc (Lerro and Bar-Shalom, 1993).
    along = readings["var_range"][polar] + across * readings["var_bearing"][polar] / 2
    tracks.mean[polar, :2] = distance[polar, None] * sight
    tracks.covariance[polar, :2, :2] = along_and_across(sight, along, across + 1e-6)
    unplaced &= ~polar
    return bad


def placed(tracks: Tracks) -> Tracks:
    """Return the rows that have a position, if only as a range and a bearing."""
    if not tracks.readings:
        return tracks
    tracks, bad = with_positions(tracks, SensorParameters())
    return tracks.select(~bad & (tracks.reading(PLACED) > 0))


def image_boxes(tracks: Tracks) -> Array:
    return np.array([tracks.reading(name) for name in EDGES]).T


def along_and_across(sight: Array, along: Array, across: Array) -> Array:
    """Return covariances (n, 2, 2) from the variances along and across unit vectors (n, 2)."""
    outer = sight[:, :, None] * sight[:, None, :]
    return across[:, None, None] * _IDENTITY + (along - across)[:, None, None] * outer
