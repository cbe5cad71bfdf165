"""Tell which topics are stamped by a clock of their own, and how to bring them in line."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.apps.inspect.survey import Survey, TopicSurvey

_LATEST = 2.0
"""Seconds: a longer delay is taken for another clock, not for a slow sensor."""
_EARLIEST = -0.5
_DRIFT = 1.0


@dataclass(frozen=True)
class Clock:
    """What to set for one topic. `lag` is how late its messages then arrive, in seconds."""

    lag: float = 0.0
    time_offset: float = 0.0
    by_arrival: bool = False
    finding: str = ""


def reference_delay(survey: Survey) -> float:
    """Return by how much the robot's clock is behind the recorder's: 0 but for simulated time.

    TF cannot be shifted, so where it moves, its clock is the robot's.
    """
    moving = survey.with_role("transforms") if survey.moving else []
    delays = _delays(moving) or _delays(list(survey.topics.values()))
    if not delays or any(_EARLIEST <= delay <= _LATEST for delay in delays):
        return 0.0
    shared = [[other for other in delays if abs(other - delay) <= _LATEST] for delay in delays]
    commonest = max(shared, key=len)
    return min(commonest)


def clock_of(survey: Survey, topic: TopicSurvey) -> Clock:
    timing, reference = topic.timing, reference_delay(survey)
    if timing.is_useless:
        return Clock(0.0, -reference, True, "its stamps are zero or stand still")
    if timing.delay is None:
        return Clock(time_offset=-reference if topic.role == "audio" else 0.0)
    lag = timing.delay - reference
    if _EARLIEST <= lag <= _LATEST:
        return Clock(lag)
    side = "behind" if lag > 0 else "ahead"
    finding = f"its clock is foreign: {abs(lag):.3f} s {side}"
    others = [each for each in survey.topics.values() if each is not topic]
    restarted = timing.has_jumped and not any(each.timing.has_jumped for each in others)
    if (timing.jitter > _DRIFT or restarted) and not reference:
        return Clock(0.0, 0.0, True, f"{finding}, and it drifts or jumps")
    # The bag cannot tell this sensor's own delay from its clock's offset: assume the usual one.
    lags = [delay - reference for delay in _delays(survey.with_role(topic.role))]
    usual = float(np.median([each for each in lags if _EARLIEST <= each <= _LATEST] or [0.0]))
    return Clock(usual, lag - usual, False, finding)


def _delays(topics: list[TopicSurvey]) -> list[float]:
    delays = [topic.timing.delay for topic in topics if not topic.timing.is_useless]
    return [delay for delay in delays if delay is not None]
