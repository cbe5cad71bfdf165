import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample, resample_poly

from fusion_nodes.audiovisual.front_ends.audio_windows import AudioWindows
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor, DelayParameters, gcc_phat
from fusion_nodes.audiovisual.simulation.room import paper_rig, walk
from fusion_nodes.audiovisual.simulation.sound import record, speech
from fusion_nodes.errors import InputError
from fusion_nodes.sensors.rig import MicrophoneArray, Rig
from fusion_nodes.streams.rejections import Rejections
from test.audiovisual.front_ends.rigs import best_errors, lagged_noise, listen, pair_rig
from test.audiovisual.sounds import motor

pytestmark = pytest.mark.filterwarnings("error")
RIG, RATE = paper_rig(), 16_000
TALKER, MOTOR = (4.0, 5.0, 1.6), (1.0, 1.5, 0.4)


@pytest.mark.parametrize("seed", range(5))
def test_lagging_microphone_has_the_positive_delay(seed):
    sound = lagged_noise(1920, 10, seed)
    forward, reverse = (gcc_phat(sound, 48_000, pair_rig(channels=c)) for c in ((0, 1), (1, 0)))
    assert forward.pairs == (("a", "b"),)
    assert forward.delays[0] == pytest.approx(208.3e-6, abs=1e-6)
    assert reverse.delays[0] == pytest.approx(-208.3e-6, abs=1e-6)
    assert 0.95 < forward.peaks[0] <= 1


