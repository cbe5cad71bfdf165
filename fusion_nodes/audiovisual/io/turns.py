"""Who spoke when, as an RTTM file."""

import re
from collections.abc import Iterable

from fusion_nodes.audiovisual.core.estimates import Scene
from fusion_nodes.files.output import PathLike, write_text
from fusion_nodes.streams.stamps import SECOND, seconds

_PAUSE = SECOND // 2
"""A shorter silence does not end a turn."""
_WINDOW = SECOND // 25


class Turns:
    """Collects each source's turns from scenes in order of time. Turns may overlap."""

    def __init__(self) -> None:
        self._turns: dict[str, list[list[int]]] = {}

    def note(self, scene: Scene) -> None:
        for source in scene.estimates:
            if source.speaking > 0.5:
                turns = self._turns.setdefault(source.id, [])
                if not turns or scene.stamp - turns[-1][1] > _PAUSE:
                    turns.append([max(scene.stamp - _WINDOW // 2, 0), 0])
                turns[-1][1] = scene.stamp + _WINDOW // 2

    def write(self, path: PathLike, recording: str, inputs: Iterable[PathLike | None]) -> None:
        """Write a line for each turn. `recording` names the take, and speakers are track ids."""
        name = re.sub(r"\s", "_", recording)
        turns = sorted((start, end, who) for who, own in self._turns.items() for start, end in own)
        lines = (
            f"SPEAKER {name} 1 {seconds(start):.3f} {seconds(end - start):.3f} <NA> <NA> {who} "
            "<NA> <NA>\n"
            for start, end, who in turns
        )
        write_text(path, "".join(lines), inputs, is_rttm)


def is_rttm(head: bytes) -> bool:
    return not head or head.startswith(b"SPEAKER ")
