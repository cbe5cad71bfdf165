"""The simulated room: its truth, and a picture of how the localiser did."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.apps.demo.recording import FIRST, FUSED, SECOND_SENSOR, TRUTH, Recording
from fusion_nodes.apps.demo.scenes import RIG, room_frames
from fusion_nodes.audiovisual import Localiser, Scene
from fusion_nodes.audiovisual.io.source_messages import scene_from_message
from fusion_nodes.audiovisual.simulation.room import RoomFrame
from fusion_nodes.files.figures import figure, region_outline
from fusion_nodes.files.tables import write_table

TITLE = "av_localiser: two people who take turns to talk"

_COLOURS = (SECOND_SENSOR, FIRST, FUSED)
_SETTLING = 25
"""Frames that each sense alone is run on before the one that is drawn."""


def write_truth(run: Recording, path: Path) -> None:
    everybody = (
        (frame.stamp, str(person), *position)
        for frame in room_frames(run.start, run.duration)
        for person, position in enumerate(frame.positions)
    )
    write_table(path, ("time", "track_id", "x", "y", "z"), everybody)


def show(run: Recording, picture: Path) -> None:
    """Tell how often the right speaker is named, and draw the scene."""
    frames = list(room_frames(run.start, run.duration))
    before = frames[: len(frames) * 2 // 3][-_SETTLING:]
    ears, eyes = Localiser(RIG), Localiser(RIG)
    scenes = {
        "microphones alone": [ears.step(f.stamp, [], list(f.delays.values())) for f in before],
        "cameras alone": [eyes.step(f.stamp, f.blobs, []) for f in before],
        "fused": [scene_from_message(each) for each in run.messages("/av_localiser/sources")],
    }
    share = _share_with_talker(scenes["fused"], frames)
    print(f"  It names the right speaker in {share:.0%} of the frames; cameras alone name none.")
    _draw(picture, frames, before[-1], scenes)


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


def _draw(
    path: Path, frames: Sequence[RoomFrame], shown: RoomFrame, scenes: Mapping[str, Sequence[Scene]]
) -> None:
    talker = shown.positions[shown.speaker]
    with figure(path, "av_localiser, from above: 95% regions of the talker", (11, 5.5)) as canvas:
        whole, near = canvas.subplots(1, 2)
        _draw_rig(whole)
        paths = np.array([frame.positions for frame in frames])
        whole.plot(paths[..., 0], paths[..., 1], "--", color=TRUTH, linewidth=1, zorder=3)
        fused = [each.position[:2] for scene in scenes["fused"] for each in scene.estimates]
        whole.plot(*np.transpose(fused), ".", color=FUSED, markersize=2)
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
