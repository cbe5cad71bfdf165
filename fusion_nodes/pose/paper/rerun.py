"""Waite, Orr, Fisher and Hallam, "Statistical Partial Constraints for 3D Model Matching", rerun."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusion_nodes.files.figures import print_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.core.iekf import large_variances
from fusion_nodes.pose.core.iekf.filter import Gaussian
from fusion_nodes.pose.paper import figures
from fusion_nodes.pose.paper.study import (
    APPLICATIONS,
    SD_DIRECTION,
    SD_POSITION,
    RangeView,
    principal_sds,
)
from fusion_nodes.progress import progress
from fusion_nodes.tracking.scoring import share_inside

DEFAULT_RUNS = 200


@dataclass(frozen=True, eq=False)
class Summary:
    """One application over many trials, in the unit of what it predicts."""

    sds: Array
    """The prediction's median principal standard deviations, the largest first."""
    rms_error: float
    coverage: float


def run(output: Path, runs: int | None = None) -> None:
    """Run section 2.2 and the six applications, and draw Figures 2 and 3."""
    count = runs or DEFAULT_RUNS
    print("The paper gives pictures but no figures. Here its applications run on simulated boxes,")
    print(f"seen with {1000 * SD_POSITION:g} mm and {SD_DIRECTION:g} rad of noise in random poses.")
    print_table(
        "Section 2.2: a point anywhere on a line, in three ways",
        ["", "principal sds, mm"],
        [[way, _listed(1000 * sds)] for way, sds in point_on_a_line().items()],
    )
    rows = []
    for name, summary in summarise(count).items():
        scale = 1 if name.endswith("px") else 1000
        error = f"{scale * summary.rms_error:.1f}"
        rows.append([name, _listed(scale * summary.sds), error, f"{summary.coverage:.0%}"])
    print_table(
        f"Section 3, over {count} runs: the predicted place of a vertex in mm, unless stated",
        ["", "principal sds", "RMS error", "in 95% region"],
        rows,
    )
    print("  A large sd is a free motion. The paper takes a patch's semi-axes as sds, which errs")
    print("  on the safe side; a free turn, which no variance can describe, errs on the other.\n")
    figures.draw_figure_2(output / "pose_figure_2.png")
    figures.draw_figure_3(output / "pose_figure_3.png")


def point_on_a_line() -> dict[str, Array]:
    """Return the principal sds, in metres, that each way of section 2.2 gives the same point."""
    direction, along, slide = np.array([2.0, 3.0, 6.0]) / 7, 0.3, 0.5
    parts = (
        Gaussian.isotropic(np.zeros(3), SD_POSITION),
        large_variances.unit_vector(direction, SD_DIRECTION),
        Gaussian.isotropic(np.array([along]), slide),
    )
    covariances = {
        "first-order propagation (eq. 3)": large_variances.on_line_by_propagation(
            *parts
        ).covariance,
        "the filter, from a vague start": large_variances.on_line_by_filter(*parts).covariance,
        "a rotated diagonal": large_variances.rotated_diagonal(direction, slide, SD_POSITION),
    }
    return {way: principal_sds(covariance) for way, covariance in covariances.items()}


def summarise(runs: int) -> dict[str, Summary]:
    """Run every application on `runs` seeded random poses."""
    random = np.random.default_rng(1993)
    summaries = {}
    for application in APPLICATIONS:
        trials = [application(RangeView.at_random(random)) for _ in progress(range(runs), "trials")]
        for name in trials[0]:
            errors = np.array([trial[name][0].mean - trial[name][1] for trial in trials])
            covariances = np.array([trial[name][0].covariance for trial in trials])
            summaries[name] = Summary(
                np.median(principal_sds(covariances), axis=0),
                float(np.sqrt((errors**2).sum(axis=1).mean())),
                share_inside(errors, covariances),
            )
    return summaries


def _listed(values: Array) -> str:
    return " ".join(f"{value:7.1f}" for value in values)
