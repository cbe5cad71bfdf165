import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from fusion_nodes.errors import InputError
from fusion_nodes.geometry import rotations
from fusion_nodes.geometry.euler import matrix_from_roll_pitch_yaw
from fusion_nodes.geometry.transform import Transform

vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(np.array)
transforms = st.builds(lambda r, t: Transform(rotations.exp_rotation(r), t), vectors, vectors)


@given(vectors)
def test_exp_matches_scipy_and_log_inverts_it(r):
    matrix = rotations.exp_rotation(r)
    assert np.allclose(matrix, Rotation.from_rotvec(r).as_matrix(), atol=1e-12)
    assert np.allclose(rotations.log_rotation(matrix), r, atol=1e-9)


def test_stacks_match_single_items_also_at_zero_and_a_half_turn():
    r = np.vstack([np.zeros(3), np.pi * np.eye(3), np.random.default_rng(0).normal(size=(20, 3))])
    matrices = rotations.exp_rotation(r)
    assert np.allclose(matrices, [rotations.exp_rotation(one) for one in r])
    quaternions = rotations.quaternion_from_matrix(matrices)
    assert np.allclose(quaternions, [rotations.quaternion_from_matrix(one) for one in matrices])
    assert np.allclose(Rotation.from_quat(quaternions).as_matrix(), matrices)
    assert np.allclose(rotations.exp_rotation(rotations.log_rotation(matrices)), matrices)


@given(vectors, st.sampled_from([1.0, 1e-4, 0.0]))
def test_left_jacobian_matches_finite_differences(r, scale):
    r = r * scale
    moved = rotations.exp_rotation(r + 1e-7 * np.eye(3)) @ rotations.exp_rotation(r).T
    assert np.allclose(
        rotations.log_rotation(moved).T / 1e-7, rotations.left_jacobian(r), atol=1e-6
    )


def test_nearest_rotation_is_never_a_mirror():
    assert np.allclose(rotations.nearest_rotation(np.diag([3.0, 2.0, -1.0])), np.eye(3))


def test_perpendicular_basis_is_right_handed():
    directions = Rotation.random(20, random_state=1).as_matrix()[:, 0]
    basis = rotations.perpendicular_basis(directions)
    assert np.allclose(np.cross(basis[..., 0], basis[..., 1]), directions)


@given(vectors)
def test_roll_pitch_yaw_matches_transforms3d(angles):
    euler = pytest.importorskip("transforms3d.euler")
    assert np.allclose(matrix_from_roll_pitch_yaw(*angles), euler.euler2mat(*angles, "sxyz"))


@given(transforms, transforms, vectors)
def test_transforms_form_a_group(a, b, point):
    assert np.allclose((a @ b).apply(point), a.apply(b.apply(point)))
    assert np.allclose(a.inverse().apply(a.apply(point)), point)


def test_interpolation_takes_the_short_way_round():
    halfway = Transform.planar(0, 0, 3.0).interpolate(Transform.planar(2, 0, -3.0), 0.5)
    assert abs(halfway.yaw) == pytest.approx(np.pi)
    assert halfway.translation == pytest.approx([1, 0, 0])


@pytest.mark.parametrize(
    ("quaternion", "translation", "cause"),
    [
        ([0, 0, 0, 0], [0, 0, 0], "quaternion"),
        ([np.nan, 0, 0, 1], [0, 0, 0], "quaternion"),
        ([1e308, 1e308, 1e308, 1e308], [0, 0, 0], "quaternion"),
        ([0, 0, 0, 1], [np.inf, 0, 0], "translation"),
    ],
)
def test_what_is_no_pose_is_refused(quaternion, translation, cause):
    with pytest.raises(InputError, match=cause):
        Transform.from_quaternion(quaternion, translation)
