import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.audiovisual.front_ends.audio_clock import AudioClock
from fusion_nodes.audiovisual.simulation.recorder import chunk_times

MS = 1_000_000


def timed(seen, length=50):
    """Pass chunks of `length` ms; return the index, time in ms and gap of those that come out."""
    clock, chunks = AudioClock(1000), []
    for index, time in enumerate(seen):
        chunks += clock.add(np.full((length, 1), index), round(time * MS))
    return [(c.samples[0, 0], round(c.stamp / MS), c.gap) for c in [*chunks, *clock.flush()]]


@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_an_hour_of_drift_losses_and_stalls_stays_within_20_ms(drift):
    clock, errors = AudioClock(1000), []
    for _, start, arrival in chunk_times(3600, 0.064, drift=drift, jitter=0.003):
        chunks = clock.add(np.full((64, 1), start), arrival - 64 * MS)
        errors += [chunk.stamp - chunk.samples[0, 0] for chunk in chunks]
    assert len(errors) > 0.995 * 3600 / 0.064
    assert np.abs(errors).max() < 20 * MS
    assert 80 < clock.gaps < 150


def test_lost_chunk_is_a_gap_at_the_right_place():
    times = [0, 50, 100, 200, 250, 300, 350, 400]
    assert timed(times) == [(index, time, index == 3) for index, time in enumerate(times)]


@pytest.mark.parametrize("lost", [0.03, 0.3])
def test_bursts_of_which_some_are_lost_come_out_soon_and_on_time(lost):
    random, clock, ages, errors = np.random.default_rng(0), AudioClock(1000), [], []
    sent = [end for end in range(100, 60_000, 100) if random.random() > lost]
    for end in sent:
        arrival = round((end + random.uniform(0, 5)) * MS)
        for start in range(end - 100, end, 20):
            for chunk in clock.add(np.full((20, 1), start * MS), arrival - 20 * MS):
                ages.append(arrival - chunk.stamp)
                errors.append(chunk.stamp - chunk.samples[0, 0])
    assert len(ages) > 0.7 * 5 * len(sent)
    assert np.percentile(ages, 90) < 800 * MS  # The localiser waits for a second at most.
    assert np.abs(errors[5:]).max() < 20 * MS


def test_backlog_is_no_loss():
    assert timed([0, 50, *[400] * 7, 450]) == [(index, 50 * index, False) for index in range(10)]


def test_backlog_that_hides_a_loss_is_dropped():
    chunks = timed([0, 50, *[400] * 6, 450, 500, 550, 600])
    assert [chunk[:2] for chunk in chunks[:3]] == [(0, 0), (1, 50), (7, 400)]


@pytest.mark.parametrize("wild", [3.2e10, -9e4])
def test_one_wild_stamp_changes_nothing(wild):
    times = [1e5 + 50 * index for index in range(8)]
    assert timed([*times[:3], times[3] + wild, *times[4:]]) == timed(times)


def test_looping_bag_starts_afresh():
    times = list(range(1000, 4000, 50))
    assert [time for _, time, _ in timed(times + times)] == times + times


@given(st.lists(st.floats(0, 2e12) | st.floats(0, 500), max_size=60), st.integers(1, 400))
def test_any_stamps_keep_the_chunks_in_order(seen, length):
    indices = [index for index, _, _ in timed(seen, length)]
    assert indices == sorted(set(indices))


def test_what_is_held_is_bounded():
    clock = AudioClock(48_000)
    released = sum(len(clock.add(np.zeros((1, 1)), i * i * MS)) for i in range(1200))
    assert released >= 700
