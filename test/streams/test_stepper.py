from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.streams import timeline
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds as ns
from fusion_nodes.streams.stamps import seconds
from fusion_nodes.streams.stepper import (
    RETURNED,
    TOO_LATE,
    TRANSFORMS,
    WENT_BACK,
    Stepper,
    StepperParameters,
)
from fusion_nodes.streams.timeline import Item, Rewind

YEAR = 3.2e7


class Run:
    """Feeds a stepper, and keeps its steps as (time, names)."""

    def __init__(self, names="ab", max_delay=0.3, learn=True, **options):
        self.rejections = Rejections()
        self.stepper = Stepper(StepperParameters(max_delay, 1.0, learn), self.rejections, **options)
        for name in names:
            self.stepper.wait_for(name)
        self.steps = []

    def keep(self, events):
        for event in events:
            if isinstance(event, Rewind):
                self.steps.append("rewind")
            else:
                names = "".join(item.input + item.key for item in event.items)
                self.steps.append((round(seconds(event.stamp), 3), names))
        return self

    def send(self, name, time, arrival=None, key=""):
        at = None if arrival is None else ns(arrival)
        return self.keep(self.stepper.push(Item(name, ns(time), None, key=key, arrival=at)))

    def play(self, times, names="ab"):
        for time in times:
            for name in names:
                self.send(name, time)
        return self

    def end(self):
        return self.keep(self.stepper.flush()).steps


def tenths(start, stop):
    return [round(index / 10, 3) for index in range(round(start * 10), round(stop * 10))]


@given(st.permutations("a" * 12 + "b" * 12 + "c" * 6))
def test_the_order_between_topics_does_not_matter(order):
    times = {"a": tenths(5, 6.2), "b": [t + 0.05 for t in tenths(5, 6.2)], "c": tenths(5, 6.2)[::2]}
    expected, shuffled = Run("abc", max_delay=2), Run("abc", max_delay=2)
    for time, name in sorted((t, n) for n in times for t in times[n]):
        expected.send(name, time)
    for name in order:
        shuffled.send(name, times[name].pop(0))
    assert shuffled.end() == expected.end()
    assert len(shuffled.steps) == 24
    assert shuffled.rejections.total == 0


def test_a_step_closes_as_soon_as_every_input_has_reached_it():
    run = Run().send("b", 1.0)
    assert run.steps == []
    assert run.send("a", 1.0).steps == [(1.0, "ab")]


def test_a_late_sensor_counts_and_is_named_as_the_cause_of_delay():
    run = Run()
    for time in tenths(1, 9):
        run.send("a", time + 0.1, arrival=time + 0.1).send("b", time, arrival=time + 0.1)
    assert all(names == "ab" for _, names in run.steps[1:])
    assert (run.stepper.slowest, run.stepper.delay) == ("b", pytest.approx(0.1, abs=0.01))


def test_data_beyond_the_window_is_counted():
    run = Run().play(tenths(1, 2), "a").send("b", 1.2)
    assert run.rejections.counts == {("b", TOO_LATE): 1}


def test_a_silent_input_is_no_longer_waited_for_until_it_returns():
    run = Run().play(tenths(1, 3), "a")
    assert run.steps[-1] == (2.9, "a")
    assert run.play([3.0, 3.1], "ba").play([3.2], "ab").steps[-1] == (3.2, "ab")


def test_a_zero_stamp_and_a_repeat_are_reported_and_stamps_increase():
    run = Run("a").play([100.0, 0.0, 100.0, 100.1], "a")
    assert run.end() == [(100.0, "a"), (100.1, "a")]
    assert run.rejections.counts == {("a", timeline.ZERO_STAMP): 1, ("a", timeline.REPEATED): 1}


@pytest.mark.parametrize("names", ["a", "ab"])
@pytest.mark.parametrize("stray", [100 + YEAR, 105.0, 3.0])
def test_one_stray_stamp_is_as_if_never_sent(names, stray):
    clean = Run(names).play(tenths(100, 102), names).end()
    run = Run(names).play(tenths(100, 101), names).send("a", stray).play(tenths(101, 102), names)
    assert run.end() == clean
    assert run.rejections.total == 1


def test_a_stamp_a_year_ahead_is_refused_even_if_silence_follows():
    run = Run("a").play([100.0, 100 + YEAR], "a")
    run.keep(run.stepper.flush(final=False))
    assert run.send("a", 100.1).end() == [(100.0, "a"), (100.1, "a")]


@pytest.mark.parametrize("offset", [YEAR, -50])
def test_a_sensor_on_a_foreign_clock_does_not_disturb_the_others(offset):
    run = Run()
    for time in tenths(100, 106):
        run.send("a", time).send("b", time + offset)
    assert run.end() == [(time, "a") for time in tenths(100, 106)]
    assert run.rejections.total == 60


@pytest.mark.parametrize("start", [0, 100])
def test_a_looping_bag_gives_one_rewind_and_two_equal_passes(start):
    once = Run().play(tenths(start, start + 15)).end()
    run = Run().play(tenths(start, start + 15)).play(tenths(start, start + 15))
    assert run.end() == [*once, "rewind", *once]
    assert run.rejections.total == 0


