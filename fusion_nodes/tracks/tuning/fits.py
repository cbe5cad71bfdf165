"""Parameters from sightings. Each fit returns nothing where it has too few samples.

Noise and motion are read from how far a sighting lies from the line between two others of its
object: next ones show the noise, and far ones the motion, as in an Allan variance.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracking.existence import from_log_odds
from fusion_nodes.tracks.core.classes import AGILITY
from fusion_nodes.tracks.core.objects import MANOEUVRE
from fusion_nodes.tracks.core.scans import score_odds

Values = dict[str, float]

_LEAST = 20
_LAGS = (2, 4, 8, 16, 32)
_AVERAGED = 3
"""About how many of a sensor's detections the filter rests on."""
_SETTLING = 5.0
"""Seconds in which the fuser finds the sensors' own offsets."""
_CALMEST = 0.3
"""m/s². Objects that were steady all through one recording may yet turn in the next."""


class _Triples(NamedTuple):
    """Rows that are `lag` sightings apart on one object's path."""

    rows: IntArray
    lag: int
    early: Array
    late: Array
    """Seconds to the first and to the last."""

    @classmethod
    def of(cls, paths: Array, lag: int) -> "_Triples":
        rows, time = np.arange(lag, len(paths) - lag), paths["time"]
        rows = rows[paths["object"][rows - lag] == paths["object"][rows + lag]]
        return cls(rows, lag, time[rows] - time[rows - lag], time[rows + lag] - time[rows])

    @property
    def gain(self) -> Array:
        """The variance of a residual, over that of one value."""
        return 1 + (self.early**2 + self.late**2) / (self.early + self.late) ** 2

    def residuals(self, values: Array, angles: bool = False) -> Array:
        """Return the middle values less the line, scaled to the noise of one value."""
        steps = [values[self.rows] - values[self.rows + lag] for lag in (-self.lag, self.lag)]
        with np.errstate(invalid="ignore"):  # NumPy 1.21 warns of the NaN of a missing angle.
            before, after = (wrap_angle(step.T) if angles else step.T for step in steps)
        return (self.late * before + self.early * after) / (self.early + self.late) / self.gain**0.5


def noise(paths: Array) -> Values:
    """Return the noise of whatever a sensor measures, for the class that it measures worst."""
    found: Values = {}
    for kind in np.unique(paths["kind"]):
        for name, sd in _noise(paths[paths["kind"] == kind]).items():
            found[name] = max(sd, found.get(name, 0.0))
    return found


def _noise(paths: Array) -> Values:
    near = _Triples.of(paths, 1)
    if not np.isfinite(paths["place"]).any():
        sizes = np.tile(paths["box"][:, 2:] - paths["box"][:, :2], 2)[near.rows]
        jitter = _sd(near.residuals(paths["box"]) / sizes.T, 1e-3)
        found = {
            "position_sd": _sd(near.residuals(paths["range"]), 1e-3),
            "bearing_sd": _sd(near.residuals(paths["bearing"], angles=True), 1e-5),
            # A box also differs from its object's projection, in ways that last.
            "box_sd": jitter and max(jitter, _sd(paths["box_offset"], 1e-3)),
        }
    elif np.isfinite(paths["bearing"]).any():
        distance = np.maximum(np.abs(paths["sight"]), 1e-3)
        back = paths["sight"].conj() / distance
        jitters, errors = near.residuals(paths["place"]) * back[near.rows], paths["error"] * back
        found = {
            "position_sd": _in_filter(jitters.real, errors.real, 1e-3),
            "bearing_sd": _in_filter(
                jitters.imag / distance[near.rows], errors.imag / distance, 1e-5
            ),
        }
    else:
        found = {"position_sd": _in_filter(near.residuals(paths["place"]), paths["error"], 1e-3)}
    return {name: value for name, value in found.items() if value}


def _in_filter(jitters: Array, errors: Array, least: float) -> float:
    """Return the noise to give a filter, which would average away even the errors that last."""
    jitter = _sd(jitters, least)
    return jitter and (jitter**2 + _AVERAGED * max(_sd(errors, least) ** 2 - jitter**2, 0)) ** 0.5


def _jitter(paths: Array) -> float:
    return _sd(_Triples.of(paths, 1).residuals(paths["place"]), 1e-3)


def _sd(values: Array, least: float) -> float:
    """Return that of the normal distribution with the same 95% interval, for heavy tails' sake."""
    values = np.abs(values[np.isfinite(values)].view(float))
    return max(float(np.quantile(values, 0.95)) / 1.96, least) if len(values) >= _LEAST else 0.0


