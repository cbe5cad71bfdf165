"""A solid cannot pass through a surface, but it may stand in a hole or behind a wall."""

import numpy as np
import pytest

from fusion_nodes.pose.matcher.matcher import Matcher
from fusion_nodes.pose.matcher.parameters import MatcherParameters
from fusion_nodes.pose.matcher.piercing import pierces
from fusion_nodes.pose.matcher.search import polished
from fusion_nodes.pose.simulation import scans
from test.pose.matcher.scenes import CLEAN, PART, image_of, is_near, matcher_of, scan, template_of

LENGTH, WIDTH, HEIGHT = scans.MACHINED_SIZE


def frame(gap, height, thickness):
    """Return four walls round the part, at that gap from it."""
    x, y = (np.array([LENGTH, WIDTH]) + thickness) / 2 + gap
    ends = scans.block((thickness, 2 * y - thickness, height))
    sides = scans.block((2 * x + thickness, thickness, height))
    walls = [scans.placed(ends, (sign * x, 0, 0)) for sign in (-1, 1)]
    return walls + [scans.placed(sides, (0, sign * y, 0)) for sign in (-1, 1)]


def view(beside):
    points, truth = scan(PART, yaw=0, camera=CLEAN, beside=beside)
    return image_of(points), truth


@pytest.mark.parametrize(
    ("beside", "expected"),
    [
        ([], False),
        (frame(0.01, 0.02, 0.004), False),
        (frame(0.004, 0.015, 0.1), False),
        ([scans.placed(scans.block((0.004, 0.3, 0.04)), (0.045, 0, 0))], False),
        (frame(0, 0.015, 0.1), True),
    ],
    ids=["table", "bin", "loose fixture", "wall", "no gap"],
)
def test_only_a_surface_that_is_unbroken_all_round_is_pierced(beside, expected):
    (image, truth), target = view(beside), matcher_of().targets["part"]
    candidate = polished(target, image, truth @ target.model_from_template, None)
    assert pierces(candidate, image) == expected


def test_a_part_that_shows_its_marks_may_stand_in_a_tight_fixture():
    image, truth = view(frame(0, 0.01, 0.1))
    # The fixture lies just before some of the part, which clashes.
    matcher = Matcher({"part": template_of(PART)}, MatcherParameters(max_clashes=0.15))
    assert is_near(matcher.search(image).instances[0].pose, truth)


def test_a_peg_is_found_in_a_tight_hole():
    peg, fixture = scans.disc(0.015, 0.06), scans.disc(0.15, 0.02, [(0, 0, 0.0152)])
    points, truth = scan(peg, elevation=1.1, camera=CLEAN, beside=[fixture])
    pose = matcher_of(peg).search(image_of(points)).instances[0].pose
    middle = np.array([0, 0, 0.03])
    assert pose.apply(middle) == pytest.approx(truth.apply(middle), abs=0.001)


def test_a_low_block_is_not_the_part_sunk_into_the_table():
    points = scan(scans.block((LENGTH, HEIGHT, 0.03)), elevation=1.4, camera=CLEAN)[0]
    findings = matcher_of().search(image_of(points))
    assert not findings.instances
    assert "passes through a surface" in findings.reasons["part"]
