"""Random depth scans with known truth: a part on a table, other things, a pallet, a bin."""

import itertools
import math

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.surfaces.shapes import Mesh
from fusion_nodes.pose.simulation import scans
from fusion_nodes.pose.simulation.scans import DepthCamera

TABLE_CAMERA = DepthCamera(noise=0.001, dropouts=0.3)
PALLET_CAMERA = DepthCamera(noise=0.005, dropouts=0.1)

BIN_CAMERA = DepthCamera(480, 360, 520.0, noise=0.0005, blur=1.5, steepest=math.radians(80))

_TABLE_DISTANCE = 0.4
_CLUTTER_PLACES = ((0.0, -0.16), (0.0, 0.16), (-0.17, 0.0))


def table_scan(
    part: Mesh | None,
    rng: np.random.Generator,
    camera: DepthCamera = TABLE_CAMERA,
    elevations: tuple[float, float] = (25.0, 90.0),
    clutter: int = 0,
) -> tuple[Array, Transform]:
    """Return an organised cloud of a table 0.4 m away, and the true `camera_from_part`.

    The camera looks down from between the two `elevations`, in degrees. Up to three blocks and
    cylinders, from half to twice the machined part's size, stand round the part.
    """
    x, y, yaw = *rng.uniform(-0.03, 0.03, 2), rng.uniform(0, math.tau)
    camera_from_table = scans.looking_at(
        [0, 0, 0], _TABLE_DISTANCE, 0.0, math.radians(rng.uniform(*elevations))
    )
    world = [scans.floor(1.2)] + ([scans.placed(part, (x, y, 0), yaw)] if part else [])
    for place in _CLUTTER_PLACES[:clutter]:
        size = (np.array(scans.MACHINED_SIZE) * 2 ** rng.uniform(-1, 1, 3)).tolist()
        solid = scans.block(size) if rng.random() < 0.7 else scans.disc(size[1] / 2, size[0])
        world.append(scans.placed(solid, (*place, 0), rng.uniform(0, math.tau)))
    points = camera.scan(scans.joined(*world), camera_from_table, rng)
    return points, camera_from_table @ Transform.planar(x, y, yaw)


def pallet_scan(
    rng: np.random.Generator, camera: DepthCamera = PALLET_CAMERA, present: bool = True
) -> tuple[Array, Transform]:
    """Return a cloud of a pallet on a floor before a wall, 2.5 m away, and `camera_from_pallet`."""
    x, y, yaw = *rng.uniform(-0.2, 0.2, 2), rng.uniform(0, math.tau)
    camera_from_floor = scans.looking_at(
        [0, 0, 0.1], 2.5, rng.uniform(-0.4, 0.4), rng.uniform(0.15, 0.6)
    )
    world = [scans.floor(8.0), scans.placed(scans.block((0.1, 8.0, 3.0)), (-1.0, 0, 0))]
    world += [scans.placed(scans.pallet(), (x, y, 0), yaw)] * present
    points = camera.scan(scans.joined(*world), camera_from_floor, rng)
    return points, camera_from_floor @ Transform.planar(x, y, yaw)


def bin_parts() -> dict[str, Mesh]:
    """Return a drilled block, a bracket, a ring, which is symmetric, and a free-form pebble."""
    ring = scans.disc(0.028, 0.014, [(0, 0, 0.014)])
    return {
        "block": scans.machined_part(),
        "bracket": scans.bracket(),
        "ring": ring,
        "pebble": scans.pebble(),
    }


def bin_scan(
    rng: np.random.Generator, camera: DepthCamera = BIN_CAMERA
) -> tuple[Array, list[tuple[str, Transform]]]:
    """Return a cloud of six parts in a bin, 0.5 m away, and each one's name and true pose."""
    camera_from_bin = scans.looking_at([0, 0, 0], 0.5, 0.0, math.radians(72))
    world, truths, parts = [scans.floor(1.5)], [], bin_parts()
    for side in (-1, 1):
        world.append(scans.placed(scans.block((0.008, 0.38, 0.06)), (0.13 * side, 0, 0)))
        world.append(scans.placed(scans.block((0.268, 0.008, 0.06)), (0, 0.19 * side, 0)))
    places = itertools.product((-0.06, 0.05), (-0.115, 0.0, 0.115))
    for name, place in zip(
        ("block", "ring", "bracket", "pebble", "bracket", "block"), places, strict=True
    ):
        x, y, yaw = *(place + rng.uniform(-0.008, 0.008, 2)), rng.uniform(0, math.tau)
        world.append(scans.placed(parts[name], (x, y, 0), yaw))
        truths.append((name, camera_from_bin @ Transform.planar(x, y, yaw)))
    return camera.scan(scans.joined(*world), camera_from_bin, rng), truths