def acceleration(sensors: Iterable[Array]) -> Values:
    """Return what explains 95% of the bends in the sharpest sensor's paths."""
    found = [sd for paths in sensors if (sd := _acceleration(paths[np.isfinite(paths["place"])]))]
    return {"acceleration_sd": min(max(min(found), _CALMEST), 1e3)} if found else {}


def _acceleration(paths: Array) -> float:
    """Take the shortest lag at which bends outweigh the noise; or else what noise may hide."""
    found, noise = 0.0, _jitter(paths) ** 2
    for far in (_Triples.of(paths, lag) for lag in _LAGS):
        if len(far.rows) < _LEAST:
            break
        excess = np.abs(far.residuals(paths["place"])) ** 2 / 5.99 - noise
        bend = (far.early * far.late) ** 2 / (3 * (far.early + far.late)) / far.gain
        bend *= MANOEUVRE * AGILITY[paths["kind"][far.rows]] ** 2
        found = float(np.quantile(np.maximum(excess, noise) / bend, 0.95)) ** 0.5
        if np.quantile(excess, 0.95) > 2 * noise:
            break
    return found


def object_radius(sensors: Iterable[Array]) -> Values:
    """Return the distance that holds 95% of the offsets between two sensors' points on one object.

    What their noise explains does not count, and the rest only if it is the greater part.
    """
    offsets, noises = [np.zeros(0)], [np.zeros(0)]
    for own, other in itertools.permutations(sensors, 2):
        # NumPy orders complex numbers by their real parts first.
        after = np.searchsorted(*(each["object"] + 1j * each["time"] for each in (other, own)))
        rows = np.flatnonzero((after > 0) & (after < len(other)))
        first, last, point = other[after[rows] - 1], other[after[rows]], own[rows]
        kept = (first["object"] == last["object"]) & (last["turn"] - first["turn"] == 1)
        kept &= point["time"] > min(_SETTLING, own["time"].max(initial=0) / 2)
        first, last, point = first[kept], last[kept], point[kept]
        share = (point["time"] - first["time"]) / (last["time"] - first["time"])
        offsets.append(
            np.abs(point["place"] - (1 - share) * first["place"] - share * last["place"])
        )
        noises.append(np.full(len(point), 5.99 * (_jitter(own) ** 2 + _jitter(other) ** 2)))
    squares, noise = np.concatenate(offsets) ** 2, np.concatenate(noises)
    if len(squares) < _LEAST or np.quantile(squares / noise, 0.95) < 2:
        return {}
    return {"object_radius": min(np.quantile(squares - noise, 0.95) ** 0.5, 1e3)}


def detection_probability(paths: Array) -> Values:
    """Return the share of lists that hold an object in clear view, from its first to its last."""
    misses = np.diff(paths["misses"])[np.diff(paths["object"]) == 0]
    if len(misses) < _LEAST:
        return {}
    return {"detection_probability": min(1 / (1 + misses.mean()), 0.99)}


def coasting(sensors: Sequence[Array], timeout: float, id_memory: float) -> Values:
    """Return longer times, if these span under 99% of the gaps between an object's sightings."""
    paths = np.concatenate(sensors)
    paths = paths[np.lexsort((paths["time"], paths["object"]))]
    gaps = np.diff(paths["time"])[np.diff(paths["object"]) == 0]
    if len(gaps := gaps[gaps > 0]) < _LEAST:
        return {}
    longest = min(float(np.quantile(gaps, 0.99)), 60.0)
    return (
        {"timeout": longest, "id_memory": max(id_memory, 3 * longest)} if longest > timeout else {}
    )


def score_calibration(sightings: Array, gain: float, offset: float) -> Values:
    """Fit Platt's scaling to scores that have been given this `gain` and `offset` already."""
    judged = sightings[np.isfinite(sightings["score"] + sightings["real"])]
    real, count = judged["real"], judged["real"].sum()
    if len(judged) < _LEAST:
        return {}
    # Platt's targets, and a weak pull to no change, keep the fit finite.
    targets = np.where(real, (count + 1) / (count + 2), 1 / (len(real) - count + 2))
    slopes = np.column_stack([score_odds(judged["score"]), np.ones(len(real))])
    unchanged, fit = np.array([1.0, 0.0]), np.zeros(2)
    for _ in range(25):
        chance = from_log_odds(slopes @ fit)
        curvature = (slopes.T * chance * (1 - chance)) @ slopes + np.eye(2)
        fit += np.linalg.solve(curvature, slopes.T @ (targets - chance) + unchanged - fit)
    if fit[0] <= 0:
        return {}
    return {"score_gain": fit[0] * gain, "score_offset": fit[0] * offset + fit[1]}
