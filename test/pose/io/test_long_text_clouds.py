import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.clouds.xyz import parse_xyz


def test_a_long_text_cloud_keeps_every_point_and_its_line_numbers():
    points = np.arange(90_000).reshape(-1, 3) + 0.5
    text = "x y z\n" + "".join(f"{x} {y} {z}\n" for x, y, z in points)
    assert np.array_equal(parse_xyz(text).points, points)
    with pytest.raises(InputError, match="line 30002: 'oops'"):
        parse_xyz(text + "1 oops 3\n")
