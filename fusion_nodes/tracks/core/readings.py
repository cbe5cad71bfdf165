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


def with_positions(tracks: Tracks, sensor: SensorParameters) -> tuple[Tracks, BoolArray]:
    """Supply the readings' noise, and turn range with bearing into x and y.

    Return the tracks, and which of them are unusable.
    """
    distance, bearing, rate = (tracks.reading(name) for name in POLAR)
    with np.errstate(all="ignore"):
        range_sd = sensor.position_sd + sensor.range_sd_per_metre * distance
        configured: tuple[Array | float, ...] = (
            np.where(range_sd > 0, range_sd, ASSUMED_RANGE_SD),
            sensor.bearing_sd or ASSUMED_BEARING_SD,
            sensor.range_rate_sd,
        )
        readings, bad = dict(tracks.readings), distance < 0
        for name, values, sd in zip(POLAR, (distance, bearing, rate), configured, strict=True):
            stated = tracks.reading(f"var_{name}")
            readings[f"var_{name}"] = np.where(
                stated > 0, np.clip(stated, 1e-12, 1e8), np.square(sd)
            )
            bad |= (stated < 0) | (np.abs(values) > MAX_COORDINATE)

        mean, covariance = tracks.mean.copy(), tracks.covariance.copy()
        unplaced = np.isnan(mean[:, :2]).all(axis=1)
        polar = unplaced & ~bad & ~np.isnan(distance + bearing)
        sight = np.column_stack([np.cos(bearing), np.sin(bearing)])[polar]
        across = (distance**2 * readings["var_bearing"])[polar]
        # The second term is the bend of the arc (Lerro and Bar-Shalom, 1993).
        along = readings["var_range"][polar] + across * readings["var_bearing"][polar] / 2
        mean[polar, :2] = distance[polar, None] * sight
        covariance[polar, :2, :2] = along_and_across(sight, along, across + 1e-6)

        unplaced &= ~polar
        mean[unplaced, :2], covariance[unplaced, :2, :2] = 0.0, np.eye(2)
        edges = image_boxes(tracks)
        boxed = (edges[:, 2:] > edges[:, :2]).all(axis=1) & (np.abs(edges) < 1e6).all(axis=1)
    bad |= unplaced & ~boxed & np.isnan(distance) & np.isnan(bearing)
    readings[PLACED] = 1.0 - unplaced
    readings["left"] = np.where(boxed, edges[:, 0], np.nan)
    return replace(tracks, mean=mean, covariance=covariance, readings=readings), bad


def placed(tracks: Tracks) -> Tracks:
    """Return the rows that have a position, if only as a range and a bearing."""
    if not tracks.readings:
        return tracks
    tracks, bad = with_positions(tracks, SensorParameters())
    return tracks.select(~bad & (tracks.reading(PLACED) > 0))


def image_boxes(tracks: Tracks) -> Array:
    return np.column_stack([tracks.reading(name) for name in EDGES])


def along_and_across(sight: Array, along: Array, across: Array) -> Array:
    """Return covariances (n, 2, 2) from the variances along and across unit vectors (n, 2)."""
    outer = sight[:, :, None] * sight[:, None, :]
    return across[:, None, None] * np.eye(2) + (along - across)[:, None, None] * outer
