"""Thormann and Baum, "Optimal Fusion of Elliptic Extended Target Estimates", rerun."""

from pathlib import Path

import numpy as np

from fusion_nodes.files.figures import print_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.progress import progress
from fusion_nodes.tracks.paper import figures
from fusion_nodes.tracks.paper.study import (
    AUTHORS_VARIANCES,
    DEFAULT,
    PRINTED_VARIANCES,
    PUBLISHED,
    RULES,
    TRUTH,
    Trials,
    measure_approximation,
    published_measure,
    rms,
    score_default,
)

TABLE_RUNS = 5_000
DEFAULT_RULE_RUNS = 20_000
_APPROXIMATION_RUNS = 5_000
_EXAMPLE_RUNS = 101


def run(output: Path, runs: int | None = None) -> None:
    """Print Table I beside the published figures, and what goes beyond it; draw Figures 2 to 4."""
    count = runs or TABLE_RUNS
    authors, printed = table_errors(count)
    print_table(
        f"Table I over {count} runs. d is the GW distance in metres; the paper gives √(mean d).",
        ["", "", "authors' conditions", "", "as printed", "as printed"],
        [
            ["", "published", "√(mean d)", "difference", "√(mean d)", "RMS d"],
            *(_table_row(name, authors[name], printed[name]) for name in RULES),
        ],
    )
    print("  The authors' script draws yaw and the axes with their printed variances as standard")
    print("  deviations, and its MMGW-Lin has a faulty Jacobian.")

    error, nees = score_default(runs or DEFAULT_RULE_RUNS)
    print(f"\nThe default ({DEFAULT}), noise as printed, over {runs or DEFAULT_RULE_RUNS} runs")
    print(f"  RMS d {error:.3f} m; NEES {nees:.2f}, ideally 5")
    _print_approximation(min(count, _APPROXIMATION_RUNS))

    print()
    figures.draw_figure_2(output / "tracks_figure_2.png")
    example = Trials.draw(_EXAMPLE_RUNS, AUTHORS_VARIANCES, PRINTED_VARIANCES)
    figures.draw_figure_3(output / "tracks_figure_3.png", example)
    figures.draw_figure_4(output / "tracks_figure_4.png", authors, printed)


def table_errors(runs: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each rule's errors under the authors' conditions, and with the noise as printed."""
    authors = Trials.draw(runs, AUTHORS_VARIANCES, PRINTED_VARIANCES)
    printed = Trials.draw(runs, PRINTED_VARIANCES)
    return (
        {name: authors.errors(name) for name in progress(RULES, "authors' trials")},
        {name: printed.errors(name) for name in progress(RULES, "printed trials")},
    )


def _table_row(name: str, authors: Array, printed: Array) -> list[str]:
    measured = published_measure(authors)
    published = f"{PUBLISHED[name]:.4f}" if name in PUBLISHED else ""
    difference = f"{measured - PUBLISHED[name]:+.4f}" if published else ""
    label = f"{name} (our default)" if name == DEFAULT else name
    as_printed = (f"{value:.4f}" for value in (published_measure(printed), rms(printed)))
    return [label, published, f"{measured:.4f}", difference, *as_printed]


def _print_approximation(runs: int) -> None:
    thin = np.array([*TRUTH[:3], 8.0, 1.0])
    cases = {
        "authors' conditions": Trials.draw(runs, AUTHORS_VARIANCES),
        "as printed": Trials.draw(runs, PRINTED_VARIANCES),
        "as printed, 8 m by 1 m": Trials.draw(runs, PRINTED_VARIANCES, truth=thin),
    }
    rows = []
    for name, trials in cases.items():
        cost = measure_approximation(trials)
        lengths = (f"{value:.4f}" for value in (cost.approximate_rms, cost.exact_rms, cost.apart))
        rows.append([name, *lengths, f"{cost.excess:.2%}"])
    print_table(
        f"The approximation (eq. 10) against the least mean d² (eq. 5), over {runs} runs",
        ["", "RMS d, eq. 10", "RMS d, eq. 5", "RMS d between them", "excess mean d²"],
        rows,
    )
    print("  The excess is taken over the fused density; RMS d is from the one true ellipse.")
