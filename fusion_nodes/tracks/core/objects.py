"""What the fuser knows of each object, as stacked arrays that it changes in place.

Detections are filtered into an object's state. Tracked lists replace it, or join it by covariance
intersection, so that no list counts twice over time.
"""

import functools
import math
import operator
from dataclasses import dataclass, fields

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE
from fusion_nodes.streams.stamps import NEVER
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.existence import survived
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.motion import coast, is_turning
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, SIZE_UNKNOWN, Tracks

Z, HEIGHT = 8, 9
"""An object's state is a track's, then these."""

_SQUARED_AGILITY = classes.AGILITY**2
MANOEUVRE = 0.5
"""Seconds for which an acceleration lasts."""
_SIZE_DENSITY, _Z_DENSITY = 0.005, 0.2
"""m²/s by which a size and a z drift, as the view of the object and the ground's slope change."""
_LIFETIME, _LABEL_MEMORY = 10.0, 5.0
"""Seconds for which an object stays in the scene, and for which a label counts."""


@dataclass(eq=False)
class Objects:
    """`n` objects in order of their numbers; `s` counts the sensors."""

    numbers: IntArray
    ids: IntArray
    """The public ones, from the first time that an object is published."""
    born: IntArray
    """The stamp of its first report."""
    mean: Array
    """(n, 10). The velocity is always estimated; other unknown values have `UNUSED_VARIANCE`."""
    covariance: Array
    flags: IntArray
    """What may be published of it."""
    labels: Array
    votes: Array
    """Both as `classes.vote` keeps them."""
    presence: Array
    """The probability that something is there which causes reports, if only a lasting ghost."""
    solidity: Array
    """Its existence while it is published, and so hides what lies behind it; else 0."""
    reported: BoolArray
    """(n, s): whether the sensor's newest list holds the object."""
    heard: IntArray
    """(n, s): the stamp at which it last did, or `NEVER`."""
    names: Array
    """(n, s): the sensor's id for it then, or the contributions that another fuser named."""
    scores: Array
    """(n, s): the sensor's score for it; NaN if it gives none."""
    support: Array
    """(n, s): 1 while the sensor reports it, and fading to 0 afterwards."""
    missed: Array
    """(n, s): for how many seconds the sensor has looked in vain."""
    visible: Array
    """(n, s): the probability that the sensor would have reported it."""
    box_offsets: Array
    """(n, s, 4): a camera's filtered box less the projected one, in units of its size."""
    ranged: BoolArray
    """Whether its range has been measured, and is not only a guess from one viewpoint."""
    sized_by: IntArray
    """The sensor that last gave its size, or -1."""
    front_settled: BoolArray
    echoed: BoolArray
    """Whether its sensors' tracks share measurements, so that their agreement is no evidence."""
    double: BoolArray
    """Whether it is a second report of another object."""

    @classmethod
    def unknown(cls, count: int, sensors: int, speed_sd: float) -> "Objects":
        """Return objects of which nothing has been measured yet."""
        return cls._blank(sensors, speed_sd).select(np.zeros(count, dtype=int))

    @classmethod
    @functools.lru_cache(maxsize=16)
    def _blank(cls, sensors: int, speed_sd: float) -> "Objects":
        variances = np.full(10, UNUSED_VARIANCE)
        variances[5:7] = speed_sd**2
        each = (1, sensors)
        return cls(
            numbers=np.zeros(1, dtype=int),
            ids=np.zeros(1, dtype=int),
            born=np.zeros(1, dtype=np.int64),
            mean=np.zeros((1, 10)),
            covariance=np.diag(variances)[None],
            flags=np.full(1, AXIS_UNKNOWN | SIZE_UNKNOWN),
            labels=np.full((1, classes.CANDIDATES), "", dtype=object),
            votes=np.zeros((1, classes.CANDIDATES)),
            presence=np.ones(1),
            solidity=np.zeros(1),
            reported=np.zeros(each, dtype=bool),
            heard=np.full(each, NEVER),
            names=np.full(each, "", dtype=object),
            scores=np.full(each, np.nan),
            support=np.zeros(each),
            missed=np.zeros(each),
            visible=np.zeros(each),
            box_offsets=np.zeros((*each, 4)),
            ranged=np.ones(1, dtype=bool),
            sized_by=np.full(1, -1),
            front_settled=np.zeros(1, dtype=bool),
            echoed=np.zeros(1, dtype=bool),
            double=np.zeros(1, dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def copy(self) -> "Objects":
        return Objects(*[values.copy() for values in _arrays(self)])

    def select(self, rows: IntArray) -> "Objects":
        return Objects(*[values.take(rows, 0) for values in _arrays(self)])

    def with_sensors(self, count: int, columns: dict[int, int]) -> "Objects":
        """Return a copy for `count` sensors; `columns` maps old sensors' indices to new ones."""
        other, blank = self.copy(), Objects.unknown(len(self), count, 0.0)
        for name in _BY_SENSOR:
            values = getattr(blank, name)
            values[:, [*columns.values()]] = getattr(self, name)[:, [*columns]]
            setattr(other, name, values)
        other.sized_by[:] = [columns.get(index, -1) for index in self.sized_by.tolist()]
        return other

    def keep(self, rows: IntArray) -> None:
        vars(self).update(vars(self.select(rows)))

    def extend(self, new: "Objects") -> IntArray:
        """Add objects with higher numbers, and return their rows."""
        both = zip(_arrays(self), _arrays(new), strict=True)
        vars(self).update(zip(_FIELDS, map(np.concatenate, both), strict=True))
        return np.arange(len(self) - len(new), len(self))

    @property
    def places(self) -> Array:
        """x + iy."""
        return self.mean[:, :2].copy().view(complex)[:, 0]

    @property
    def kinds(self) -> IntArray:
        return classes.kinds_of(self.labels[:, 0])

    def rows_of(self, numbers: IntArray) -> IntArray:
        """Return where these objects are, or -1."""
        if not len(self):
            return np.full(numbers.shape, -1)
        rows = self.numbers.searchsorted(numbers)
        return np.where(self.numbers.take(rows, mode="clip") == numbers, rows, -1)

    def velocities(self, rows: IntArray) -> tuple[Array, Array]:
        """Return the velocities at `rows`, as vx + i vy, and the variance along either axis."""
        variance = self.covariance[:, 5, 5] + self.covariance[:, 6, 6]
        return self.mean[:, 5:7].take(rows, 0).view(complex)[:, 0], variance[rows] / 2

    def tracks(self, rows: IntArray | None = None) -> Tracks:
        """Return states as tracks, with velocities that may be only inferred."""
        arrays = [self.mean, self.covariance, self.flags, self.presence, self.labels[:, 0]]
        if rows is not None:
            arrays = [values.take(rows, 0) for values in arrays]
        mean, covariance, flags, presence, labels = arrays
        vertical = mean[:, 8:], covariance.diagonal(0, 1, 2)[:, 8:]
        return Tracks(
            labels, mean[:, :8], covariance[:, :8, :8], flags, *vertical, presence, labels
        )

    def assign(self, rows: IntArray, tracks: Tracks) -> None:
        """Replace the states of `rows`."""
        self.mean[rows], self.covariance[rows] = states_of(tracks)
        self.flags[rows] = tracks.flags

    def predict(self, seconds: float, parameters: FuserParameters) -> None:
        coast(self.mean, self.covariance, seconds, seconds * is_turning(self.flags))
        self.covariance += _process_noise(seconds, self.kinds, parameters)
        self.presence = survived(self.presence, seconds, _LIFETIME)
        self.votes *= math.exp(-seconds / _LABEL_MEMORY)


_FIELDS = [field.name for field in fields(Objects)]
_arrays = operator.attrgetter(*_FIELDS)
_SENSORLESS = Objects.unknown(1, 0, 0.0)
_BY_SENSOR = [name for name in _FIELDS if not getattr(_SENSORLESS, name).size]


def states_of(tracks: Tracks) -> kalman.Gaussians:
    """Return checked tracks as objects' states."""
    covariance = np.zeros((len(tracks), 10, 10))
    covariance[:, :8, :8] = tracks.covariance
    covariance[:, Z, Z], covariance[:, HEIGHT, HEIGHT] = tracks.vertical_variance.T
    return kalman.Gaussians(np.concatenate([tracks.mean, tracks.vertical], axis=1), covariance)


def _ones_at(*entries: tuple[int, int]) -> Array:
    matrix = np.zeros((10, 10))
    matrix[tuple(zip(*entries, strict=True))] = 1.0
    return matrix.ravel()


_NOISE_TERMS = np.array(
    [
        _ones_at((5, 5), (6, 6)),
        _ones_at((0, 5), (5, 0), (1, 6), (6, 1)) / 2,
        _ones_at((0, 0), (1, 1)) / 3,
        _ones_at((2, 2), (7, 7)),
        _ones_at((3, 3), (4, 4), (HEIGHT, HEIGHT)) * _SIZE_DENSITY + _ones_at((Z, Z)) * _Z_DENSITY,
    ]
)


def _process_noise(seconds: Array | float, kinds: IntArray, parameters: FuserParameters) -> Array:
    factors = np.empty((5, len(kinds)))
    push = seconds * MANOEUVRE * parameters.acceleration_sd**2 * _SQUARED_AGILITY[kinds]
    factors[0], factors[1], factors[2] = push, push * seconds, push * seconds**2
    factors[3], factors[4] = seconds * MANOEUVRE * parameters.turn_rate_sd**2, seconds
    return (factors.T @ _NOISE_TERMS).reshape(-1, 10, 10)


def motion_model(
    seconds: Array, flags: IntArray, kinds: IntArray, parameters: FuserParameters
) -> tuple[Array, Array]:
    """Return the transitions and process noises (n, 10, 10) that `Objects.predict` applies."""
    transition = np.tile(np.eye(10), (len(flags), 1, 1))
    transition[:, 0, 5] = transition[:, 1, 6] = seconds
    transition[:, 2, 7] = seconds * is_turning(flags)
    return transition, _process_noise(seconds, kinds, parameters)