@given(st.sampled_from([8000, 11_025, 16_000, 44_100, 96_000]), st.floats(-9e-4, 9e-4))
def test_any_rate_gives_delays_finer_than_a_sample(rate, delay):
    found = gcc_phat(lagged_noise(rate // 25, delay * rate), rate, pair_rig())
    assert found.delays[0] == pytest.approx(delay, abs=3e-6)


def test_wide_pair_takes_the_transform_and_agrees():
    found = gcc_phat(lagged_noise(9600, 300.4), 48_000, pair_rig(3.0))
    assert found.delays[0] == pytest.approx(300.4 / 48_000, abs=1e-6)
    assert 0.9 < found.peaks[0] <= 1


@pytest.mark.parametrize("value", [0.0, 0.5, 1e-30, np.nan, np.inf, 1e300])
def test_silence_and_nonsense_give_no_delay(value):
    assert len(gcc_phat(np.full((1920, 2), value), 48_000, pair_rig())) == 0


def test_each_microphones_own_noise_gives_next_to_no_delay():
    hiss = np.random.default_rng(0).normal(0.2, 0.01, (20 * RATE, 6))
    assert np.mean([len(delays) > 0 for delays in listen(RIG, hiss, RATE)]) < 0.02


def test_converter_offset_changes_nothing():
    sound = lagged_noise(1920, 7.5) / 100
    plain, offset = (gcc_phat(sound + level, 48_000, pair_rig()) for level in (0.0, 0.3))
    assert offset.delays == pytest.approx(plain.delays, abs=1e-7)


@pytest.mark.parametrize("lag", [48.3, 57.6, 100])
def test_no_delay_is_longer_than_the_spacing_allows(lag):
    windows = listen(pair_rig(), lagged_noise(48_000, lag), 48_000)
    delays = np.concatenate([each.delays for each in windows])
    assert (np.abs(delays) <= 0.34 / 343).all()
    assert (len(delays) >= len(windows)) == (lag < 49)


def test_two_sounds_give_a_peak_and_its_rival():
    sound = lagged_noise(4800, 20, seed=1) + 0.95 * lagged_noise(4800, -12, seed=2)
    both = gcc_phat(sound, 48_000, pair_rig(), DelayParameters(rival_ratio=0.5))
    assert sorted(both.delays * 48_000) == pytest.approx([-12, 20], abs=0.3)
    assert both.peaks[0] >= both.peaks[1]
    assert len(gcc_phat(sound, 48_000, pair_rig(), DelayParameters(max_peaks=1))) == 1


def test_resampled_audio_gives_the_same_delays():
    sound = record(RIG, speech(1.0, RATE, np.random.default_rng(0)), RATE, TALKER)
    for copy, rate in ((sound, RATE), (resample_poly(sound, 3, 1), 48_000)):
        errors = best_errors(RIG, listen(RIG, np.round(copy * 32767) / 32767, rate), TALKER)[:, 0]
        assert len(errors) > 120 and np.abs(errors).max() < 4e-6


def test_empty_part_of_the_band_stays_out():
    narrow = resample(lagged_noise(8000, 2.5), 48_000)
    windows = listen(pair_rig(), np.round(narrow * 32767) / 32767, 48_000)
    assert [each.delays[0] * 8000 for each in windows] == pytest.approx([2.5] * 25, abs=0.05)
    assert min(each.peaks[0] for each in windows) > 0.9


@pytest.mark.parametrize("noise", [0.05, 0.1])
def test_variance_from_noise_alone_is_honest(noise):
    sound = lagged_noise(16 * RATE, 3.3) + np.random.default_rng(1).normal(0, noise, (16 * RATE, 2))
    windows = listen(pair_rig(), sound, RATE, echo_error=0.0, delay_floor=1e-9)
    scores = [(each.delays[0] - 3.3 / RATE) / np.sqrt(each.variances[0]) for each in windows]
    assert 0.8 < np.std(scores) < 1.2


def test_variance_covers_speech_in_an_echoing_room():
    random, rows = np.random.default_rng(2), []
    for source in walk(np.arange(4) * 7.0):
        sound = record(RIG, speech(1.5, RATE, random), RATE, source, rt60=0.3)
        sound += random.normal(0, sound.std() / 4, sound.shape)
        rows.append(best_errors(RIG, listen(RIG, sound, RATE), source))
    errors, deviations = np.abs(np.vstack(rows)).T
    right = errors < 1e-4
    assert right.mean() > 0.65
    assert 0.9 < (errors < 1.96 * deviations)[right].mean() < 0.995


def test_motor_is_steady_and_the_talker_over_it_is_not():
    random = np.random.default_rng(0)
    sound = 0.3 * record(RIG, motor(4.0, RATE, random), RATE, MOTOR)
    sound[2 * RATE :] += record(RIG, speech(2.0, RATE, random), RATE, TALKER)
    windows = listen(RIG, sound, RATE)
    assert all(len(each) and each.steady for each in windows[:50])
    assert np.abs(best_errors(RIG, windows[:50], MOTOR)[:, 0]).max() < 2e-5
    spoken = [each for each in windows[50:] if len(each) and not each.steady]
    assert len(spoken) > 35
    assert (np.abs(best_errors(RIG, spoken, TALKER)[:, 0]) < 1e-4).mean() > 0.9
    assert not any(map(len, listen(RIG, sound[: 2 * RATE], RATE, steady_sounds=False)))


def test_sound_that_is_there_from_the_start_never_passes_for_speech():
    random = np.random.default_rng(1)
    for _ in range(10):
        sound = record(RIG, random.normal(0, 0.1, RATE * 3 // 4), RATE, TALKER)
        assert all(each.steady for each in listen(RIG, sound, RATE) if len(each))


def test_motor_that_starts_is_steady_within_a_second():
    random = np.random.default_rng(0)
    sound = random.normal(0, 1e-4, (3 * RATE, 6))
    sound[RATE:] += record(RIG, motor(2.0, RATE, random), RATE, MOTOR)
    assert all(len(each) and each.steady for each in listen(RIG, sound, RATE)[50:])


@given(st.lists(st.integers(0, 3000), min_size=1, max_size=8), st.sampled_from([0.01, 0.04, 0.1]))
def test_chunk_sizes_do_not_matter(sizes, hop):
    sound = lagged_noise(4000, 2.2)

    def run(cuts):
        extractor = DelayExtractor(pair_rig(), RATE, 2, DelayParameters(hop=hop))
        windows = AudioWindows(extractor, Rejections(), "")
        chunks = zip([0, *cuts], np.split(sound, cuts), strict=True)
        found = [each for start, chunk in chunks for each in windows.add(chunk, start * 62_500)]
        return [(stamp, delays.delays.tolist()) for stamp, delays in found]

    whole = run([])
    assert run(np.minimum(np.cumsum(sizes), 4000).tolist()) == whole
    assert [stamp for stamp, _ in whole[:2]] == [20_000_000, 20_000_000 + round(hop * 1e9)]


def test_broken_channel_costs_only_its_pairs():
    sound = record(RIG, np.random.default_rng(0).normal(0, 0.1, 1280), RATE, TALKER)
    sound[700, 0] = np.nan
    rejections = Rejections()
    _, (_, delays) = AudioWindows(DelayExtractor(RIG, RATE, 6), rejections, "card").add(sound, 0)
    assert set(delays.pairs) == {pair for pair in RIG.pairs if "f1" not in pair}
    assert rejections.total == 1 and "NaN" in rejections.lines()[0]


def test_near_arrays_are_paired_only_within_one_recording():
    other = MicrophoneArray(("c", "d"), np.array([[0.8, 0, 0], [1.0, 0, 0]]), (2, 3))
    rig = dataclasses.replace(pair_rig(), arrays={**pair_rig().arrays, "other": other})
    assert len(DelayExtractor(rig, RATE, 4).pairs.names) == 6
    assert DelayExtractor(rig, RATE, 4, arrays=["other"]).pairs.names == (("c", "d"),)
    apart = DelayParameters(cross_array_spacing=0.0)
    assert DelayExtractor(rig, RATE, 4, apart).pairs.names == (("a", "b"), ("c", "d"))


def test_many_microphones_give_a_bounded_number_of_pairs():
    places = np.random.default_rng(0).random((200, 3))
    array = MicrophoneArray(tuple(map(str, range(200))), places, tuple(range(200)))
    assert len(DelayExtractor(Rig("room", arrays={"x": array}), RATE, 200).pairs.names) == 128


@pytest.mark.parametrize(
    ("rig", "rate", "words"),
    [
        (pair_rig(340.0), RATE, "in metres"),
        (pair_rig(channels=(1, 2)), RATE, "counting from 0"),
        (pair_rig(channels=(1, 1)), RATE, "both on channel 1"),
        (pair_rig(), 16, "sample rate"),
        (pair_rig(), 1000, "too little"),
        (Rig("room"), RATE, "no arrays"),
    ],
)
def test_impossible_set_up_is_refused(rig, rate, words):
    with pytest.raises(InputError, match=words):
        DelayExtractor(rig, rate, 2)
