"""Small inputs for the fuser's tests."""

import numpy as np

from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks import FuserParameters, Report, TrackFuser, Tracks

VARIANCES = np.array([0.1, 0.1, 0.01, 0.04, 0.01, 0.25, 0.25, 0.01])
NOTHING = Tracks.empty()


def tracks(*rows, variances=VARIANCES, **fields):
    """Rows of 2, 5, 7 or 8 values, with ids 0, 1, ... unless `ids` says otherwise."""
    fields.setdefault("ids", [str(row) for row in range(len(rows))])
    return Tracks.of(rows, np.diag(np.asarray(variances)[: len(rows[0])]), **fields)


def car(x=0.0, y=0.0, yaw=0.0, velocity=(), **fields):
    return tracks([x, y, yaw, 2.0, 1.0, *velocity], **fields)


def fuser(sensors="ab", **parameters):
    return TrackFuser(sensors, FuserParameters(**parameters))


def step(subject, time, **lists):
    stamp = nanoseconds(100 + time)
    return subject.step(stamp, [Report(name, stamp, each) for name, each in lists.items()])


def fuse_once(correlation="unknown", method="mixture", **lists):
    return step(fuser(list(lists), correlation=correlation, method=method), 0, **lists)


def sensors_of(fused, row=0):
    return [source.sensor for source in fused.sources[row]]


def random_ellipses(random, count):
    """Return means (n, 5) and dense covariances (n, 5, 5)."""
    mean = random.uniform([-1, -1, -4, 1, 1], [1, 1, 4, 5, 5], (count, 5))
    root = 0.2 * random.standard_normal((count, 5, 5))
    return mean, root @ root.transpose(0, 2, 1) + 0.02 * np.eye(5)
