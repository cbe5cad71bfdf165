"""Check a sensor's tracks, and supply the noise that it leaves out.

Afterwards every covariance is positive definite, and a value that is not known has
`UNUSED_VARIANCE`, so that the rest of the fuser needs no special cases.
"""

import functools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, IntArray
from fusion_nodes.geometry.gaussians import (
    FAULT_REASONS,
    UNUSED_VARIANCE,
    checked_covariances,
    mean_faults,
)
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core.classes import without_unknown
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.readings import BAD_READING, with_positions
from fusion_nodes.tracks.core.tracks import (
    AXIS_UNKNOWN,
    HEADING_KNOWN,
    HEIGHT_KNOWN,
    SCORE_KNOWN,
    SIZE_UNKNOWN,
    VELOCITY_KNOWN,
    YAW_RATE_KNOWN,
    Z_KNOWN,
    Tracks,
)

MAX_SEMI_AXIS = 1e4
"""Metres."""
MAX_SPEED = 1e5
"""m/s."""
REASONS = (
    *FAULT_REASONS,
    "a semi-axis is not above zero; mark the size as unknown, or ignore it for this sensor",
    "a semi-axis is above 10 km, or a speed above 100 km/s; give metres and seconds",
    "the variances of both x and y say that the position is not measured",
    "the same track is in the list twice",
    BAD_READING,
)
BAD_SIZE, TOO_LARGE, NO_POSITION, REPEATED, UNREADABLE = range(len(FAULT_REASONS), len(REASONS))

ASSUMED_NOISE = {"position_sd": 0.3, "yaw_sd": 0.1, "size_sd": 0.2}
"""For detections, and for types with no place for variances, where the sensor's noise is unset."""

_FLAGS = np.arange(256)
GIVEN = np.column_stack(
    [_FLAGS >= 0] * 2
    + [_FLAGS & AXIS_UNKNOWN == 0]
    + [_FLAGS & SIZE_UNKNOWN == 0] * 2
    + [_FLAGS & VELOCITY_KNOWN > 0] * 2
    + [_FLAGS & flag > 0 for flag in (YAW_RATE_KNOWN, Z_KNOWN, HEIGHT_KNOWN, SCORE_KNOWN)]
)
"""By flags: which of the state's values, z, height and score are given."""
_UNKNOWN = ~GIVEN[:, :8]
_ROWS, _COLUMNS = np.triu_indices(8, 1)
_ABOVE, _BELOW = 8 * _ROWS + _COLUMNS, 8 * _COLUMNS + _ROWS
"""The entries of a flat covariance that mirror each other."""
_IGNORED = {
    "yaw": (AXIS_UNKNOWN, HEADING_KNOWN),
    "heading": (0, HEADING_KNOWN),
    "size": (SIZE_UNKNOWN, HEIGHT_KNOWN),
    "velocity": (0, VELOCITY_KNOWN),
    "yaw_rate": (0, YAW_RATE_KNOWN),
    "z": (0, Z_KNOWN),
    "score": (0, SCORE_KNOWN),
}
"""The flag to set and the flag to clear."""

_FAR = MAX_COORDINATE
_LIMITS = np.array([_FAR, _FAR, _FAR, *[MAX_SEMI_AXIS] * 2, *[MAX_SPEED] * 3, _FAR, _FAR, _FAR])
_PLAUSIBLE = np.array([_FAR, _FAR, 4 * np.pi, 250, 250, 500, 500, 30, _FAR, _FAR, 1])
_LEAST_PLAUSIBLE = np.array([*-_PLAUSIBLE[:3], 1e-300, 1e-300, *-_PLAUSIBLE[5:10], 0])
_HINTS = {
    2: "yaw is beyond 4π; if it is in degrees, give radians",
    3: "a semi-axis is above 250 m; if it is in millimetres, give metres",
    5: "a speed is above 500 m/s; give metres per second",
    7: "a yaw rate is above 30 rad/s; if it is in degrees, give radians",
}
# Rotating a covariance keeps about 13 digits, so its variances must not lie further apart.
_SMALLEST, _LARGEST, _SPAN = 1e-12, 1e8, 1e-11
_PARTNER = np.array([1, 0, 2, 4, 3, 6, 5, 7])
"""For each state value, the one that a rotation mixes it with: y for x, and so on."""


