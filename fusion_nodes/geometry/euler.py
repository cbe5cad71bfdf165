"""Roll, pitch and yaw about fixed x, y and z axes, as ROS users write them (REP-103)."""

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import matrix_from_quaternion


def matrix_from_roll_pitch_yaw(roll: float, pitch: float, yaw: float) -> Array:
    """Return the rotation matrix (3, 3) for angles in radians."""
    try:
        from tf_transformations import quaternion_from_euler
    # transforms3d before 0.4.2, which it wraps, raises AttributeError on import under NumPy 2.
    except (ImportError, AttributeError):
        from scipy.spatial.transform import Rotation

        return np.asarray(Rotation.from_euler("xyz", [roll, pitch, yaw]).as_matrix())
    return matrix_from_quaternion(quaternion_from_euler(roll, pitch, yaw))
