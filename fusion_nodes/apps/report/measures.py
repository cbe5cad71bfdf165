"""Each score's plain name, unit and meaning, as `evaluate`, the demo and the page give them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

_FACTORS = {"cm": 100.0, "mm": 1000.0, "°": 180 / math.pi, "%": 100.0, "ms": 1000.0}


class Measure(NamedTuple):
    name: str
    unit: str
    meaning: str

    def text(self, value: float | None, digits: int = 3) -> str:
        """Return a value that is in SI units, or a share, in this measure's unit."""
        if value is None or value != value:
            return "n/a"
        if self.unit == "%":
            return f"{value:.1%}"
        number = str(value) if isinstance(value, int) else rounded(self.scaled(value), digits)
        unit = self.unit.removesuffix("s") if value == 1 and isinstance(value, int) else self.unit
        return number + " " * (unit not in "°×") + unit

    def scaled(self, value: Any) -> Any:
        return value * _FACTORS.get(self.unit, 1.0)


def rounded(value: float, digits: int = 3) -> str:
    """Return so many significant digits, with an exponent only for what is huge or tiny."""
    if value and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def _measures(*rows: str) -> dict[str, Measure]:
    cells = (row.split(" | ") for row in rows)
    return {key: Measure(name, unit, meaning) for key, name, unit, meaning in cells}


_COVERAGE = (
    "coverage | Truth inside the 95% region | % | Near 95% if the stated uncertainty is honest."
)
_IDENTITY = (
    "id_switches | Changes of id | times | How often a true object got another id.",
    "idf1 | Rows with the right id (IDF1) | % | When ids are paired once for the whole run.",
    "hota | Tracking accuracy (HOTA) | % | The geometric mean of the next two; 100% is perfect.",
    "hota_detection | Detection accuracy | % | Found rows, among found, missed and false ones.",
    "hota_association | Association accuracy | % | How much of an object's life one id covers.",
)
MEASURES = {
    "tracks": _measures(
        "gospa | Overall error (GOSPA) | m | Per frame, with a price on missed and false tracks.",
        "rms_position | Position error, RMS | m | Of the centres of matched tracks.",
        "missed | Missed | rows | True objects with no track within the cutoff, over all frames.",
        "false | False | rows | Tracks with no true object within the cutoff, over all frames.",
        _COVERAGE,
        "rms_gw | Error of place and shape, RMS | m | Gaussian Wasserstein distance of matches.",
        "matched | Matched | rows | Tracks with a true object within the cutoff, by default 2 m.",
        "frames | Scored | frames | The times of the truth; others are not scored.",
        *_IDENTITY,
        "nees | Squared error (NEES) | × | In stated variances; ideally 5, or 2 for points.",
    ),
    "positions": _measures(
        "median | Position error, median | cm | Of true positions with an estimate, however far.",
        "found | Found | % | True positions with an estimate within the cutoff, by default 30 cm.",
        "false_rows | False | rows | Estimates that found nobody, while the truth has everybody.",
        _COVERAGE,
        "rmse | Position error, RMS | cm | Of the same; a few large errors weigh heavily.",
        "p95 | Position error, 95th percentile | cm | One error in twenty is larger.",
        "rmse_found | Error of those found, RMS | cm | Leaves out errors beyond the cutoff.",
        "truth_rows | Scored | rows | One for each person and time in the truth.",
        "answered | Answered | % | True positions with an estimate of their own, however far.",
        "judged_rows | Judged | rows | Estimates at times when the truth has everybody.",
        "false_share | False, as a share | % | Of the judged estimates.",
        "surplus_rows | Surplus | rows | Judged estimates beyond the number of people.",
        *_IDENTITY,
        "coverage_found | The same region, of those found | % | Ideally 95%.",
        "region_size | Size of the 95% region | cm | The median of its longest semi-axis.",
        "nees | Squared error (NEES) | × | In stated variances; ideally 3.",
    ),
    "poses": _measures(
        "displacement_per_direction | Position error per direction | mm | "
        "RMS over the directions that each pose fixes, so that a partial pose is no better off.",
        "fully_fixed | Fully fixed | % | True poses answered with no free motion and no rival.",
        "tilt_per_direction | Angle error per axis | ° | RMS over the axes that each pose fixes.",
        _COVERAGE,
        "poses | Scored | poses | The rows of the truth.",
        "answered | Answered | poses | True poses that have an estimate.",
        "passed | Right | poses | Within 5° and the cutoff, by default 5 cm.",
        "unmatched | Without truth | poses | Estimates that could not be scored.",
        "with_rivals | Ambiguous | poses | Another pose fits the data as well.",
        "free_counts_right | Free motions counted right | poses | As many as the truth states.",
        "median_displacement | Position error, median | mm | Over all fixed directions together.",
        "rms_displacement | Position error, RMS | mm | Over all fixed directions together.",
        "median_tilt | Angle error, median | ° | Over all fixed axes together.",
        "rms_tilt | Angle error, RMS | ° | Over all fixed axes together.",
        "nees | Squared error (NEES) | × | In stated variances; ideally the next number.",
        "fixed_directions | Fixed on average | directions | Of six.",
        "inside_bound | Inside the patches' 95% bound | poses | By the right pairings' own noise.",
    ),
    "instances": _measures(
        "recall | Found, as a share | % | Of the true instances.",
        "wrong | Wrong | parts | Estimates that fit no true instance.",
        "median_add | Surface error (ADD), median | mm | Of those found, up to symmetry.",
        "median_displacement | Position error, median | mm | Of those found.",
        _COVERAGE,
        "instances | Scored | parts | The instances in the truth.",
        "found | Found | parts | True instances with a right pose.",
        "wrong_and_fixed | Wrong, yet called fixed | parts | With no rival and no free motion.",
        "median_chi_square | Squared error, median | × | In stated variances; ideally 5.3.",
    ),
}
"""By kind of table. The first few lead a comparison, and the first two decide it."""
_LEADING = {"tracks": 5, "positions": 4, "poses": 4, "instances": 5}
MORE_IS_BETTER = ("found", "fully_fixed")

