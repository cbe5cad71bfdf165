"""Describe a surveyed bag for the terminal."""

from collections.abc import Iterator

from fusion_nodes.apps.inspect.clocks import clock_of, reference_delay
from fusion_nodes.apps.inspect.draft import nearest
from fusion_nodes.apps.inspect.survey import NO_COVARIANCE, Survey, TopicSurvey
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.streams.rejections import one_line

_SHOWN = 8


def describe(bag: BagReader, survey: Survey, tried: list[str]) -> list[str]:
    """Return a table of the usable topics, then what is wrong with them, and what was `tried`."""
    reference = reference_delay(survey)
    rows = [["topic", "type", "use", "messages", "Hz", "delay (ms)", "frame"]]
    rows += [_row(survey, topic) for topic in survey.topics.values()]
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if not survey.topics:
        lines = ["No topic has a type that the nodes take."]
    if others := [
        f"{t.name} ({t.type})" for t in bag.topics.values() if t.name not in survey.topics
    ]:
        more = f", and {len(others) - _SHOWN} more" if len(others) > _SHOWN else ""
        lines += ["", f"Not usable: {', '.join(map(one_line, others[:_SHOWN]))}{more}"]
    findings = [
        f"{t.name}: {line}" for t in survey.topics.values() for line in _findings(survey, t)
    ]
    findings += _frame_findings(survey) + _size_findings(survey) + tried
    if reference:
        cause = "simulated time, or a bag that was recorded again; delays are relative to it"
        findings.insert(0, f"The robot's clock is {reference:.3f} s behind the recorder's: {cause}")
    findings += bag.rejections.lines()
    return [*lines, "", *map(one_line, findings or ["No faults were found."])]


def _row(survey: Survey, topic: TopicSurvey) -> list[str]:
    timing, clock = topic.timing, clock_of(survey, topic)
    delay = "-" if timing.delay is None else f"{1000 * clock.lag:.0f}"
    return [
        *map(one_line, (topic.name, topic.type.replace("/msg/", "/"), topic.role)),
        str(timing.count),
        "-" if timing.rate is None else format(timing.rate, ".3g" if timing.rate < 1e3 else ".0f"),
        "own clock" if clock.finding else delay,
        one_line(topic.frame) or "-",
    ]


def _findings(survey: Survey, topic: TopicSurvey) -> Iterator[str]:
    timing, clock = topic.timing, clock_of(survey, topic)
    # A CameraInfo is used whatever its stamp, and many publishers share /tf.
    if topic.role not in ("camera info", "transforms"):
        if clock.finding:
            remedy = (
                "stamp_by_arrival" if clock.by_arrival else f"time_offset: {clock.time_offset:.3f}"
            )
            yield f"{clock.finding}; set {remedy}"
        repeats = 0 if topic.role in ("pairings", "poses") else timing.repeats
        counts = {"are zero": timing.zeros, "repeat": repeats, "go backwards": timing.backwards}
        for fault, count in counts.items():
            if count and not clock.by_arrival:
                yield f"{count} of {timing.count} stamps {fault}"
    if len(topic.frames) > 1:
        yield f"its frame changes between {', '.join(map(repr, list(topic.frames)[:_SHOWN]))}"
    elif "" in topic.frames and topic.role in ("tracks", "pairings", "clouds", "depth images"):
        yield "header.frame_id is empty"
    for fault, count in topic.faults.most_common(_SHOWN):
        if count and not (fault == NO_COVARIANCE and topic.name.endswith("/truth")):
            has_items = (
                topic.role in ("tracks", "blobs", "delays", "pairings") and count <= topic.items
            )
            yield (
                f"{count} of {topic.items} {topic.role}: {fault}"
                if has_items
                else f"{count} × {fault}"
            )


def _size_findings(survey: Survey) -> list[str]:
    infos = survey.with_role("camera info")
    return [
        "{}: its images are {} × {}, but {} is for {} × {}".format(
            topic.name, *topic.size, info.name, *info.lens.size
        )
        for topic in survey.with_role("images", "depth images")
        if (info := nearest(topic, infos)) and info.lens and topic.size
        if topic.size != info.lens.size
    ]


def _frame_findings(survey: Survey) -> list[str]:
    frames = list(dict.fromkeys(topic.frame for topic in survey.with_role("tracks")))
    return [
        f"No transform joins '{frame}' to '{frames[0]}'"
        for frame in frames[1:]
        if not survey.connected(frame, frames[0])
    ]
