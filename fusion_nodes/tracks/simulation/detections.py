"""A lidar's untracked boxes and a camera's image boxes of the simulated crossing."""

import itertools
from collections.abc import Iterator

import numpy as np

from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.ellipse import outlines
from fusion_nodes.tracks.core.tracks import EDGES, Tracks
from fusion_nodes.tracks.simulation.traffic import SimulatedReport, Traffic

LIDAR, CAMERA = "lidar", "front_camera"
FRONT_CAMERA = Camera.looking_at(Lens.pinhole((1280, 720), 700.0), [1, 0, 1.5], [10, 0, 1.5])
"""In the vehicle's frame."""

_RATE, _DELAY, _MISSED = 10.0, 0.02, 0.05
_SD = np.array([0.3, 0.3, 0.1, 0.06, 0.06])
_EDGE_SD, _NEAREST = 0.03, 3.0


def detections(traffic: Traffic, duration: float, start: int = 0) -> Iterator[SimulatedReport]:
    """Yield both sensors' lists, with no ids and some misses, in order of arrival."""
    random = np.random.default_rng([traffic.seed, 100])
    for time in itertools.takewhile(lambda t: t < duration, (n / _RATE for n in itertools.count())):
        stamp, truth = start + nanoseconds(time), traffic.truth_from(time)
        for name, observe in ((LIDAR, _lidar_boxes), (CAMERA, _image_boxes)):
            seen = observe(truth.select(random.random(len(truth)) > _MISSED), random)
            yield SimulatedReport(name, stamp, stamp + nanoseconds(_DELAY), seen)


def _lidar_boxes(truth: Tracks, random: np.random.Generator) -> Tracks:
    mean = truth.mean[:, :5] + _SD * random.standard_normal((len(truth), 5))
    return Tracks.of(mean, np.diag(_SD**2), score=random.uniform(0.7, 1.0, len(truth)))


def _image_boxes(truth: Tracks, random: np.random.Generator) -> Tracks:
    corners = np.zeros((len(truth), 8, 3))
    corners[..., :2] = np.tile(outlines(truth.mean, boxes=True), (1, 2, 1))
    corners[:, 4:, 2] = classes.HEIGHT[classes.kinds_of(truth.labels), None]
    shown = FRONT_CAMERA.sees(corners).all(axis=1) & (truth.mean[:, 0] > _NEAREST)
    pixels = FRONT_CAMERA.project(corners[shown])
    boxes = np.hstack([pixels.min(axis=1), pixels.max(axis=1)])
    boxes += _EDGE_SD * np.tile(np.ptp(pixels, axis=1), 2) * random.standard_normal(boxes.shape)
    return Tracks.of(
        np.full((len(boxes), 2), np.nan),
        score=random.uniform(0.7, 1.0, len(boxes)),
        labels=truth.labels[shown],
        readings=dict(zip(EDGES, boxes.T, strict=True)),
    )
