"""Figures 2 and 3 of Waite, Orr, Fisher and Hallam.

Each pixel shows the nearer of model and noisy range data, so that dark and light mingle where the
two surfaces agree.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.files.figures import figure, region_outline
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.iekf import applications as iekf
from fusion_nodes.pose.core.iekf.filter import Gaussian
from fusion_nodes.pose.paper.study import (
    BOX,
    CAMERA,
    LARGE_CUBE,
    SD_POSITION,
    SMALL_CUBE,
    Block,
    RangeView,
    principal_sds,
)

_THREE_FACES_SHOWING = Transform(
    exp_rotation([2.1, 0, 0]) @ exp_rotation([0, 0, -2.25]), np.array([0.0, 0.0, 1.0])
)
_IMAGE_SIDE = 300
_DARK = np.array([[0.1, 0.15, 0.4], [0.05, 0.08, 0.25], [0.18, 0.27, 0.6]])
_LIGHT = np.array([[0.9, 0.82, 0.62], [0.78, 0.69, 0.5], [0.98, 0.92, 0.76]])


def draw_figure_2(path: Path) -> None:
    view = RangeView(_THREE_FACES_SHOWING, np.random.default_rng(8))
    title = "Figure 2. Model (dark) and range data (light); red is one sd around a predicted vertex"
    with figure(path, title, (13, 4.8)) as canvas:
        poses = view.face_by_face(BOX, (0, 1, 2))
        names = ("One plane", "Two planes", "Three planes")
        for axes, pose, name in zip(canvas.subplots(1, 3), poses, names, strict=True):
            _draw_scene(axes, [BOX], iekf.as_transform(pose), view.scene_from_model, 130)
            vertex, _ = view.vertex(pose)
            pixel = iekf.predict_pixel(vertex, CAMERA)
            one_sd = pixel.covariance / chi_square_quantile(0.95, 2)
            axes.plot(*region_outline(pixel.mean, one_sd), color="red", linewidth=2)
            sds = 1000 * principal_sds(vertex.covariance)
            axes.set_title(f"{name}: sd " + ", ".join(f"{sd:.1f}" for sd in sds) + " mm")


def draw_figure_3(path: Path) -> None:
    view = RangeView(_THREE_FACES_SHOWING, np.random.default_rng(8))
    cubes, truth = [LARGE_CUBE, SMALL_CUBE], view.scene_from_model
    title = "Figure 3. Two faces of each cube leave a slide free; together they fix the pose"
    with figure(path, title, (15, 3.9)) as canvas:
        model, data, *panels = canvas.subplots(1, 5)
        _draw_scene(model, cubes, truth, None, 112)
        _draw_scene(data, cubes, None, truth, 112)
        model.set_title("Model")
        data.set_title("Range data")
        names = ("Large cube", "Small cube", "Both")
        for axes, pose, name in zip(panels, view.from_cubes(), names, strict=True):
            _draw_scene(axes, cubes, iekf.as_transform(pose), truth, 112)
            axes.set_title(f"{name}: {1000 * _offset(pose, truth):.1f} mm off")


def _offset(pose: Gaussian, truth: Transform) -> float:
    return float(np.linalg.norm(pose.mean[3:] - truth.translation))


def _draw_scene(
    axes: Any, blocks: Sequence[Block], model: Transform | None, data: Transform | None, reach: int
) -> None:
    """Draw the blocks at the `model` pose and as `data`, within `reach` pixels of the centre."""
    offsets = np.linspace(-reach, reach, _IMAGE_SIDE) / CAMERA[0, 0]
    rays = np.stack([*np.meshgrid(offsets, offsets), np.ones((_IMAGE_SIDE,) * 2)], axis=-1)
    image, nearest = np.ones(rays.shape), np.full(rays.shape[:2], np.inf)
    for pose, shades, sd in ((model, _DARK, 0.0), (data, _LIGHT, SD_POSITION)):
        if pose is None:
            continue
        noise = np.random.default_rng(0).normal(0, sd, nearest.shape)
        for block in blocks:
            for face, shade in enumerate(shades):
                depths = _depths(rays, block, face, pose) + noise
                image[depths < nearest] = shade
                nearest = np.minimum(depths, nearest)
    (left, top), (right, bottom) = CAMERA[:2, 2] - reach, CAMERA[:2, 2] + reach
    axes.imshow(image, extent=(left, right, bottom, top))
    axes.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])


def _depths(rays: Array, block: Block, face: int, scene_from_model: Transform) -> Array:
    """Return the depth at which each ray (..., 3) meets a face; infinity where it misses."""
    block_from_scene = (scene_from_model @ block.parent_from_block).inverse()
    origin, directions = block_from_scene.translation, rays @ block_from_scene.rotation.T
    depths = (block.half_sizes[face] - origin[face]) / directions[..., face]
    inside = np.abs(origin + depths[..., None] * directions) <= block.half_sizes + 1e-9
    return np.where(inside.all(axis=-1), depths, np.inf)
