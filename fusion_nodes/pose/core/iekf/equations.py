"""The measurement equations of Appendices A to F, each with both of its Jacobians.

A rotation r is a rotation vector in radians, Φ its matrix, and a pose is (r, t): rotation first.
The derivatives use the left Jacobian J(r), by ∂(Φu)/∂r = -[Φu] J(r): these are the printed
expressions, without their division by zero at r = 0.
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, left_jacobian, log_rotation, skew
from fusion_nodes.pose.core.iekf.filter import block_diagonal

Linearised = tuple[Array, Array, Array]

_IDENTITY = np.eye(3)
_ZERO = np.zeros((3, 3))


def rotate(r: Array, u: Array) -> Linearised:
    """Return Φu, and its derivatives by r and by u."""
    rotation = exp_rotation(r)
    turned = rotation @ u
    return turned, -skew(turned) @ left_jacobian(r), rotation


def compose_rotations(a: Array, b: Array) -> Linearised:
    """Return g(a, b) of Appendix E, the rotation vector of Φa Φb, and ∂g/∂a and ∂g/∂b."""
    first = exp_rotation(a)
    composed = log_rotation(first @ exp_rotation(b))
    inverse = np.linalg.inv(left_jacobian(composed))
    return composed, inverse @ left_jacobian(a), inverse @ first @ left_jacobian(b)


def matched_directions(x: Array, z: Array) -> Linearised:
    """Appendix A: v - Φu, for the state r and the observation (v, u), scene then model.

    Several pairs may be concatenated in `z`, as section 4 asks for the first two.
    """
    pairs = z.reshape(-1, 2, 3)
    rotation = exp_rotation(x)
    turned = pairs[:, 1] @ rotation.T
    by_state = (skew(turned) @ left_jacobian(x)).reshape(-1, 3)
    by_pair = np.hstack([_IDENTITY, -rotation])
    return (pairs[:, 0] - turned).ravel(), by_state, block_diagonal(*[by_pair] * len(pairs))


def rotated_direction(x: Array, z: Array) -> Linearised:
    """Appendix B: v - Φu, for the state v and the observation (r, u)."""
    turned, by_r, by_u = rotate(z[:3], z[3:])
    return x - turned, _IDENTITY, np.hstack([-by_r, -by_u])


def matched_points(x: Array, z: Array) -> Linearised:
    """Appendix C: q - Φp - t, for the state (r, t) and the observation (q, p), scene then model."""
    turned, by_r, by_p = rotate(x[:3], z[3:])
    return z[:3] - turned - x[3:], np.hstack([-by_r, -_IDENTITY]), np.hstack([_IDENTITY, -by_p])


def transformed_point(x: Array, z: Array) -> Linearised:
    """Appendix D: q - Φp - t, for the state q and the observation (r, t, p)."""
    turned, by_r, by_p = rotate(z[:3], z[6:])
    return x - turned - z[3:6], _IDENTITY, np.hstack([-by_r, -_IDENTITY, -by_p])


def parent_from_subcomponent(x: Array, z: Array) -> Linearised:
    """Appendix E: the state is camera_from_parent; z is camera_from_sub, then parent_from_sub."""
    r_cs, t_cs, r_ps, t_ps = z.reshape(4, 3)
    g, g_by_cs, g_by_sp = compose_rotations(r_cs, -r_ps)
    turn, by_state, by_g = _rotation_difference(x[:3], g)
    in_sub, in_sub_by_sp, sub_from_parent = rotate(-r_ps, t_ps)
    offset, offset_by_cs, camera_from_sub = rotate(r_cs, in_sub)
    by_observation = np.block([
        [by_g @ g_by_cs, _ZERO, -by_g @ g_by_sp, _ZERO],
        [offset_by_cs, -_IDENTITY, *(camera_from_sub @ [-in_sub_by_sp, sub_from_parent])],
    ])  # fmt: skip
    residual = np.concatenate([turn, x[3:] - t_cs + offset])
    return residual, block_diagonal(by_state, _IDENTITY), by_observation


def subcomponent_from_parent(x: Array, z: Array) -> Linearised:
    """Appendix F: the state is camera_from_sub; z is camera_from_parent, then parent_from_sub."""
    r_cp, t_cp, r_ps, t_ps = z.reshape(4, 3)
    g, g_by_cp, g_by_ps = compose_rotations(r_cp, r_ps)
    turn, by_state, by_g = _rotation_difference(x[:3], g)
    offset, offset_by_cp, camera_from_parent = rotate(r_cp, t_ps)
    by_observation = np.block([
        [by_g @ g_by_cp, _ZERO, by_g @ g_by_ps, _ZERO],
        [-offset_by_cp, -_IDENTITY, _ZERO, -camera_from_parent],
    ])  # fmt: skip
    residual = np.concatenate([turn, x[3:] - t_cp - offset])
    return residual, block_diagonal(by_state, _IDENTITY), by_observation


def point_on_line(x: Array, z: Array) -> Linearised:
    """Equation 1: x - e - λd, for the state x and the observation (e, d, λ)."""
    end, direction, distance = z[:3], z[3:6], z[6]
    by_observation = -np.column_stack([_IDENTITY, distance * _IDENTITY, direction])
    return x - end - distance * direction, _IDENTITY, by_observation


def _rotation_difference(a: Array, b: Array) -> Linearised:
    """Return log(Φa Φbᵀ) and its derivatives; the printed a - b averages ±179° to 0°."""
    difference, by_a, by_inverse = compose_rotations(a, -b)
    return difference, by_a, -by_inverse