AGREEMENT = {
    "tracks": _measures(
        "rms_position | Distance from the fused position | m | RMS, over the reports that match.",
        "matched | Matching | rows | Its reports within the cutoff of a fused track.",
        "false | Left out | rows | Its reports that match no fused track.",
    ),
    "positions": _measures(
        "median | Distance from the fused position | cm | The median, over what it finds alone.",
        "found | Also found alone | % | Fused positions that it finds too, within the cutoff.",
    ),
    "poses": _measures(
        "displacement_per_direction | Distance from the fused pose | mm | RMS per fixed direction.",
        "tilt_per_direction | Angle from the fused pose | ° | RMS per fixed axis.",
        "fully_fixed | Fully fixed alone | % | Of the fused poses.",
    ),
}
"""For a sensor alone that is scored against the fused output."""
LENGTHS = {
    kind: Measure("Position error", unit, "")
    for kind, unit in {"tracks": "m", "positions": "cm", "poses": "mm"}.items()
}
SHARES = _measures(
    "used | Part of | % | The share of fused estimates that rest on this sensor.",
    "only | Only source of | % | The share that rest on nothing else: what it alone added.",
)


def measures_of(scores: Mapping[str, Any], leading: bool = False) -> dict[str, Measure]:
    """Return the measures that the scores hold: all, or those that lead a comparison."""
    known = list(MEASURES[scores["kind"]].items())
    chosen = known[: _LEADING[scores["kind"]]] if leading else known
    return {key: measure for key, measure in chosen if key in scores}


def lines_of(scores: Mapping[str, Any]) -> Iterator[str]:
    """Yield each score's name and value, aligned."""
    measures = measures_of(scores)
    width = max(len(measure.name) for measure in measures.values())
    for key, measure in measures.items():
        yield f"{measure.name:<{width}}  {measure.text(scores[key])}"
