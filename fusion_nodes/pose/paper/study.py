"""The six applications of Waite, Orr, Fisher and Hallam, on simulated range data of boxes.

Each trial returns a prediction and the truth that it should contain.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, matrix_from_quaternion
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.iekf import applications as iekf
from fusion_nodes.pose.core.iekf import large_variances
from fusion_nodes.pose.core.iekf.applications import Pair
from fusion_nodes.pose.core.iekf.filter import Gaussian

SD_POSITION = 0.001
SD_DIRECTION = 0.01
CAMERA = np.array([[800.0, 0, 320, 0], [0, 800, 240, 0], [0, 0, 1, 0]])
"""The scene is in this camera's optical frame."""

_AXES = np.eye(3)
_TABLE_SIZE = 0.5


@dataclass(frozen=True, eq=False)
class Block:
    """A box about its own origin, which lies at `place` in its parent. Face k faces along +k."""

    half_sizes: Array
    place: Array

    @property
    def parent_from_block(self) -> Transform:
        return Transform(np.eye(3), self.place)

    @functools.cached_property
    def faces(self) -> list[Gaussian]:
        """Each face's central point, with the variance of section 3.1."""
        square = np.array([[1, 1, 1], [1, -1, 1], [1, -1, -1], [1, 1, -1]])
        outlines = (np.roll(square, k, axis=1) * self.half_sizes for k in range(3))
        return list(map(large_variances.planar_patch, outlines, _AXES))

    def on_face(self, face: int, fractions: Array) -> Array:
        """Return points (..., 3) of a face, at `fractions` (..., 3) of the half sizes."""
        return np.where(_AXES[face] > 0, 1.0, fractions) * self.half_sizes


BOX = Block(np.array([0.1, 0.07, 0.05]), np.zeros(3))
LARGE_CUBE = Block(np.full(3, 0.06), np.array([0.0, 0.0, -0.03]))
SMALL_CUBE = Block(np.full(3, 0.03), np.array([0.01, 0.01, 0.06]))
VERTEX = BOX.half_sizes


@dataclass(frozen=True, eq=False)
class RangeView:
    """A range sensor's view of a model at the true pose `scene_from_model`."""

    scene_from_model: Transform
    random: np.random.Generator

    @classmethod
    def at_random(cls, random: np.random.Generator) -> "RangeView":
        rotation = matrix_from_quaternion(random.standard_normal(4))
        return cls(Transform(rotation, random.normal([0, 0, 1.0], 0.05)), random)

    def direction(self, model: Array) -> Pair:
        turn = exp_rotation(self.random.normal(0, SD_DIRECTION, 3))
        seen = turn @ self.scene_from_model.rotation @ model
        return large_variances.unit_vector(seen, SD_DIRECTION), Gaussian.exact(model)

    def point(self, model: Array) -> Gaussian:
        seen = self.random.normal(self.scene_from_model.apply(model), SD_POSITION)
        return Gaussian.isotropic(seen, SD_POSITION)

    def face(self, block: Block, face: int) -> Pair:
        """Pair a face's centre with that of its visible part, which may lie anywhere on it."""
        return self.point(block.on_face(face, self.random.uniform(-1, 1, 3))), block.faces[face]

    def on_table(self, model: Array) -> Pair:
        """Know that a point of the box's base lies somewhere on the table under it."""
        slide = np.append(self.random.normal(0, _TABLE_SIZE, 2), 0.0)
        up = self.scene_from_model.rotation[:, 2]
        table = self.point(model + slide).mean
        scene = large_variances.somewhere_on_plane(table, up, _TABLE_SIZE, SD_POSITION)
        return scene, Gaussian.exact(model)

    def rotation_only(self, faces: Sequence[int] = (0, 1, 2)) -> Gaussian:
        """Return a pose whose rotation is estimated from these faces' normals."""
        directions = [self.direction(_AXES[face]) for face in faces]
        return iekf.with_unknown_translation(iekf.estimate_rotation(directions))

    def face_by_face(self, block: Block, faces: Sequence[int]) -> list[Gaussian]:
        """Section 3.4: return the pose after each face's point has been added."""
        poses = [self.rotation_only(faces)]
        for face in faces:
            poses.append(iekf.add_point(poses[-1], self.face(block, face)))
        return poses[1:]

    def from_cubes(self) -> list[Gaussian]:
        """Section 3.5: return the parent's pose from two faces of each cube, and from both."""
        large, small = (
            (
                RangeView(self.scene_from_model @ cube.parent_from_block, self.random).face_by_face(
                    cube, faces
                )[-1],
                Gaussian.exact(iekf.as_vector(cube.parent_from_block)),
            )
            for cube, faces in ((LARGE_CUBE, (0, 2)), (SMALL_CUBE, (1, 2)))
        )
        first = iekf.add_subcomponent(None, *large)
        return [first, iekf.add_subcomponent(None, *small), iekf.add_subcomponent(first, *small)]

    def vertex(self, pose: Gaussian) -> tuple[Gaussian, Array]:
        """Return where `pose` predicts a vertex of the model, and where it is."""
        return iekf.predict_point(pose, Gaussian.exact(VERTEX)), self.scene_from_model.apply(VERTEX)


