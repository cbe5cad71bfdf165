"""The track fuser with a faulty sensor, and with none, against `correct_sensors: false`."""

import numpy as np

from benchmarks.harness import figure
from test.tracks.core.test_registration import TURN, Run

FAULTS = {
    "turned by 2°": {"turn": TURN},
    "0.1 s late": {"late": 0.1},
    "0.6 m of noise stated as 0.05": {"sd": 0.6, "stated": 0.05},
}


def run() -> None:
    for sensors in ("abc", "ab"):
        for name, fault in FAULTS.items():
            on, off = (Run(sensors, fault, 10, 25, correct_sensors=each) for each in (True, False))
            text = "; ".join(f"{each.error:.2f} m, {each.coverage:.0%}" for each in (on, off))
            label = f"one of {len(sensors)} {name}: error and coverage, on; off"
            figure(label, text, "90% when on", on.coverage >= 0.9)
    on, off = (Run(duration=25, correct_sensors=each) for each in (True, False))
    pairs = zip(on.lists, off.lists, strict=True)
    same = all(np.array_equal(a.covariance, b.covariance) for a, b in pairs)
    figure("sound sensors: error, on over off", f"{on.error / off.error:.3f}", "equal", same)
