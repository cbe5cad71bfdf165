"""Small scans of simulated parts, and how far a pose is off."""

import functools

import numpy as np

from fusion_nodes.geometry.rotations import log_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.core.patches import Pairings
from fusion_nodes.pose.matcher.depth_image import DepthImage, Projection
from fusion_nodes.pose.matcher.matcher import Matcher
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.simulation import scans

CAMERA = scans.DepthCamera(200, 160, noise=0.001, dropouts=0.3)
"""The middle of a 640 × 480 image."""
CLEAN = scans.DepthCamera(200, 160, noise=0.0003)
WIDE = scans.DepthCamera(400, 160, noise=0.0005)
PART = scans.machined_part()
BOX = scans.block(scans.MACHINED_SIZE)


@functools.cache
def template_of(mesh):
    return make_template(mesh)


@functools.cache
def matcher_of(mesh=PART):
    return Matcher({"part": template_of(mesh)})


def scan(mesh, seed=0, yaw=0.6, elevation=0.8, camera=CAMERA, beside=()):
    """Return an organised cloud of `mesh` on a table, and the true pose."""
    camera_from_table = scans.looking_at([0, 0, 0.01], 0.4, 0.0, elevation)
    world = scans.joined(scans.floor(1.0), scans.placed(mesh, (0, 0, 0), yaw), *beside)
    points = camera.scan(world, camera_from_table, np.random.default_rng(seed))
    return points, camera_from_table @ Transform.planar(0, 0, yaw)


def image_of(points, focal=CAMERA.focal_length, colour=None):
    height, width = points.shape[:2]
    projection = Projection((focal, focal), ((width - 1) / 2, (height - 1) / 2))
    return DepthImage.of(points, projection, colour)


def estimate(matcher, points, last=(), **options):
    """Return the estimate of the best instance in a cloud."""
    found = matcher.search(Cloud.of(points), last).instances
    return estimate_pose(found[0].pairings if found else Pairings.empty(), **options)


def surface_points(mesh, count, seed=0):
    """Return points strewn over all of a mesh."""
    rng, areas = np.random.default_rng(seed), np.linalg.norm(mesh.area_vectors, axis=1)
    chosen = rng.choice(len(areas), count, p=areas / areas.sum())
    return np.einsum("ni,nij->nj", rng.dirichlet([1, 1, 1], count), mesh.triangles[chosen])


def is_near(pose, truth, distance=0.002, degrees=1.0):
    angle = np.degrees(np.linalg.norm(log_rotation(pose.rotation @ truth.rotation.T)))
    return np.linalg.norm(pose.translation - truth.translation) < distance and angle < degrees
