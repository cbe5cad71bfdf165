"""The track fuser's accuracy: on KITTI, on the simulated crossing, and its sensor health."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.harness import figure, shared_data
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracking import kalman
from fusion_nodes.tracks import TrackFuser, Tracks
from fusion_nodes.tracks.core.registration.health import Health, health_of
from fusion_nodes.tracks.io.schedule import Recording, steps_of
from fusion_nodes.tracks.io.table import read_tracks
from fusion_nodes.tracks.scores import TrackScores, score_tracks
from fusion_nodes.tracks.simulation.traffic import TrackSensor, Traffic, visible
from test.support.traffic import fuse_traffic, rows_of, scores_of

SCENES = ("kitti-0001", "kitti-0011")
EQUAL_SENSORS = (
    TrackSensor("front", 10.0, 0.0, 0.003, Transform.planar(2.0, 0.0, 0.0)),
    TrackSensor("left", 13.0, 0.1, 0.021, Transform.planar(0.5, 0.9, 1.5)),
    TrackSensor("rear", 20.0, 0.0, 0.037, Transform.planar(-1.0, 0.0, math.pi), relative=True),
)


def run() -> None:
    _three_equal_sensors()
    _partial_views()
    _velocities()
    _kitti()
    _kitti_health()


def kitti_lists(scene: str, name: str) -> Recording:
    return list(read_tracks(shared_data() / "tracks" / scene / f"{name}.csv"))


def kitti_scores(scene: str, names: tuple[str, ...]) -> TrackScores:
    fuser = TrackFuser(names)
    steps = list(steps_of({name: kitti_lists(scene, name) for name in names}))
    fused = [(stamp / SECOND, fuser.step(stamp, reports)) for stamp, reports in steps]
    truth = [(stamp / SECOND, tracks) for stamp, tracks in kitti_lists(scene, "truth")]
    return score_tracks(rows_of(fused), rows_of(truth))


def _kitti() -> None:
    fused = [kitti_scores(scene, ("lidar", "camera")) for scene in SCENES]
    for scene, scores in zip(SCENES, fused, strict=True):
        ours, lidar = scores.gospa or math.inf, kitti_scores(scene, ("lidar",)).gospa or 0.0
        figure(f"{scene}: GOSPA", f"{ours:.3f}", f"below the lidar's {lidar:.3f}", ours < lidar)
    frames, matched = [s.frames for s in fused], [s.matched for s in fused]
    gospa = np.average([(s.gospa or 0.0) ** 2 for s in fused], weights=frames) ** 0.5
    error = np.average([(s.rms_gw or 0.0) ** 2 for s in fused], weights=matched) ** 0.5
    coverage = np.average([s.coverage or 0.0 for s in fused], weights=matched)
    switches = sum(s.id_switches for s in fused)
    figure("KITTI: GOSPA", f"{gospa:.3f}", "at most 1.6", gospa <= 1.6)
    figure("KITTI: id switches", str(switches), "at most 8", switches <= 8)
    figure("KITTI: coverage", f"{coverage:.1%}", "90 to 99%", 0.9 <= coverage <= 0.99)
    missed, false = sum(s.missed for s in fused), sum(s.false for s in fused)
    figure("KITTI: RMS GW, missed, false", f"{error:.3f} m, {missed}, {false}")


def _three_equal_sensors() -> None:
    traffic = Traffic(seed=1)
    rig = fuse_traffic(traffic, EQUAL_SENSORS, 30.0, correlation="independent")
    fused = scores_of(rig.finish(), traffic.truth_from)
    alone = scores_of(fuse_traffic(traffic, EQUAL_SENSORS[:1], 30.0).finish(), traffic.truth_from)
    gain, coverage = 1 - (fused.rms_gw or math.inf) / (alone.rms_gw or 0.0), fused.coverage or 0.0
    figure("three equal sensors: RMS GW below one's", f"{gain:.1%}", "30%", gain >= 0.3)
    figure("three equal sensors: id switches", str(fused.id_switches), "0", not fused.id_switches)
    figure(
        "three equal sensors: coverage", f"{coverage:.1%}", "93 to 97%", 0.93 <= coverage <= 0.97
    )


def partial_view_gain(traffic: Traffic, duration: float, ghosts: int) -> float:
    """Return by how much fusion lowers the GOSPA of the better of two sensors that overlap."""
    left = TrackSensor("left", bearings=(-0.5, 2.2), miss_probability=0.05, ghosts=ghosts)
    right = replace(left, name="right", bearings=(-2.2, 0.5))

    def truth_at(time: float) -> Tracks:
        truth = traffic.truth_from(time)
        return truth.select(visible(truth, left) | visible(truth, right))

    fused, *alone = (
        scores_of(fuse_traffic(traffic, sensors, duration).finish(), truth_at).gospa or math.inf
        for sensors in ((left, right), (left,), (right,))
    )
    return 1 - fused / min(alone)


def _partial_views() -> None:
    for ghosts, name in ((0, "no scores"), (2, "scores and ghosts")):
        # Turning almost on the spot shares the traffic evenly between the two.
        gain = partial_view_gain(Traffic(2, speed=1.0), 21.0, ghosts)
        figure(
            f"partial views, {name}: GOSPA below the better's", f"{gain:.1%}", "20%", gain >= 0.2
        )
        gain = partial_view_gain(Traffic(2), 21.0, ghosts)
        figure(f"lopsided views, {name}: GOSPA below the better's", f"{gain:.1%}")


def _filtered(traffic: Traffic, sd: float, push: float, phase: float, seed: int) -> Recording:
    """Track the crossing at 10 Hz by Kalman filters; `push` is their acceleration noise."""
    random, step = np.random.default_rng(seed), 0.1
    transition = np.kron([[1, step], [0, 1]], np.eye(2))
    noise = push**2 * np.kron([[step**3 / 3, step**2 / 2], [step**2 / 2, step]], np.eye(2))
    states: dict[str, kalman.Gaussians] = {}
    lists, used = [], np.array([0, 1, 5, 6])
    for time in phase + step * np.arange(150):
        truth = traffic.truth(time)
        mean, covariance = truth.mean[:, :7], np.tile(0.01 * np.eye(7), (len(truth), 1, 1))
        for row, name in enumerate(truth.ids):
            place = random.normal(mean[row, :2], sd)
            state = kalman.Gaussians(np.append(place, (0, 0)), np.diag([sd**2, sd**2, 100, 100]))
            if name in states:
                state = kalman.predict(*states[name], transition, noise)
                error = place - state.means[:2]
                state = kalman.update(*state, error, np.eye(2, 4), sd**2 * np.eye(2))
            mean[row, used], covariance[row, used[:, None], used] = states[name] = state
        lists.append((nanoseconds(time), Tracks.of(mean, covariance, ids=truth.ids)))
    return lists


def _velocities() -> None:
    traffic = Traffic(3)

    def error(lists: Recording) -> float:
        errors = []
        for stamp, tracks in lists:
            truth = traffic.truth(stamp / SECOND).mean
            nearest = np.linalg.norm(tracks.mean[:, None, :2] - truth[:, :2], axis=2).argmin(axis=1)
            errors += list(np.linalg.norm(tracks.mean[:, 5:7] - truth[nearest, 5:7], axis=1))
        return float(np.median(errors))

    better = _filtered(traffic, 0.1, 1.0, 0.0, 0)
    for sd, push, phase in ((0.2, 1.0, 0.0), (0.5, 1.0, 0.05), (1.0, 1.0, 0.0), (0.5, 0.2, 0.05)):
        fuser, stamps = TrackFuser("ab"), dict(better)
        steps = steps_of({"a": better, "b": _filtered(traffic, sd, push, phase, 1)})
        fused = [(stamp, fuser.step(stamp, reports)) for stamp, reports in steps]
        ratio = error([each for each in fused if each[0] in stamps]) / error(better)
        label = f"beside a tracker with {sd} m, {push} m/s²: velocity error over the better one's"
        bound = 1.01 if push == 1 else 1.1  # The last is sluggish, and understates its errors.
        figure(label, f"{ratio:.3f}", f"at most {bound}", ratio <= bound)


def misplaced_health(scene: str, shift: tuple[float, float], seed: int = 0) -> Health:
    """Judge, against the real lidar, the truth with noise, turned by 2°, shifted and 80 ms late."""
    random = np.random.default_rng(seed)
    error = Transform.planar(*shift, math.radians(2))
    second = []
    for stamp, truth in kitti_lists(scene, "truth"):
        mean = truth.mean[:, :5].copy()
        mean[:, :2] = mean[:, :2] @ error.rotation[:2, :2].T + shift
        mean[:, :2] += random.normal(0.0, 0.1, (len(mean), 2))
        mean[:, 2] += error.yaw
        second.append((stamp + nanoseconds(0.08), Tracks.of(mean, 0.01 * np.eye(5), ids=truth.ids)))
    fuser = TrackFuser(["lidar", "second"])
    for stamp, reports in steps_of({"lidar": kitti_lists(scene, "lidar"), "second": second}):
        fuser.step(stamp, reports)
    return health_of(fuser, "second")


def _kitti_health() -> None:
    shift = (0.24, -0.18)
    undone = Transform.planar(*shift, math.radians(2)).inverse()
    for scene in SCENES:
        found = misplaced_health(scene, shift).correction
        x, y, yaw, time = (math.nan if value is None else value for value in found.values())
        for name, error, limit, unit in (
            ("shift", math.hypot(x - undone.translation[0], y - undone.translation[1]), 0.1, "m"),
            ("turn", abs(math.degrees(yaw - undone.yaw)), 0.3, "°"),
            ("delay", abs(1000 * time + 80), 20, "ms"),
        ):
            label = f"{scene}: error of the {name} found"
            figure(label, f"{error:.3g} {unit}", f"{limit} {unit}", error <= limit)
