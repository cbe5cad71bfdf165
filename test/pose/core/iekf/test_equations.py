import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fusion_nodes.pose.core.iekf import equations

SIZES = {
    equations.matched_directions: (3, 12),
    equations.rotated_direction: (3, 6),
    equations.matched_points: (6, 6),
    equations.transformed_point: (3, 9),
    equations.parent_from_subcomponent: (6, 12),
    equations.subcomponent_from_parent: (6, 12),
    equations.point_on_line: (3, 7),
}


def central_differences(function, at, step=1e-6):
    shifts = step * np.eye(len(at))
    return np.array([function(at + d) - function(at - d) for d in shifts]).T / (2 * step)


@pytest.mark.parametrize("scale", [0.0, 1e-5, 0.3, 1.0])
@pytest.mark.parametrize("equation", SIZES, ids=lambda equation: equation.__name__)
def test_jacobians_match_finite_differences(equation, scale):
    random = np.random.default_rng(0)
    for _ in range(5):
        x, z = (scale * random.standard_normal(size) for size in SIZES[equation])
        _, by_state, by_observation = equation(x, z)
        by_x = central_differences(lambda varied, z=z: equation(varied, z)[0], x)
        by_z = central_differences(lambda varied, x=x: equation(x, varied)[0], z)
        np.testing.assert_allclose(by_state, by_x, atol=2e-8)
        np.testing.assert_allclose(by_observation, by_z, atol=2e-8)


def test_equations_vanish_on_poses_composed_by_scipy():
    r_cp, t_cp, r_ps, t_ps = np.random.default_rng(1).standard_normal((4, 3))
    turn = Rotation.from_rotvec(r_cp)
    parent, placed = np.r_[r_cp, t_cp], np.r_[r_ps, t_ps]
    turned = turn.apply(t_ps)
    sub = np.r_[(turn * Rotation.from_rotvec(r_ps)).as_rotvec(), turned + t_cp]
    for equation, x, z in [
        (equations.matched_directions, r_cp, np.r_[turned, t_ps]),
        (equations.rotated_direction, turned, np.r_[r_cp, t_ps]),
        (equations.matched_points, parent, np.r_[sub[3:], t_ps]),
        (equations.transformed_point, sub[3:], np.r_[parent, t_ps]),
        (equations.parent_from_subcomponent, parent, np.r_[sub, placed]),
        (equations.subcomponent_from_parent, sub, np.r_[parent, placed]),
    ]:
        np.testing.assert_allclose(equation(x, z)[0], 0, atol=1e-12)


def test_composition_is_the_papers_g_with_half_angles():
    a, b = np.array([0.3, -0.8, 0.5]), np.array([1.1, 0.2, -0.4])
    (u, cos_a), (v, cos_b) = (
        (math.sin(angle / 2) / angle * r, math.cos(angle / 2))
        for r, angle in ((a, np.linalg.norm(a)), (b, np.linalg.norm(b)))
    )
    c, w = cos_a * cos_b - u @ v, cos_b * u + cos_a * v + np.cross(u, v)
    expected = 2 * math.acos(c) / math.sqrt(1 - c * c) * w
    np.testing.assert_allclose(equations.compose_rotations(a, b)[0], expected)
