import dataclasses

import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.paper import rerun as audiovisual
from fusion_nodes.audiovisual.paper.study import POSITION, VIDEO, Study
from fusion_nodes.audiovisual.simulation.room import SAMPLE, paper_rig
from fusion_nodes.pose.paper import rerun as pose
from fusion_nodes.tracks.paper import study as tracks_study


@pytest.fixture(scope="module")
def authors_trials():
    variances = tracks_study.AUTHORS_VARIANCES, tracks_study.PRINTED_VARIANCES
    return tracks_study.Trials.draw(5000, *variances)


@pytest.mark.parametrize("name", tracks_study.PUBLISHED)
def test_table_1_is_reproduced(authors_trials, name):
    measured = tracks_study.published_measure(authors_trials.errors(name))
    assert measured == pytest.approx(tracks_study.PUBLISHED[name], abs=0.02)


def test_a_correct_jacobian_beats_the_published_mmgw_lin(authors_trials):
    assert tracks_study.published_measure(authors_trials.errors("mmgw-lin")) < 1.0


def test_the_default_beats_the_paper_with_an_honest_covariance():
    error, nees = tracks_study.score_default(20_000)
    assert error <= 1.33
    assert 4.5 <= nees <= 5.5


def test_the_approximation_costs_something_but_little():
    trials = tracks_study.Trials.draw(300, tracks_study.PRINTED_VARIANCES)
    assert 0 < tracks_study.measure_approximation(trials).excess < 0.01


def test_the_verdict_on_first_order_follows_the_run():
    check = Study(paper_rig(), frames=1).check_mapping(300)
    assert audiovisual.judge_mapping(check).holds
    places = check.audio.predicted.means[:, None]
    wider = dataclasses.replace(check.audio, samples=1.3 * (check.audio.samples - places) + places)
    assert not audiovisual.judge_mapping(dataclasses.replace(check, audio=wider)).holds


def test_the_verdicts_on_the_senses_follow_the_run():
    study = Study(paper_rig(), frames=600)
    usual, fine_audio = study.follow_track(), study.follow_track(delay_sd=0.05 * SAMPLE)
    assert audiovisual.judge_senses(usual, [0, 0])[0].holds
    assert not audiovisual.judge_senses(fine_audio, [0, 0])[0].holds
    assert usual.beats(POSITION, VIDEO)
    assert not usual.beats(VIDEO, POSITION)
    assert audiovisual.judge_fusions(usual)[-1].holds
    assert not audiovisual.judge_fusions(fine_audio)[-1].holds


def test_the_six_applications_free_and_fix_what_the_paper_says():
    summaries = pose.summarise(30)
    free = {name: int((summary.sds > 0.02).sum()) for name, summary in summaries.items()}
    expected = {
        "3.1 a planar patch": 2,
        "3.2 a cylindrical patch": 1,
        "3.3 a corner on the table": 2,
        "3.3 an edge on the table": 2,
        "3.4 two planes": 1,
        "3.4 three planes": 0,
        "3.5 the large cube": 1,
        "3.5 the small cube": 1,
        "3.5 both cubes": 0,
        "3.6 a subcomponent's origin": 1,
    }
    assert {name: free[name] for name in expected} == expected
    assert min(summaries[name].coverage for name in expected) > 0.75
    assert summaries["3.5 both cubes"].rms_error < 0.003
    assert summaries["3.3 a face on the table, no rotation yet"].coverage < 0.3


@pytest.mark.parametrize(
    ("paper", "figures", "words"),
    [("tracks", "234", "1.3316"), ("audiovisual", "234", "holds"), ("pose", "23", "3.6")],
)
def test_the_command_prints_its_tables_and_draws_its_figures(
    tmp_path, capsys, paper, figures, words
):
    pytest.importorskip("matplotlib")
    assert main(["paper", paper, "-o", str(tmp_path), "--runs", "10"]) == 0
    assert words in capsys.readouterr().out
    paths = sorted(tmp_path.iterdir())
    assert [path.name for path in paths] == [f"{paper}_figure_{number}.png" for number in figures]
    assert all(path.stat().st_size > 10_000 for path in paths)
