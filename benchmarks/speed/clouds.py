"""Clouds to pose against Open3D's FPFH, RANSAC and ICP; and a full frame, given the last pose.

Both sides start from two arrays of points, so cutting up the model counts in our time.
"""

from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks._scans import RealPair, pose_error, real_pairs
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.matcher import Match, Matcher
from fusion_nodes.pose.clouds.shapes import Cloud
from fusion_nodes.pose.clouds.template import make_template
from fusion_nodes.pose.estimator import estimate_pose
from fusion_nodes.simulation.scans import DepthCamera, machined_part
from fusion_nodes.simulation.workcells import table_scan

_VOXELS = {"ycb": 0.005, "lidar": 0.3, "cabinet": 0.04, "desk": 0.04}


def run() -> None:
    _given_the_last_pose()
    _larger_clouds()
    _against_open3d()


def _against_open3d() -> None:
    try:
        import open3d
    except ImportError as error:
        raise harness.Unavailable(f"Open3D cannot be imported: {error}") from error
    open3d.utility.set_max_threads(1)
    open3d.utility.random.seed(0)
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    pairs = real_pairs()
    ours, theirs, failures = [], [], np.zeros(2)
    for pair in pairs * 2:
        (our_time,), (estimate,) = harness.timed(RealPair.estimate, [pair])
        (peer_time,), (pose,) = harness.timed(lambda each: _register(open3d, each), [pair])
        ours.append(our_time)
        theirs.append(peer_time)
        # A rival earns nothing here, since the peer has but one answer.
        failures += [bool(estimate.reason) or not pair.passes(estimate.pose), not pair.passes(pose)]
    name = "Clouds to pose against Open3D (error: share of real pairs failed)"
    harness.compare(name, ours, theirs, 2, (failures[0] / len(ours), failures[1] / len(ours)))


def _register(open3d: Any, pair: RealPair) -> Transform:
    """Follow Open3D's tutorial on global registration."""
    registration, voxel = open3d.pipelines.registration, _VOXELS[pair.kind]
    near = open3d.geometry.KDTreeSearchParamHybrid
    clouds, features = [], []
    for points in (pair.model, pair.scene):
        cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
        clouds.append(cloud.voxel_down_sample(voxel))
        clouds[-1].estimate_normals(near(2 * voxel, 30))
        features.append(registration.compute_fpfh_feature(clouds[-1], near(5 * voxel, 100)))
    checks = [
        registration.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        registration.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
    ]
    rough = registration.registration_ransac_based_on_feature_matching(
        *clouds,
        *features,
        mutual_filter=True,
        max_correspondence_distance=1.5 * voxel,
        checkers=checks,
        criteria=registration.RANSACConvergenceCriteria(100_000, 0.999),
    )
    to_planes = registration.TransformationEstimationPointToPlane()
    fine = registration.registration_icp(*clouds, voxel, rough.transformation, to_planes)
    return Transform(fine.transformation[:3, :3], fine.transformation[:3, 3])


def _given_the_last_pose() -> None:
    """The part has moved by 5 mm and 3° since the last frame."""
    matcher, rng = Matcher(make_template(machined_part())), np.random.default_rng(0)

    def to_pose(frame: tuple[Array, Match | None]) -> Transform:
        return estimate_pose(matcher.match(Cloud.of(frame[0]), frame[1]).pairings).pose

    durations, errors = [], []
    for _ in range(24):
        points, truth = table_scan(machined_part(), rng, clutter=1)
        points = points.astype(np.float32)
        shift, turn = (each / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
        before = truth @ Transform(exp_rotation(np.radians(3) * turn), 0.005 * shift)
        times, poses = harness.timed(to_pose, [(points, Match(poses=(before,))), (points, None)])
        durations.append(times)
        errors.append([pose_error(pose, truth) for pose in poses])
    tracked, searched = np.transpose(durations).tolist()
    name = "A 640 × 480 cloud to pose with the last pose, against none (error: mean mm)"
    error, searched_error = np.mean(errors, axis=0)[:, 0]
    harness.compare(name, tracked, searched, 3, (error, searched_error), tolerance=0.1)
    rate = 1 / float(np.median(tracked))
    harness.figure("Frames a second, given the last pose", f"{rate:.3g}", "5", rate >= 5)


def _larger_clouds() -> None:
    """A wider view of the same table, so that the samples grow with the points."""
    matcher, durations = Matcher(make_template(machined_part())), []
    for camera in (DepthCamera(202, 152), DepthCamera(640, 480)):
        points, _ = table_scan(machined_part(), np.random.default_rng(0), camera, (45.0, 45.0))
        durations.append(min(harness.timed(matcher.match, [Cloud.of(points)] * 3)[0]))
    ratio = durations[1] / durations[0]
    harness.figure(
        "A search of ten times the points", f"{ratio:.2g} times as long", "10", ratio < 12
    )
