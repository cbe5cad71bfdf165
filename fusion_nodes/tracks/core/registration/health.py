"""What the estimate of the sensors' errors says of one sensor, in words and as parameters."""

import cmath
import json
import math
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.registration.estimate import SOUND_TIME, Registration
from fusion_nodes.tracks.core.registration.links import FAULTY_SD

OFFSETS = ("x", "y", "yaw", "time")
_UNITS = ("m", "m", "rad", "s")
_PARAMETERS = ("correction_x", "correction_y", "correction_yaw", "time_offset")
_VAGUEST = (0.15, 0.15, 0.01, 0.03)
"""An offset whose standard deviation is larger than this is not told."""
_SUSPECT, _CERTAIN = 0.1, 0.9


@dataclass(frozen=True)
class Health:
    """How one sensor agrees with another. None stands for what the data cannot tell."""

    against: str = ""
    correction: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(OFFSETS))
    """Turn the tracks by yaw about their frame's origin, shift them by x and y, and add time to
    their stamps. It includes the correction that is configured already."""
    sd: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(OFFSETS))
    pairs: int = 0
    variance_ratio: float | None = None
    """The squared differences from its best partner over what both covariances promise."""
    noise_scale: float = 1.0
    """The factor that the variance of its positions needs."""
    noise_scale_sd: float | None = None
    left_out: bool = False
    disputed: bool = False
    """Whether its place or clock disagrees with another's, and nothing tells which is off."""
    disputed_with: str = ""
    """That sensor; or the one that may be the overconfident one instead."""
    problems: tuple[str, ...] = ()
    parameters: dict[str, float] = field(default_factory=dict)
    """The sensor's parameters that would remove the problems."""

    def remedy(self, sensor: str) -> str:
        """Return `parameters` as a line of a parameter file, or nothing."""
        values = ", ".join(f"{name}: {value!r}" for name, value in self.parameters.items())
        key = sensor if sensor.isidentifier() else json.dumps(sensor, ensure_ascii=False)
        return f"{key}: {{{values}}}" if values else ""

    def summary(self, sensor: str) -> str:
        """Say it in one line, which ends in the remedy."""
        if self.problems:
            remedy = self.remedy(sensor)
            return "; ".join(self.problems) + (f". Remedy: {remedy}" if remedy else "")
        if self.variance_ratio is None:
            return "cannot tell yet: too few of its tracks lie near another sensor's"
        untold = [name for name, value in self.correction.items() if value is None]
        return "no fault found" + (
            f"; this scene cannot tell {', '.join(untold)}" if untold else ""
        )


