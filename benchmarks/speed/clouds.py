"""Clouds to pose against Open3D's FPFH, RANSAC and ICP.

Both sides start from two arrays of points, so cutting up the model counts in our time.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks._scans import RealPair, matcher_of, real_pairs
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud
from fusion_nodes.pose.simulation.scans import DepthCamera, machined_part
from fusion_nodes.pose.simulation.workcells import table_scan

_VOXELS = {"ycb": 0.005, "lidar": 0.3, "cabinet": 0.04, "desk": 0.04}
_WITH_STATUS = """
import sys
from fusion_nodes.apps.cli.main import main
assert not main(sys.argv[1:])
print(open("/proc/self/status").read())
"""


def run() -> None:
    _larger_clouds()
    _text_cloud()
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


def _text_cloud() -> None:
    """`pair-clouds` in a process of its own, on a scan of nearly the most points that it takes."""
    camera = DepthCamera(2560, 1920, 2300.0, noise=0.001)
    points = table_scan(machined_part(), np.random.default_rng(0), camera, (60.0, 60.0))[0]
    with tempfile.TemporaryDirectory() as name:
        model, scene = Path(name, "part.obj"), Path(name, "scan.xyz")
        corners = machined_part().triangles.reshape(-1, 3)
        with model.open("w") as file:
            np.savetxt(file, corners, "v %g %g %g")
            np.savetxt(file, np.arange(len(corners)).reshape(-1, 3) + 1, "f %d %d %d")
        np.savetxt(scene, points.reshape(-1, 3), "%.6f")
        words = ["pair-clouds", str(model), str(scene), "-o", str(Path(name, "pairings.csv"))]
        status = subprocess.check_output([sys.executable, "-c", _WITH_STATUS, *words], text=True)
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
    harness.figure("Memory for a text cloud of 4.9 M points", f"{peak:.0f} MB", "1000", peak < 1000)


def _larger_clouds() -> None:
    """A wider view of the same table, so that the samples grow with the points."""
    matcher, durations = matcher_of(machined_part()), []
    for camera in (DepthCamera(202, 152), DepthCamera(640, 480)):
        points, _ = table_scan(machined_part(), np.random.default_rng(0), camera, (45.0, 45.0))
        durations.append(min(harness.timed(matcher.search, [Cloud.of(points)] * 3)[0]))
    ratio = durations[1] / durations[0]
    harness.figure(
        "A search of ten times the points", f"{ratio:.2g} times as long", "10", ratio < 12
    )
