"""Convert between `EllipseTrackArray` and `Tracks`."""

import array
import functools
import operator
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.common import (
    Factory,
    Message,
    header_message,
    stamp_from_time,
    time_message,
)
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND
from fusion_nodes.tracks.core.scans import TOO_MANY, TOO_MANY_SOURCES
from fusion_nodes.tracks.core.sources import MAX_SOURCES
from fusion_nodes.tracks.core.tracks import (
    MAX_TRACKS,
    STATE_NAMES,
    VELOCITY_KNOWN,
    YAW_RATE_KNOWN,
    Contribution,
    Tracks,
    text_array,
)

TRACK_ARRAY = "fusion_nodes/msg/EllipseTrackArray"
BAD_LENGTH = "covariance has neither 0, 25, 49 nor 64 values"

_SIZES = {0: 0, 25: 5, 49: 7, 64: 8}
_count = struct.Struct("<I").pack
_NUMBERS = operator.attrgetter(
    *STATE_NAMES, "z", "height", "z_variance", "height_variance", "score", "flags"
)


def tracks_from_message(message: Message, refuse: Callable[[str], None] | None = None) -> Tracks:
    """Return a message's tracks, unchecked; `refuse` hears why one could not even be read."""
    items = message.tracks
    if len(items) > MAX_TRACKS:
        raise InputError(TOO_MANY)
    covariances = [item.covariance for item in items]
    sources = [item.sources for item in items]
    if (
        not set(map(len, covariances)) <= _SIZES.keys()
        or max(map(len, sources), default=0) > MAX_SOURCES
    ):
        reasons = list(map(_unreadable, items))
        for reason in filter(None, reasons if refuse else ()):
            refuse(reason)  # type: ignore[misc]
        items, covariances, sources = (
            [entry for entry, reason in zip(column, reasons, strict=True) if not reason]
            for column in (items, covariances, sources)
        )
    numbers = np.array(list(map(_NUMBERS, items)), dtype=float).reshape(-1, 14)
    return Tracks(
        text_array([item.id for item in items]),
        numbers[:, :8],
        _matrices(covariances),
        numbers[:, 13].astype(int),
        numbers[:, 8:10],
        numbers[:, 10:12],
        numbers[:, 12],
        text_array([item.label for item in items]),
        [tuple(map(_contribution, each)) for each in sources] if any(sources) else None,
    )


def _unreadable(item: Message) -> str:
    if len(item.covariance) not in _SIZES:
        return BAD_LENGTH
    return TOO_MANY_SOURCES if len(item.sources) > MAX_SOURCES else ""


def _matrices(covariances: list[Any]) -> Array:
    matrices = np.zeros((len(covariances), 8, 8))
    lengths = np.array(list(map(len, covariances)), dtype=int)
    for length in set(lengths.tolist()) - {0}:
        size = _SIZES[length]
        flat = np.concatenate([each for each in covariances if len(each) == length])
        matrices[lengths == length, :size, :size] = flat.reshape(-1, size, size)
    return matrices


def _contribution(source: Message) -> Contribution:
    return Contribution(source.sensor, source.id, stamp_from_time(source.stamp))


