"""The error that all patches of a view share, which no residual shows and no averaging removes.

It comes from the sensor's calibration, mounting and clock: a turn about the sensor, and a shift
that grows with range. The stated noise bounds both, since it tells the sensor's class, and since
pairings may come in a frame whose origin is not the sensor.
"""

import math
import statistics

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.solver.fitting import Fit
from fusion_nodes.pose.core.uncertainty import moved_to

SHARED_TURN = 0.01
"""Radians: the standard deviation for a depth camera on a moving mount."""
SHARED_SHIFT = 0.005
"""The same of the shift, as a share of the range."""
_MOST_TIMES_STATED = 4.0
_SHIFTS, _TURNS = np.diag([1.0, 1, 1, 0, 0, 0]), np.diag([0.0, 0, 0, 1, 1, 1])


def shared_covariance(fit: Fit, parameters: PoseParameters) -> Array:
    """Return the covariance (6, 6) of the shared shift and turn, about the fit's centre."""
    noise = fit.constraints.noise
    observed = fit.members > noise.pairings.known
    placed, directed = noise.measured[0] & observed, noise.measured[1] & observed
    stated = math.sqrt(_median(noise.variances[0][placed], 0.0))
    shift, turn = parameters.floor_position, parameters.floor_rotation
    if turn < 0:
        # Points alone tell a turn by their spread.
        by_spread = (stated / max(fit.constraints.spreads[1], 1e-9)) ** 2
        stated_turn = math.sqrt(_median(noise.variances[1][directed], by_spread))
        turn = min(SHARED_TURN, _MOST_TIMES_STATED * stated_turn)
    if shift >= 0 or not stated:
        return _diagonal(max(shift, 0.0), turn)

    most = _MOST_TIMES_STATED * stated
    # Gathered views have several sensors; each counts alike.
    sensors = set(map(tuple, noise.pairings.sensors.compress(placed, axis=0).tolist()))
    total = np.zeros((6, 6))
    for sensor in sorted(sensors):
        lever = fit.constraints.scene_centre - sensor
        distance = math.hypot(*lever.tolist())
        shift = min(max(SHARED_SHIFT * distance, stated), most)
        total += moved_to(_diagonal(shift, turn), lever * (most / max(turn * distance, most)))
    return total / len(sensors)


def _diagonal(shift: float, turn: float) -> Array:
    return shift**2 * _SHIFTS + turn**2 * _TURNS


def _median(values: Array, default: float) -> float:
    return statistics.median(values.tolist()) if len(values) else default
