"""Microphone arrays' poses and clocks, from a talker whose path the cameras give."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from fusion_nodes.audiovisual.calibration.array_fit import ArrayFit, DelaySamples, fit_arrays
from fusion_nodes.audiovisual.calibration.multistart import (
    descend,
    distinct_best,
    misfit,
    random_rotation_vectors,
    spread_sample,
)
from fusion_nodes.audiovisual.calibration.results import (
    Calibration,
    SensorFit,
    refusing_singular_fits,
)
from fusion_nodes.audiovisual.calibration.walker import Path, PixelTracks
from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, nearest_rotation
from fusion_nodes.progress import progress
from fusion_nodes.sensors.rig import MicrophoneArray, Rig

_FEWEST_DELAYS = 100
_SEARCH_DELAYS, _RANKING_DELAYS = 300, 4000
_AMBIGUITY_MARGIN = 25.0
"""The fall in log likelihood by which a second solution is ruled out."""
_MAX_SD_POSITION, _MAX_SD_ANGLE, _MAX_SD_OFFSET = 0.15, 0.1, 0.05
"""Standard deviations, in metres, radians and seconds, beyond which a result is refused."""
_REMEDY = "walk near and far and to both sides while talking, turn about, and crouch now and then"


@refusing_singular_fits(_REMEDY)
def calibrate_arrays(
    rig: Rig,
    sightings: PixelTracks,
    windows: Iterable[tuple[int, Delays]],
    clocks: Sequence[Sequence[str]] = (),
    placed: bool = True,
    max_offset: float = 1.0,
) -> Calibration:
    """Move each array as a rigid body, and find what to add to its stamps, and sound's speed.

    `clocks` lists the arrays that share each clock; by default all share one, whose offset is
    sought within `max_offset` seconds of the rig's. Unless `placed`, the rig gives only the
    arrays' shapes.
    """
    if not rig.arrays:
        raise InputError("the rig has no arrays to calibrate")
    if not 0 <= max_offset <= 60:
        raise InputError("the largest clock offset to try must be from 0 to 60 s")
    path, heard = Path.follow(rig, sightings), DelaySamples.gather(rig, windows, sightings.origin)
    arrays, fits, speeds = dict(rig.arrays), {}, []
    for group in clocks or [list(rig.arrays)]:
        starts = {name: _place(rig, name, path, heard, placed, max_offset) for name in group}
        fit = fit_arrays(dataclasses.replace(rig, arrays=starts), path, heard)
        arrays.update(fit.arrays)
        speeds.append((fit.speed_of_sound, fit.speed_sd**-2))
        fits.update({name: _checked(name, fit.fits[name]) for name in group})
    values, weights = np.transpose(speeds)
    speed = round(float(np.average(values, weights=weights)), 2)
    found = dataclasses.replace(rig, arrays=arrays, speed_of_sound=speed)
    return Calibration(found, arrays=fits, speed_sd=float(weights.sum() ** -0.5))


def _checked(name: str, fit: SensorFit) -> SensorFit:
    position, angle = fit.position_sd.max(), fit.rotation_sd.max()
    if not (position < _MAX_SD_POSITION and angle < _MAX_SD_ANGLE):
        raise InputError(
            f"the recording cannot determine array {name} (±{position:.2g} m, "
            f"±{np.degrees(angle):.2g}°); {_REMEDY}"
        )
    if not fit.time_offset_sd < _MAX_SD_OFFSET:
        raise InputError(
            f"the recording cannot determine the clock of array {name} "
            f"(±{fit.time_offset_sd:.2g} s); change direction often while talking"
        )
    return fit


def _place(
    rig: Rig, name: str, path: Path, heard: DelaySamples, placed: bool, max_offset: float
) -> MicrophoneArray:
    """Return one array near its best pose, having made sure that no other fits as well."""
    array = rig.arrays[name]
    own = heard.among(array.names)
    own = own.select(np.flatnonzero(path.covers(own.times + array.time_offset)))
    if len(own.times) < _FEWEST_DELAYS:
        raise InputError(
            f"array {name} has {len(own.times)} delays while two cameras see the talker, but needs "
            f"{_FEWEST_DELAYS}; talk throughout, and set the array's time_offset roughly"
        )
    random = np.random.default_rng(len(own.times))
    guesses = _guesses(rig, array, path, own, max_offset, random)
    if placed:
        guesses.append(array)
    ranked = own.select(spread_sample(len(own.times), _RANKING_DELAYS, random))
    fits = [
        fit_arrays(dataclasses.replace(rig, arrays={name: guess}), path, ranked)
        for guess in progress(guesses, "placing an array")
    ]
    best = max(fits, key=lambda fit: fit.evidence)
    if not best.matches:
        raise InputError(
            f"the delays of array {name} do not follow the person whom the cameras see; check the "
            "microphones' positions and channels, and the clock"
        )
    equals = [fit for fit in fits if fit.evidence > best.evidence - _AMBIGUITY_MARGIN]
    if placed:
        # A level walk cannot tell an array from its mirror image, but the user's guess can.
        return min(equals, key=lambda fit: _moved(fit, name, array)).arrays[name]
    _checked(name, best.fits[name])
    apart = 0.05 + 6 * float(np.linalg.norm(best.fits[name].position_sd))
    if any(_moved(fit, name, best.arrays[name]) > apart for fit in equals):
        raise InputError(
            f"two poses of array {name} fit equally well, as a walk at one height mirrors it; "
            "crouch and stretch while talking"
        )
    return best.arrays[name]


def _moved(fit: ArrayFit, name: str, other: MicrophoneArray) -> float:
    return float(np.linalg.norm(fit.arrays[name].positions - other.positions, axis=1).max())


def _guesses(
    rig: Rig,
    array: MicrophoneArray,
    path: Path,
    heard: DelaySamples,
    max_offset: float,
    random: np.random.Generator,
) -> list[MicrophoneArray]:
    """Search around the walk for poses and offsets that fit a sample of the delays."""
    sample = heard.select(spread_sample(len(heard.times), _SEARCH_DELAYS, random))
    shape, middle = array.positions - array.centre, np.median(path.positions, axis=0)
    reach = 1.0 + 1.5 * float(np.quantile(np.linalg.norm(path.positions - middle, axis=1), 0.9))
    first, second, lengths = (
        shape[sample.first],
        shape[sample.second],
        sample.delays * rig.speed_of_sound,
    )

    def residuals(unknowns: Array) -> Array:
        """Errors in metres of path, for a turn, a place in units of `reach`, and an offset."""
        offsets = array.time_offset + np.clip(unknowns[:, 6:], -max_offset, max_offset)
        sources = path.at(sample.times + offsets) - middle - reach * unknowns[:, None, 3:6]
        local = sources @ exp_rotation(unknowns[:, :3])
        return _length(local - first) - _length(local - second) - lengths

    count = 40 + min(round(8 * max_offset), 200)
    places = random.normal(size=(count, 3)) * [1.0, 1.0, 0.4]
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    lags = random.uniform(-max_offset, max_offset, (count, 1))
    found = descend(
        residuals, np.hstack([random_rotation_vectors(count, random), places, lags]), 20, 0.3
    )
    found = descend(residuals, found[misfit(residuals(found), 0.3).argsort()[:12]], 30, 0.3)
    positions = shape @ exp_rotation(found[:, :3]).transpose(0, 2, 1)
    positions += middle + reach * found[:, None, 3:6]
    offsets = array.time_offset + np.clip(found[:, 6], -max_offset, max_offset)
    chosen = distinct_best(misfit(residuals(found), 0.3), positions, 0.1, 3)
    guesses = [
        dataclasses.replace(array, positions=positions[i], time_offset=float(offsets[i]))
        for i in chosen
    ]
    return guesses + [_mirrored(guess, path) for guess in guesses[:1]]


def _length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _mirrored(array: MicrophoneArray, path: Path) -> MicrophoneArray:
    """Return the rigid pose nearest to the array's mirror image in the plane of the walk."""
    middle, shape = path.positions.mean(axis=0), array.positions - array.centre
    normal = np.linalg.svd(path.positions - middle, full_matrices=False)[2][2]
    image = array.positions - 2 * np.outer((array.positions - middle) @ normal, normal)
    turn = nearest_rotation((image - image.mean(axis=0)).T @ shape)
    return dataclasses.replace(array, positions=shape @ turn.T + image.mean(axis=0))