def principal_sds(covariances: Array) -> Array:
    """Return the standard deviations (..., k) along the principal axes, the largest first."""
    return np.sqrt(np.abs(np.linalg.eigvalsh(covariances)))[..., ::-1]


Outcomes = dict[str, tuple[Gaussian, Array]]

_CORNERS = BOX.half_sizes * np.array([[-1, -1, -1], [1, -1, -1]])


def planar_patch(view: RangeView) -> Outcomes:
    pose = iekf.add_point(view.rotation_only(), view.face(BOX, 2))
    return {"3.1 a planar patch": view.vertex(pose)}


def cylindrical_patch(view: RangeView) -> Outcomes:
    half_length, axis = BOX.half_sizes[0], _AXES[0]
    seen = view.point(view.random.uniform(-half_length, half_length) * axis)
    model = large_variances.cylindrical_patch(np.zeros(3), axis, half_length)
    return {
        "3.2 a cylindrical patch": view.vertex(iekf.add_point(view.rotation_only(), (seen, model)))
    }


def prior_knowledge(view: RangeView) -> Outcomes:
    """The four cases. Those with no rotation yet are the ones that the paper says must fail."""
    corner, other_corner = (view.on_table(point) for point in _CORNERS)
    on_corner = iekf.add_point(view.rotation_only(), corner)
    upright = view.rotation_only(faces=[2])
    unturned = view.rotation_only(faces=[])
    direction = iekf.predict_direction(upright, Gaussian.isotropic(_AXES[0], SD_DIRECTION))
    return {
        "3.3 a corner on the table": view.vertex(on_corner),
        "3.3 an edge on the table": view.vertex(iekf.add_point(on_corner, other_corner)),
        "3.3 an edge on the table, no rotation yet": view.vertex(
            iekf.add_point(iekf.add_point(unturned, corner), other_corner)
        ),
        "3.3 one known direction: another's, mrad": (
            direction,
            view.scene_from_model.rotation[:, 0],
        ),
        "3.3 a face on the table, no rotation yet": _seen_beside_corner(view, upright, corner),
    }


def _seen_beside_corner(view: RangeView, upright: Gaussian, corner: Pair) -> tuple[Gaussian, Array]:
    """Add a sighting of one corner, so that the free turn alone moves the vertex: on a circle."""
    seen = view.point(_CORNERS[1]), Gaussian.exact(_CORNERS[1])
    return view.vertex(iekf.add_point(iekf.add_point(upright, corner), seen))


def partial_estimates(view: RangeView) -> Outcomes:
    names = ("3.4 one plane", "3.4 two planes", "3.4 three planes")
    return dict(zip(names, map(view.vertex, view.face_by_face(BOX, (0, 1, 2))), strict=True))


def subcomponents(view: RangeView) -> Outcomes:
    names = ("3.5 the large cube", "3.5 the small cube", "3.5 both cubes")
    return dict(zip(names, map(view.vertex, view.from_cubes()), strict=True))


def missing_features(view: RangeView) -> Outcomes:
    """Predict each kind of feature from two faces, which leave a slide free."""
    pose, truth = view.face_by_face(BOX, (0, 1))[-1], view.scene_from_model
    vertex, true_vertex = view.vertex(pose)
    true_pixel = iekf.predict_pixel(Gaussian.exact(true_vertex), CAMERA).mean
    normal = iekf.predict_direction(pose, large_variances.unit_vector(_AXES[2], 0.0))
    across = np.linalg.eigh(normal.covariance)[1][:, 1:].T
    placed = Gaussian.exact(iekf.as_vector(SMALL_CUBE.parent_from_block))
    cube = iekf.predict_subcomponent(pose, placed)
    return {
        "3.6 a vertex in the image, px": (iekf.predict_pixel(vertex, CAMERA), true_pixel),
        "3.6 the third normal, mrad": (
            Gaussian(across @ normal.mean, across @ normal.covariance @ across.T),
            across @ truth.rotation[:, 2],
        ),
        "3.6 a subcomponent's origin": (
            Gaussian(cube.mean[3:], cube.covariance[3:, 3:]),
            truth.apply(SMALL_CUBE.place),
        ),
    }


APPLICATIONS: tuple[Callable[[RangeView], Outcomes], ...] = (
    planar_patch,
    cylindrical_patch,
    prior_knowledge,
    partial_estimates,
    subcomponents,
    missing_features,
)