@dataclass(eq=False)
class Checked:
    """Tracks in the fuser's form, and what is wrong with them."""

    tracks: Tracks
    faults: IntArray
    """(n,) codes into `REASONS`; a track whose code is not 0 must not be used."""
    notes: dict[str, IntArray]
    """Remarks that cost no track, each with the rows that it concerns."""


def check_tracks(tracks: Tracks, sensor: SensorParameters, assume_noise: bool = False) -> Checked:
    """Check tracks that are in the sensor's own frame. The argument is left as it is."""
    unreadable = None
    if tracks.readings:
        tracks, unreadable = with_positions(tracks, sensor)
    flags = tracks.flags & 255
    if some(unsized := np.isnan(tracks.mean[:, 3]) & np.isnan(tracks.mean[:, 4])):
        flags = np.where(unsized, flags & ~HEIGHT_KNOWN | SIZE_UNKNOWN, flags)
    for name in sensor.ignore:
        set_flag, clear_flag = _IGNORED.get(name, (0, 0))
        flags = (flags | set_flag) & ~clear_flag
    given = GIVEN.take(flags, 0)
    values = np.concatenate([tracks.mean, tracks.vertical, tracks.score[:, None]], axis=1)
    values = np.where(given, values, 0.0)
    blank = np.full(len(flags), "", dtype=object) if sensor.ignore else tracks.ids
    checked = Tracks(
        blank if "id" in sensor.ignore else tracks.ids,
        values[:, :8],
        as_given(tracks.covariance, flags),
        flags,
        values[:, 8:10],
        np.full((len(flags), 2), UNUSED_VARIANCE),
        values[:, 10],
        blank if "label" in sensor.ignore else without_unknown(tracks.labels),
        tracks.sources,
        tracks.readings,
    )
    result = Checked(checked, np.zeros(len(flags), dtype=int), {})
    if not len(flags):
        return result
    with np.errstate(all="ignore"):
        if some(missing := checked.covariance.diagonal(0, 1, 2) == 0):
            _supply_noise(result, missing, sensor, assume_noise or not any(tracks.ids))
        if not _well_conditioned(checked.covariance, given[:, :8]):
            _check_covariances(result, values)
        if not every((values >= _LEAST_PLAUSIBLE) & (values <= _PLAUSIBLE) | ~given):
            _check_values(result, values)
        if some(given[:, 8:10]):
            _check_vertical(result, tracks.vertical_variance, given[:, 8:10], sensor)
    if unreadable is not None:
        result.faults[unreadable] = UNREADABLE
    _check_ids(result)
    return result


def as_given(covariances: Array, flags: IntArray) -> Array:
    """Return covariances (n, 8, 8) with `UNUSED_VARIANCE` for what the flags say is not known."""
    result, (rows, values) = np.array(covariances, dtype=float), _UNKNOWN.take(flags, 0).nonzero()
    result[rows, values] = result[rows, :, values] = 0.0
    result[rows, values, values] = UNUSED_VARIANCE
    return result


