"""Fused tracks as Nav2 reads them: a cloud of obstacles, and `people_msgs/People`."""

import array

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.ros.common import Factory, Message, header_message, point_message
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.tracks import Tracks

CLOUD, PEOPLE = "sensor_msgs/msg/PointCloud2", "people_msgs/msg/People"
MAX_POINTS = 20_000
"""About the most points in a cloud; their spacing widens to keep to it."""
WIDEST_REGION = 3.0
"""Metres. A vaguer object, such as one whose range is a guess, would wall in the robot."""

_DIRECTIONS = np.exp(2j * np.pi * (np.arange(48) + 0.5) / 48)
_FLOAT32 = 7


def obstacle_points(tracks: Tracks, horizon: float, spacing: float) -> Array:
    """Return points (k, 2) on each object's outline, and on that of the space that it may take.

    That space is the Minkowski sum of its body, its position's 95% region and its path over
    `horizon` seconds. The sum's farthest point in a direction is the sum of theirs.
    """
    if not len(tracks):
        return np.zeros((0, 2))
    bodies = (tracks.mean[:, 0] + 1j * tracks.mean[:, 1])[:, None] + _bodies(tracks)
    variances, axes = np.linalg.eigh(tracks.covariance[:, :2, :2])
    reach = np.minimum(np.sqrt(chi_square_quantile(0.95, 2) * np.abs(variances)), WIDEST_REGION)
    regions = _farthest(reach, axes[:, 0, 0] + 1j * axes[:, 1, 0], np.zeros(len(tracks), bool))
    paths = horizon * (tracks.mean[:, 5] + 1j * tracks.mean[:, 6]) * tracks.has(t.VELOCITY_KNOWN)
    ahead = (paths[:, None] * _DIRECTIONS.conj()).real > 0
    points = _along(np.concatenate([bodies, bodies + regions + paths[:, None] * ahead]), spacing)
    return np.column_stack([points.real, points.imag])


def _bodies(tracks: Tracks) -> Array:
    """Return outlines about the centres. An unknown size is its class's; an unknown yaw, any."""
    kinds = classes.kinds_of(tracks.labels)
    typical = classes.SEMI_AXES[kinds]
    halves = np.where(tracks.has(t.SIZE_UNKNOWN)[:, None], typical, tracks.mean[:, 3:5])
    round_ = tracks.has(t.AXIS_UNKNOWN)
    halves[round_] = halves[round_].max(axis=1, keepdims=True)
    boxes = ~round_ & ~classes.IS_UPRIGHT[kinds]
    return _farthest(halves, np.exp(1j * tracks.mean[:, t.YAW]), boxes)


def _farthest(halves: Array, headings: Array, boxes: Array) -> Array:
    """Return the farthest point of each ellipse or box in each of `_DIRECTIONS`."""
    local, a, b = _DIRECTIONS * headings.conj()[:, None], halves[:, :1], halves[:, 1:]
    stretched = a * local.real + 1j * b * local.imag
    corner = np.sign(local.real) + 1j * np.sign(local.imag)
    unit = np.where(boxes[:, None], corner, stretched / (np.abs(stretched) + 1e-300))
    return (a * unit.real + 1j * b * unit.imag) * headings[:, None]


def _along(polygons: Array, spacing: float) -> Array:
    """Return points on closed polygons (n, k), evenly and at most `spacing` apart."""
    closed = np.concatenate([polygons, polygons[:, :1]], axis=1)
    walked = np.abs(np.diff(closed.ravel(), prepend=closed[0, 0])).cumsum().reshape(closed.shape)
    lengths = walked[:, -1] - walked[:, 0]
    counts = (lengths // max(spacing, lengths.sum() / MAX_POINTS)).astype(int) + 1
    rows = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(rows)) - (counts.cumsum() - counts)[rows]) / counts[rows]
    return np.interp(walked[rows, 0] + shares * lengths[rows], walked.ravel(), closed.ravel())


def cloud_message(factory: Factory, stamp: int, frame: str, points: Array) -> Message:
    """Return points (k, 3). Nav2 looks up the fields even where there are no points."""
    field = factory("sensor_msgs/msg/PointField")
    return factory(CLOUD)(
        header=header_message(factory, stamp, frame),
        height=1,
        width=len(points),
        fields=[
            field(name=name, offset=4 * index, datatype=_FLOAT32, count=1)
            for index, name in enumerate("xyz")
        ],
        point_step=12,
        row_step=12 * len(points),
        data=array.array("B", points.astype("<f4").tobytes()),
        is_dense=True,
    )


def people_message(factory: Factory, stamp: int, frame: str, tracks: Tracks) -> Message:
    """Return the people, and whatever has no label or only a class's number, on the floor."""
    unnamed = np.array([not label or label.isdigit() for label in tracks.labels], dtype=bool)
    tracks = tracks.select(unnamed | classes.IS_UPRIGHT[classes.kinds_of(tracks.labels)])
    velocities = tracks.mean[:, 5:7] * tracks.has(t.VELOCITY_KNOWN)[:, None]
    scores = np.where(tracks.has(t.SCORE_KNOWN), tracks.score, 1.0)
    people = [
        factory("people_msgs/msg/Person")(
            name=str(name),
            position=point_message(factory, [*place, 0.0]),
            velocity=point_message(factory, [*velocity, 0.0]),
            reliability=float(score),
        )
        for name, place, velocity, score in zip(
            tracks.ids, tracks.mean[:, :2], velocities, scores, strict=True
        )
    ]
    return factory(PEOPLE)(header=header_message(factory, stamp, frame), people=people)