def test_one_topic_may_loop_before_the_other_has_ended():
    run = Run().play(tenths(1, 6)).send("a", 6).send("a", 1).send("a", 1.1).send("b", 6)
    assert run.play([1, 1.1], "b").end()[-4:] == [(6, "ab"), "rewind", (1, "ab"), (1.1, "ab")]


def test_after_a_rewind_the_first_two_messages_are_used_together():
    run = Run().play(tenths(20, 24), "a").send("a", 1).send("b", 1)
    assert run.steps[-2:] == ["rewind", (1, "ab")]


def test_old_data_in_a_burst_from_a_mended_link_is_no_rewind():
    run = Run()
    for time in tenths(1, 8):
        run.send("a", time, arrival=time)
    for time in tenths(2, 8):
        run.send("b", time, arrival=7.95)
    assert "rewind" not in run.send("a", 8, arrival=8).send("b", 8, arrival=8).end()
    assert run.steps[-1] == (8, "ab")


@pytest.mark.parametrize("real_time", [True, False])
def test_after_a_pause_the_first_input_waits_for_the_second(real_time):
    run = Run()
    for time in (1, 1.1, 500, 500.1, 900):
        for name in "ab":
            run.send(name, time, arrival=time if real_time else 0)
    assert run.end() == [(time, "ab") for time in (1, 1.1, 500, 500.1, 900)]


def test_a_step_waits_for_its_transform_but_not_for_ever():
    known = set()
    run = Run("a", ready=lambda item: item.stamp in known).send("a", 1.0)
    assert run.steps == []
    known.add(ns(1.0))
    assert run.keep(run.stepper.poll()).steps == [(1.0, "a")]
    assert run.play([1.1, 1.5], "a").steps[-1] == (1.1, "a")
    assert run.stepper.slowest == TRANSFORMS


def test_an_input_fed_by_our_output_joins_the_next_step():
    run = Run("a").send("a", 1.0).send("b", 1.0).send("a", 1.1)
    assert run.steps == [(1.0, "a"), (1.1, "ab")]


def test_independent_keys_may_lag_each_other_but_not_themselves():
    run = Run("a", independent=True)
    for key, time in (("x", 1.5), ("y", 1.5), ("z", 1.0), ("x", 1.4)):
        run.send("a", time, key=key)
    assert run.steps == [(1.5, "ax"), (1.5, "ay"), (1.0, "az")]
    assert run.rejections.counts == {("a", WENT_BACK): 1}


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.sampled_from([0, 1, 1.1, 1.2, 2, 9, 9.1, 50, YEAR])),
        max_size=40,
    )
)
def test_every_item_is_used_or_counted_and_time_only_goes_back_at_a_rewind(messages):
    run = Run("abc")
    for name, time in messages:
        run.send(name, time)
    steps = run.end()
    used = sum(len(step[1]) for step in steps if step != "rewind")
    assert used + run.rejections.total == len(messages)
    for before, after in pairwise(steps):
        assert "rewind" in (before, after) or before[0] < after[0]


@pytest.mark.parametrize("stray", [0, 1.7e9 + YEAR])
def test_a_stray_stamp_may_be_the_very_first(stray):
    times = [1.7e9, 1.7e9 + 0.5, 1.7e9 + 1]
    run = Run().send("a", stray).play(times)
    assert run.end() == Run().play(times).end()
    assert (run.rejections.total, run.stepper.rewinds) == (1, 0)


def test_an_input_that_is_on_time_after_a_silence_is_told_of_input_timeout():
    run = Run().play(tenths(1, 4), "a").send("b", 3.9)
    assert run.rejections.counts == {("b", RETURNED): 1}


@pytest.mark.parametrize(("learn", "lost"), [(True, 2), (False, 35)])
def test_a_steady_latency_is_learnt(learn, lost):
    run = Run(learn=learn)
    for time in tenths(1, 5):
        run.send("a", time)
        if time >= 1.5:
            run.send("b", time - 0.5)
    assert run.rejections.counts == {("b", TOO_LATE): lost}


def test_an_input_that_has_returned_once_is_waited_for_through_its_silences():
    run = Run()
    for time in tenths(1, 9):
        run.send("a", time)
        if round(time % 2, 1) in (0.6, 0.7, 0.8):
            run.send("b", time - 0.1)
    assert [names for time, names in run.steps if time in (4.5, 6.5, 8.5)] == ["ab"] * 3


def test_no_step_waits_for_a_slow_input_that_is_not_due():
    run = Run(carries_late=True)
    for time in tenths(1, 12.5):
        run.send("a", time)
        if time % 2 == 0:
            run.send("b", time)
    assert run.steps[-1] == (12.4, "a")
    # Until its rate is known, its items join the next step.
    assert [time for time, names in run.steps if names == "ab"] == [2, 4.1, 6.1, 8.1, 10, 12]


def test_a_loop_too_short_to_see_in_the_stamps_is_taken_from_the_clock():
    once, run = Run().play(tenths(5, 5.8)).end(), Run().play(tenths(5, 5.8))
    assert run.keep(run.stepper.clock_went_back(ns(0.8))).play(tenths(5, 5.8)).end() == [
        *(*once, "rewind", *once)
    ]
    assert run.play([5.0]).rejections.counts == {("a", WENT_BACK): 1, ("b", WENT_BACK): 1}
