"""Kelly et al., "A Comparative Error Analysis of Audio-Visual Source Localization", rerun."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusion_nodes.audiovisual.paper import figures
from fusion_nodes.audiovisual.paper.study import (
    AUDIO,
    AUDIO_DOMAIN,
    FUSIONS,
    PER_CAMERA,
    PER_PAIR,
    PIXEL_VARIANCE,
    POSITION,
    VIDEO,
    VIDEO_DOMAIN,
    MappingCheck,
    Study,
    TrackRun,
)
from fusion_nodes.audiovisual.simulation.room import SAMPLE, paper_rig
from fusion_nodes.files.figures import print_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.progress import progress

DEFAULT_RUNS = 1000
"""Per place. The paper has 100, which is how many Figure 2 shows."""

_PIXEL_VARIANCES = np.arange(1.0, 21.0)
_MEASURED = "1 sample, by running variance"


@dataclass(frozen=True)
class Claim:
    """Something that the paper says, and what the run found."""

    text: str
    holds: bool
    evidence: str


def run(output: Path, runs: int | None = None) -> None:
    """Print the paper's comparisons and the verdict on each claim; draw Figures 2 to 4."""
    study = Study(paper_rig())
    check = study.check_mapping(runs or DEFAULT_RUNS)
    variances = progress((1.0, 5.0, 10.0, 15.0, 20.0), "tracks")
    tracks = {variance: study.follow_track(variance) for variance in variances}
    track = tracks[PIXEL_VARIANCE]
    wins = {_MEASURED: study.share_audio_wins(_PIXEL_VARIANCES, study.running_variances())}
    for sd in (0.5, 0.3, 0.1):
        stated = np.full((1, 1), (sd * SAMPLE) ** 2)
        wins[f"{sd} sample"] = study.share_audio_wins(_PIXEL_VARIANCES, stated)
    frames = np.arange(8) * 70

    print("The paper's room and noise, 5 px² and 1 sample². It gives no sensor's place, no track")
    print("and no measured delay variances, so those are this simulation's own.")
    print_table(
        "Figure 3b: trace of the covariance at the numbered points, cm²",
        ["", *(str(number + 1) for number in range(len(frames)))],
        [
            [method, *(f"{1e4 * trace:.2f}" for trace in estimates.traces[frames])]
            for method, estimates in track.estimates.items()
        ],
    )
    print_table(
        f"Over the track's {len(track.truth)} frames",
        ["", "RMSE, cm", "predicted, cm", "in 95% region"],
        [_track_row(track, method) for method in track.estimates],
    )
    print('\nThe paper\'s claims. "Better" means by three standard errors, and by 0.5% of RMSE.')
    for claim in [
        judge_mapping(check),
        *judge_senses(track, wins[_MEASURED]),
        *judge_fusions(track),
    ]:
        verdict = "holds" if claim.holds else "does not hold"
        print(f"  {verdict:<13}  {claim.text}\n{'':17}({claim.evidence})")
    print()
    figures.draw_figure_2(output / "audiovisual_figure_2.png", check, study.rig)
    figures.draw_figure_3(output / "audiovisual_figure_3.png", track, frames)
    figures.draw_figure_4(output / "audiovisual_figure_4.png", wins, _PIXEL_VARIANCES, tracks)


def judge_mapping(check: MappingCheck) -> Claim:
    """First order is enough if each coverage is within 1.5 points of 95%, beyond sampling error."""
    scatters = {
        "audio": check.audio,
        "video": check.video,
        "audio in pixels": check.audio_in_image,
        "video in delays": check.video_in_delay,
    }
    allowed = 0.015 + 3 * np.sqrt(0.95 * 0.05 / check.audio.samples[..., 0].size)
    shares = {name: scatter.coverage for name, scatter in scatters.items()}
    return Claim(
        "First-order mapping is enough, in every domain.",
        all(abs(share - 0.95) <= allowed for share in shares.values()),
        "in the 95% regions: " + ", ".join(f"{name} {share:.1%}" for name, share in shares.items()),
    )


def judge_senses(track: TrackRun, audio_wins: Array) -> list[Claim]:
    """Judge audio against video; `audio_wins` runs from a pixel variance of 1 to 20 px²."""
    low, high = np.sqrt(np.quantile(track.estimates[AUDIO].traces, [0.05, 0.95]))
    return [
        Claim(
            "Video is much more accurate than audio.",
            2 * track.rmse(VIDEO) < track.rmse(AUDIO),
            _errors(track, VIDEO, AUDIO),
        ),
        Claim(
            "Audio's accuracy varies much along a track.",
            high > 1.5 * low,
            f"predicted error from {100 * low:.1f} to {100 * high:.1f} cm, in 90% of frames",
        ),
        Claim(
            "Even at 20 px², audio is the better in under 40% of frames.",
            audio_wins[-1] < 0.4,
            f"{audio_wins[-1]:.1%}; Figure 4a shows how this hangs on the delays' noise",
        ),
        Claim(
            "Even at 1 px², audio is the better in about 5% of frames.",
            0.025 <= audio_wins[0] <= 0.1,
            f"{audio_wins[0]:.1%}; this too hangs on the delays' noise",
        ),
    ]


def judge_fusions(track: TrackRun) -> list[Claim]:
    """Judge the fusions by their measured errors, under both readings of the paper."""
    claims = [
        Claim(
            "Fusing positions is better than either sense alone.",
            track.beats(POSITION, VIDEO) and track.beats(POSITION, AUDIO),
            _errors(track, POSITION, VIDEO, AUDIO),
        )
    ]
    readings = {
        "with full covariances": (AUDIO_DOMAIN, VIDEO_DOMAIN),
        "with each pair and camera fused on its own": (PER_PAIR, PER_CAMERA),
    }
    for reading, (audio, video) in readings.items():
        best = track.beats(POSITION, audio) and track.beats(POSITION, video)
        worst = track.beats(POSITION, video) and track.beats(audio, video)
        evidence = _errors(track, POSITION, audio, video)
        claims.append(Claim(f"The position domain is the best, {reading}.", best, evidence))
        claims.append(Claim(f"The video domain is the worst, {reading}.", worst, evidence))
    gain = 1 - min(track.rmse(VIDEO_DOMAIN), track.rmse(PER_CAMERA)) / track.rmse(VIDEO)
    text = "In the video domain, audio adds little."
    return [*claims, Claim(text, gain < 0.1, f"at most {gain:.1%} off video's RMSE")]


def _errors(track: TrackRun, *methods: str) -> str:
    return "RMSE in cm: " + "; ".join(f"{name} {100 * track.rmse(name):.3f}" for name in methods)


def _track_row(track: TrackRun, method: str) -> list[str]:
    predicted = np.sqrt(track.estimates[method].traces.mean())
    name = f"fused: {method}" if method in FUSIONS else method
    errors = (f"{100 * length:.2f}" for length in (track.rmse(method), predicted))
    return [name, *errors, f"{track.coverage(method):.1%}"]
