"""The probability that a track is a real object: the Bernoulli filter (Ristic et al., 2013).

A detection probability is 0 where the sensor could not have seen, and then nothing changes.
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array

_ALMOST_ONE = 1 - 1e-9


def log_odds(probability: Array | float) -> Array:
    bounded = np.minimum(np.maximum(probability, 1 - _ALMOST_ONE), _ALMOST_ONE)
    return np.log(bounded / (1 - bounded))


def from_log_odds(odds: Array | float) -> Array:
    return (1 + np.tanh(np.divide(odds, 2))) / 2


def survived(existence: Array, seconds: float, lifetime: Array | float) -> Array:
    """Predict existence, for objects that stay `lifetime` seconds on average."""
    return existence * np.exp(-seconds / lifetime)


def after_miss(existence: Array, detection: Array | float) -> Array:
    """Update tracks that a sensor did not report, though it would with probability `detection`."""
    return existence * (1 - detection) / (1 - np.minimum(existence * detection, _ALMOST_ONE))


def after_scan(existence: Array, detection: Array | float, missed: Array) -> Array:
    """Update tracks that got no measurement with probability `missed`, as JIPDA does."""
    return 1 - missed + missed * after_miss(existence, detection)


def at_birth(birth_density: Array | float, clutter_density: Array | float) -> Array:
    """Return the existence of a track that starts from a measurement which no track explains.

    The densities are those of new objects' and of false measurements, in the same unit.
    """
    return np.divide(birth_density, birth_density + clutter_density)