def _well_conditioned(covariance: Array, given: Array) -> bool:
    """Say whether all covariances are clearly positive definite, and so need no full check."""
    variances = covariance.diagonal(0, 1, 2).copy()
    if not every((variances > 1e-7) & (variances < 1e4) | ~given):
        return False
    entries = covariance.reshape(-1, 64)
    if not every(np.abs(entries.take(_ABOVE, 1) - entries.take(_BELOW, 1)) < 1e-12):
        return False
    try:
        roots = np.linalg.cholesky(covariance).diagonal(axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        return False
    return every(roots * roots > 1e-3 * variances)


def _check_covariances(result: Checked, values: Array) -> None:
    tracks = result.tracks
    covariance, result.faults = checked_covariances(tracks.covariance)
    variances = np.einsum("nii->ni", covariance)
    unused = variances >= _LARGEST
    result.faults[unused[:, 0] & unused[:, 1]] = NO_POSITION
    unknown = unused & unused[:, _PARTNER]
    tracks.flags |= AXIS_UNKNOWN * unknown[:, 2] + SIZE_UNKNOWN * unknown[:, 3]
    tracks.flags &= ~(VELOCITY_KNOWN * unknown[:, 5] + YAW_RATE_KNOWN * unknown[:, 7])
    covariance *= ~(unused[:, :, None] | unused[:, None, :])
    variances[unused] = _LARGEST
    variances[:] = np.maximum(variances, np.maximum(_SPAN * variances[:, _PARTNER], _SMALLEST))
    # A correlation within rounding of 1 would not survive the arithmetic to come.
    scale = variances**-0.5
    correlations = covariance * scale[:, :, None] * scale[:, None, :]
    try:
        np.linalg.cholesky(correlations - 1e-7 * np.eye(8))
    except np.linalg.LinAlgError:
        variances[np.linalg.eigvalsh(correlations)[:, 0] < 1e-7] *= 1 + 1e-7
    variances[unknown] = UNUSED_VARIANCE
    # What stands in an unmeasured place is often a marker as large as its variance.
    state = values[:, :8]
    state[unknown | (unused & ~(np.abs(state) <= _PLAUSIBLE[:8]))] = 0.0
    lone_axis = unused[:, 3:5] & (state[:, 3:5] <= 0)
    state[:, 3:5] = np.where(lone_axis, state[:, 4:2:-1], state[:, 3:5])
    tracks.covariance = covariance


def _supply_noise(
    result: Checked, missing: Array, sensor: SensorParameters, assume_noise: bool
) -> None:
    """Replace each variance of zero by the sensor's configured one, where it has one."""
    tracks, lacking = result.tracks, tuple(np.logical_or.reduce(missing).tolist())
    sensor, noise, note = _configured_noise(sensor, lacking if assume_noise else ())
    noise = noise[None].repeat(len(tracks), 0)
    if sensor.range_sd_per_metre or sensor.bearing_sd:
        noise[:, :2, :2] = position_noise(tracks.mean[:, :2], sensor)
    if note:
        # A detector's error grows with the object: it is half as large for a person as for a car.
        share = np.minimum((1 + np.maximum(tracks.mean[:, 3], tracks.mean[:, 4])) / 3, 1.0)
        noise[:, :2, :2] *= np.where(tracks.has(SIZE_UNKNOWN), 1.0, share**2)[:, None, None]
        result.notes[note] = rows_where((missing & (noise.diagonal(0, 1, 2) > 0)).any(axis=1))
    tracks.covariance += np.where(missing[:, :, None] & missing[:, None, :], noise, 0.0)


@functools.lru_cache(maxsize=256)
def _configured_noise(
    sensor: SensorParameters, lacking: tuple[bool, ...]
) -> tuple[SensorParameters, Array, str]:
    """Assume noise for the state's `lacking` values that have none configured.

    Return the parameters then, their covariance (8, 8), and a note if the position's is assumed.
    """
    grows = sensor.range_sd_per_metre > 0 and sensor.bearing_sd > 0
    columns = {"position_sd": slice(0, 2), "yaw_sd": slice(2, 3), "size_sd": slice(3, 5)}
    assumed = {
        name: value
        for name, value in ASSUMED_NOISE.items()
        if any(lacking[columns[name]]) and not getattr(sensor, name)
        if not (grows and name == "position_sd")
    }
    s = replace(sensor, **assumed)  # type: ignore[arg-type]
    deviations = s.position_sd, s.yaw_sd, s.size_sd, s.velocity_sd, s.yaw_rate_sd
    guesses = ", ".join(f"{name} {value}" for name, value in assumed.items())
    note = f"a variance is zero or not given; assuming {guesses}: set them for this sensor"
    return (
        s,
        np.diag(np.repeat(deviations, (2, 1, 2, 2, 1)) ** 2),
        note * ("position_sd" in assumed),
    )


def position_noise(positions: Array, sensor: SensorParameters) -> Array:
    """Return the configured covariance (n, 2, 2) of positions (n, 2) in the sensor's frame."""
    distance = np.hypot(positions[:, 0], positions[:, 1])[:, None, None]
    bearing = np.arctan2(positions[:, 1], positions[:, 0])
    sight = np.stack([np.cos(bearing), np.sin(bearing)], axis=1)
    along = (sensor.position_sd + sensor.range_sd_per_metre * distance) ** 2
    across = (sensor.position_sd + sensor.bearing_sd * distance) ** 2
    return across * np.eye(2) + (along - across) * sight[:, :, None] * sight[:, None, :]


def _check_values(result: Checked, values: Array) -> None:
    tracks, size = result.tracks, np.abs(values)
    measured = np.einsum("nii->ni", tracks.covariance)[:, 3:5] < _LARGEST
    result.faults[((values[:, 3:5] <= 0) & measured).any(axis=1) & (result.faults == 0)] = BAD_SIZE
    result.faults[(size > _LIMITS).any(axis=1)] = TOO_LARGE
    faults = mean_faults(values)
    result.faults[faults > 0] = faults[faults > 0]
    values[:, 3:5] = np.abs(values[:, 3:5])
    for column, hint in _HINTS.items():
        largest = np.maximum(size[:, column], size[:, _PARTNER[column]])
        result.notes[hint] = rows_where(largest > _PLAUSIBLE[column])
    unscored = rows_where((tracks.score < 0) | (tracks.score > 1))
    result.notes["score is outside 0 to 1, so it is ignored; give a probability"] = unscored
    tracks.flags[unscored] &= ~SCORE_KNOWN
    tracks.score[unscored] = 0.0


def _check_vertical(
    result: Checked, variances: Array, given: Array, sensor: SensorParameters
) -> None:
    tracks = result.tracks
    unsound = (given & ~(variances >= 0)).any(axis=1)
    if some(unsound):
        result.faults[unsound] = checked_covariances(variances[unsound, :, None] * np.eye(2))[1]
    known = given & (variances < _LARGEST)
    known[:, 1] &= tracks.vertical[:, 1] > 0
    stated = np.where(variances == 0, sensor.z_sd**2, np.maximum(variances, _SMALLEST))
    tracks.vertical_variance = np.where(known, stated, UNUSED_VARIANCE)
    tracks.vertical[~known] = 0.0
    tracks.flags &= ~(Z_KNOWN * ~known[:, 0] + HEIGHT_KNOWN * ~known[:, 1])


def _check_ids(result: Checked) -> None:
    """Refuse a track that is listed twice, and distrust an id that several tracks share."""
    tracks = result.tracks
    ids = tracks.ids.tolist()
    if len(set(ids)) == len(ids) or not any(ids):
        return
    rows = rows_where((result.faults == 0) & (tracks.ids != "")).tolist()
    first: dict[tuple[str, bytes], int] = {}
    for row in rows:
        values = np.append(tracks.mean[row], [each[row] for each in tracks.readings.values()])
        if first.setdefault((ids[row], values.tobytes()), row) != row:
            result.faults[row] = REPEATED
    uses = Counter(name for name, _ in first)
    shared = np.array([row for (name, _), row in first.items() if uses[name] > 1], dtype=int)
    result.notes["several tracks of one list share an id, so it is ignored"] = shared
    tracks.ids = tracks.ids.copy()
    tracks.ids[shared] = ""