def tracks_to_message(factory: Factory, stamp: int, frame: str, tracks: Tracks) -> Message:
    """Return an `EllipseTrackArray`, with each covariance as small as the known values allow."""
    track, contribution = (
        factory(f"fusion_nodes/msg/{n}") for n in ("EllipseTrack", "Contribution")
    )
    times: dict[int, Message] = {}

    def source_message(source: Contribution) -> Message:
        if source.stamp not in times:
            times[source.stamp] = time_message(factory, min(max(source.stamp, 0), MAX_STAMP))
        return contribution(sensor=source.sensor, id=source.id, stamp=times[source.stamp])

    sizes = _covariance_sizes(tracks)
    packed = {
        size: memoryview(tracks.covariance[:, :size, :size].astype(float).tobytes())
        for size in set(sizes.tolist())
    }
    numbers = np.column_stack(
        [tracks.mean, tracks.vertical, tracks.vertical_variance, tracks.score]
    )
    items = []
    for row, (values, size, name, label, flags, sources) in enumerate(
        zip(
            numbers.astype(float).tolist(),
            sizes.tolist(),
            tracks.ids.tolist(),
            tracks.labels.tolist(),
            tracks.flags.tolist(),
            tracks.sources or [()] * len(tracks),
            strict=True,
        )
    ):
        x, y, yaw, length, width, vx, vy, rate, z, height, var_z, var_height, score = values
        covariance, span = array.array("d"), 8 * size * size
        covariance.frombytes(packed[size][row * span : (row + 1) * span])
        items.append(
            track(
                id=str(name),
                x=x,
                y=y,
                yaw=yaw,
                half_length=length,
                half_width=width,
                vx=vx,
                vy=vy,
                yaw_rate=rate,
                covariance=covariance,
                z=z,
                z_variance=var_z,
                height=height,
                height_variance=var_height,
                score=score,
                label=str(label),
                flags=int(flags),
                sources=list(map(source_message, sources)),
            )
        )
    return factory(TRACK_ARRAY)(header=header_message(factory, stamp, frame), tracks=items)


def tracks_to_cdr(stamp: int, frame: str, tracks: Tracks) -> bytes:
    """Return the bytes of `tracks_to_message`, without building a message for each track."""

    @functools.cache
    def label_and_flags(label: str, flags: int) -> bytes:
        data = _string(label, alignment=2) + struct.pack("<H", flags)
        return data + bytes(-len(data) % 4)

    @functools.cache
    def time(stamp: int) -> bytes:
        return struct.pack("<iI", *divmod(int(min(max(stamp, 0), MAX_STAMP)), SECOND))

    sizes, sensor_name = _covariance_sizes(tracks).tolist(), functools.cache(_string)
    numbers = {size: _packed_numbers(tracks, size) for size in set(sizes)}
    header = header_message(plain_factory, stamp, frame)
    out = bytearray(serialise(plain_factory(TRACK_ARRAY)(header=header)))
    out[-4:] = _count(len(tracks))
    columns = sizes, tracks.ids.tolist(), tracks.labels.tolist(), tracks.flags.tolist()
    for row, (size, name, label, flags, sources) in enumerate(
        zip(*columns, tracks.sources or [()] * len(tracks), strict=True)
    ):
        out += _string(name)
        out += bytes((4 - len(out)) % 8)  # Alignment counts from the end of CDR's 4-byte header.
        out += numbers[size][row]
        out += label_and_flags(label, int(flags)) + _count(len(sources))
        for sensor, own_id, measured in sources:
            out += sensor_name(sensor) + _string(own_id) + time(measured)
    return bytes(out)


def _covariance_sizes(tracks: Tracks) -> IntArray:
    return np.where(tracks.has(YAW_RATE_KNOWN), 8, np.where(tracks.has(VELOCITY_KNOWN), 7, 5))


def _packed_numbers(tracks: Tracks, size: int) -> list[bytes]:
    """Return each track's fields from `x` to `score` as CDR, with a covariance (size, size)."""
    covariance = tracks.covariance[:, :size, :size].reshape(len(tracks), -1)
    (z, height), (var_z, var_height) = tracks.vertical.T, tracks.vertical_variance.T
    length = np.zeros(len(tracks))
    fields = [tracks.mean, length, covariance, z, var_z, height, var_height, tracks.score]
    rows = np.ascontiguousarray(np.column_stack(fields), "<f8")
    rows.view("<u8")[:, 8] = size * size  # The 4-byte length, and its padding.
    return rows.view(f"V{rows[0].nbytes}").ravel().tolist()


def _string(text: str, alignment: int = 4) -> bytes:
    """Return a CDR string, padded for the field that follows it."""
    data = text.encode("utf-8", "replace") + b"\0"
    return _count(len(data)) + data + bytes(-len(data) % alignment)