def health_of(fuser: TrackFuser, name: str, time_offset: float = 0.0, against: str = "") -> Health:
    """Judge a sensor, whose stamps have had `time_offset` added.

    The correction makes it agree with `against`; by default, with the most trusted other sensor.
    """
    estimate, given = fuser.registration, fuser.sensors[name].parameters
    index, blame = estimate.names.index(name), estimate.faults.blame.reshape(-1, 2)
    links = estimate.links_of(index)
    doubt = blame.max(axis=1) + estimate.left_out
    noises = {other: link.noise[1 - side] for other, side, link in links}
    # Of the partners that are not suspect, the sharpest tells the most.
    trusted = min(
        sorted(noises),
        key=lambda i: (not estimate.is_reference(i), max(doubt[i], _SUSPECT), noises[i]),
        default=index,
    )
    partner, scale = estimate.names[trusted], float(estimate.scales[index])
    done = "corrected" if fuser.parameters.correct_sensors else "not corrected"
    problems, parameters = [], {}

    def totals(held: int) -> tuple[Array, list[float], list[float]]:
        states, covariance = _relative(estimate, index, held)
        turn, pivot = cmath.exp(1j * states[2]), estimate.pivots.get(index, 0j)
        shift = complex(*states[:2]) + pivot * (1 - turn)
        shift += complex(given.correction_x, given.correction_y) * turn
        slopes = np.eye(4)
        slopes[:2, 2] = pivot.imag, -pivot.real
        values = shift.real, shift.imag, states[2] + given.correction_yaw, states[3] + time_offset
        extent = min((link.extent for _, _, link in links), default=0.0) * np.array([1, 1, 0, 0])
        deviations = np.sqrt(np.abs((slopes @ covariance @ slopes.T).diagonal()) + extent)
        return states, [float(value) for value in values], deviations.tolist()

    states, values, deviations = totals(trusted)
    suspect = np.flatnonzero(np.repeat(blame[index] > _SUSPECT, (3, 1))).tolist()
    if given.clock_sd and 3 in suspect and abs(states[3]) < max(2 * deviations[3], SOUND_TIME):
        suspect.remove(3)
    certain = blame[index, : 1 if given.clock_sd else 2].max() >= _CERTAIN
    disputed = bool(suspect and doubt[trusted] > _SUSPECT and not certain)
    if suspect and links:
        sizes = ", ".join(f"{OFFSETS[i]} {-states[i]:+.3f} {_UNITS[i]}" for i in suspect)
        sizes += " at the objects" * bool(estimate.pivots[index])
        parameters = {_PARAMETERS[i]: round(values[i], 6 if i == 2 else 4) for i in suspect}
        problems.append(
            f"it and {partner} disagree by {sizes} ({done}), and nothing tells which is off: set "
            f"reference_sensor, or use the remedy if {partner} is right"
            if disputed
            else f"it is off by {sizes} ({done})"
        )
    noise_disputed = scale > 1 and estimate.jitters[index].scale == 1 < estimate.scales[trusted]
    if scale > 1:
        problems.append(
            f"it and {partner} differ by more than they state, and nothing tells which is "
            f"overconfident: its variance needs a factor of up to {scale:.1f} ({done})"
            if noise_disputed
            else f"it is overconfident: its variance needs a factor of {scale:.1f} ({done})"
        )
        total = min(scale * given.position_variance_scale, 1e6)
        parameters["position_variance_scale"] = round(total, 1)
    left_out = bool(estimate.left_out[index]) and fuser.parameters.correct_sensors
    if left_out:
        problems, parameters = ["left out: no correction makes it agree with the others"], {}

    if against and against != partner:
        _, values, deviations = totals(estimate.names.index(against))
    told = [bool(links) and sd <= limit for sd, limit in zip(deviations, _VAGUEST, strict=True)]
    return Health(
        against or (partner if links else ""),
        {key: values[i] if told[i] else None for i, key in enumerate(OFFSETS)},
        {key: deviations[i] if told[i] else None for i, key in enumerate(OFFSETS)},
        sum(link.pairs for _, _, link in links),
        min((link.variance_ratio or 0.0 for _, _, link in links), default=None),
        scale,
        _scale_sd(estimate, index),
        left_out,
        disputed,
        partner if (disputed or noise_disputed) and links and not left_out else "",
        tuple(problems),
        parameters,
    )


def _scale_sd(estimate: Registration, index: int) -> float | None:
    """The factor comes from the median of n values of χ²₂, whose relative sd is 1 / (√n ln 2).

    A comparison with a partner tells the sum of both variances, and so less of this one's share.
    """
    jitter = estimate.jitters[index]
    weights = [math.sqrt(jitter.samples)] if jitter.scale > 1 else []
    for _, side, link in estimate.links_of(index):
        own = link.noise[side] * link.scales[side]
        weights.append(math.sqrt(link.samples) * own / (own + link.noise[1 - side]))
    scale, best = float(estimate.scales[index]), max(weights, default=0.0) * math.log(2)
    return scale / best if best > (0 if scale > 1 else 1) else None


def _relative(estimate: Registration, index: int, held: int) -> tuple[Array, Array]:
    """Return a sensor's states and their covariance over the whole run, if `held` is right."""
    prior = np.tile(FAULTY_SD, (len(estimate.names), 1))
    prior[held] = 0.0
    mean, covariance = estimate.evidence(whole_run=True).posterior(prior.ravel())
    rows = slice(4 * index, 4 * index + 4)
    return mean[rows], covariance[rows, rows]
