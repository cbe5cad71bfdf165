"""The ellipse paper's Table I, and the default rule on the same experiment."""

from benchmarks import harness
from fusion_nodes.tracks.paper import study
from fusion_nodes.tracks.paper.rerun import DEFAULT_RULE_RUNS, TABLE_RUNS


def run() -> None:
    trials = study.Trials.draw(TABLE_RUNS, study.AUTHORS_VARIANCES, study.PRINTED_VARIANCES)
    for name, published in study.PUBLISHED.items():
        measured = study.published_measure(trials.errors(name))
        close = abs(measured - published) <= 0.02
        harness.figure(f"Table I, {name}", f"{measured:.4f}", f"{published} ± 0.02", close)
    error, nees = study.score_default(DEFAULT_RULE_RUNS)
    harness.figure("Default, printed noise: RMS GW", f"{error:.3f}", "at most 1.33", error <= 1.33)
    harness.figure("Default, printed noise: NEES", f"{nees:.2f}", "4.5 to 5.5", 4.5 <= nees <= 5.5)
