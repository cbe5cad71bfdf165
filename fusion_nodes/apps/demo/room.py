"""How the audio-visual localiser did in the simulated room."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps.demo.recording import (
    FIRST,
    FUSED,
    SECOND_SENSOR,
    TRUTH,
    Recording,
    number,
    percent,
)
from fusion_nodes.apps.demo.scenes import RIG, room_frames
from fusion_nodes.audiovisual import Localiser, Scene
from fusion_nodes.audiovisual.io.source_messages import scene_from_message
from fusion_nodes.audiovisual.scores import score_positions
from fusion_nodes.audiovisual.simulation.room import RoomFrame
from fusion_nodes.files.figures import figure, print_table, region_outline
from fusion_nodes.files.tables import write_table
from fusion_nodes.tracking.scoring import Rows

_COLOURS = (SECOND_SENSOR, FIRST, FUSED)


def summarise(run: Recording, picture: Path, truth_table: Path) -> None:
    """Print the errors, draw the scene and write its truth."""
    frames = list(room_frames(run.start, run.duration))
    ears, eyes = Localiser(RIG), Localiser(RIG)
    scenes = {
        "microphones alone": [ears.step(f.stamp, [], list(f.delays.values())) for f in frames],
        "cameras alone": [eyes.step(f.stamp, f.blobs, []) for f in frames],
        "fused": [scene_from_message(each) for each in run.messages("/av_localiser/sources")],
    }
    # Microphones hear only the talker, so that is who all three are scored on.
    places = np.array([frame.positions[frame.speaker] for frame in frames])
    talker = Rows([frame.stamp for frame in frames], [frame.speaker for frame in frames], places)
    rows = []
    for name, found in scenes.items():
        scores = score_positions(_rows(found), talker)
        named = percent(_share_with_talker(found, frames))
        rows.append((name, number(scores.median, 100), percent(scores.coverage), named))
    print_table(
        "av_localiser: two people who take turns to talk",
        ("", "median error of the talker, cm", "truth in 95% region", "says who talks"),
        rows,
    )
    everybody = (
        (frame.stamp, str(person), *position)
        for frame in frames
        for person, position in enumerate(frame.positions)
    )
    write_table(truth_table, ("time", "track_id", "x", "y", "z"), everybody)
    _draw(picture, frames, scenes)


def _rows(scenes: Sequence[Scene]) -> Rows:
    sources = [(scene.stamp, source) for scene in scenes for source in scene.estimates]
    return Rows(
        [stamp for stamp, _ in sources],
        [source.id for _, source in sources],
        np.reshape([source.position for _, source in sources], (-1, 3)),
        np.reshape([source.covariance for _, source in sources], (-1, 3, 3)),
    )


def _share_with_talker(scenes: Sequence[Scene], frames: Sequence[RoomFrame]) -> float:
    """Return the share of frames whose named speaker is nearest to the one who talks."""
    named = {s.stamp: each for s in scenes for each in s.estimates if each.id == s.speaker_id}
    right = (
        np.linalg.norm(frame.positions - named[frame.stamp].position, axis=1).argmin()
        == frame.speaker
        for frame in frames
        if frame.stamp in named
    )
    return float(sum(right)) / len(frames)


def _draw(path: Path, frames: Sequence[RoomFrame], scenes: Mapping[str, Sequence[Scene]]) -> None:
    shown = frames[len(frames) * 2 // 3]
    talker = shown.positions[shown.speaker]
    with figure(path, "av_localiser, from above: 95% regions of the talker", (11, 5.5)) as canvas:
        whole, near = canvas.subplots(1, 2)
        _draw_rig(whole)
        paths = np.array([frame.positions for frame in frames])
        whole.plot(paths[..., 0], paths[..., 1], "--", color=TRUTH, linewidth=1, zorder=3)
        whole.plot(*_rows(scenes["fused"]).values[:, :2].T, ".", color=FUSED, markersize=2)
        for (name, found), colour in zip(scenes.items(), _COLOURS, strict=True):
            now = [each for s in found if s.stamp == shown.stamp for each in s.estimates]
            now.sort(key=lambda source: float(np.linalg.norm(source.position - talker)))
            for source in now[:1]:
                region = region_outline(source.position[:2], source.covariance[:2, :2])
                whole.fill(*region, color=colour, alpha=0.35)
                near.fill(*region, color=colour, alpha=0.35, label=name)
        near.plot(*talker[:2], "+", color=TRUTH, markersize=12, label="truth")
        near.legend(fontsize="small")
        x, y = talker[:2]
        near.set(title="The talker", xlim=(x - 0.12, x + 0.12), ylim=(y - 0.12, y + 0.12))
        whole.set(title="True paths (dashed) and fused positions")
        for axes in (whole, near):
            axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")


def _draw_rig(axes: Any) -> None:
    cameras = np.array([camera.rig_from_camera.translation for camera in RIG.cameras.values()])
    microphones = np.vstack([array.positions for array in RIG.arrays.values()])
    axes.plot(*cameras[:, :2].T, "s", color=FIRST, label="cameras")
    axes.plot(*microphones[:, :2].T, ".", color=SECOND_SENSOR, label="microphones")
    axes.legend(fontsize="small", loc="upper right")
