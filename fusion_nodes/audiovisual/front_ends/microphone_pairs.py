"""Choose which microphones of one recording to correlate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.sensors.rig import Pair, Rig


@dataclass(frozen=True, eq=False)
class MicrophonePairs:
    """Pairs of microphones on one clock.

    `channels` (n,) are the recording's channels in use, which `first` and `second` (m,) index;
    `positions` (n, 3) are their microphones', and `owners` (n,) number their arrays.
    `limits` (m,) are the longest possible delays, in seconds. Each of `groups` lists the pairs
    that join the same arrays.
    """

    names: tuple[Pair, ...]
    channels: IntArray
    first: IntArray
    second: IntArray
    limits: Array
    groups: list[list[int]]
    positions: Array
    owners: IntArray
    playback: list[int]
    """The channels that carry what the robot plays."""

    @classmethod
    def choose(
        cls,
        rig: Rig,
        arrays: Sequence[str],
        recorded: int,
        cross_spacing: float,
        most: int,
        window: float,
    ) -> "MicrophonePairs":
        """Pair microphones within each of `arrays`, and across them up to `cross_spacing` metres.

        The recording has `recorded` channels. Pairs across arrays fill what those within leave
        of `most`.
        """
        names, channels, owners = _microphones(rig, arrays)
        stated = (rig.arrays[name].playback_channel for name in arrays)
        playback = sorted({channel for channel in stated if channel is not None})
        if (
            channels.max() >= recorded
            and len(arrays) == 1 < len(rig.arrays)
            and len(names) == recorded
        ):
            # One rig file serves for a recording of all arrays, and for that recording split up.
            channels = channels.argsort().argsort()
        if (last := max([channels.max(), *playback])) >= recorded:
            raise InputError(
                f"the rig uses channel {last}, counting from 0, but the audio has {recorded} "
                f"channel{'s' * (recorded != 1)}; record them all, or correct the rig"
            )
        positions = np.array([rig.microphones[name] for name in names]).reshape(-1, 3)
        first, second = np.triu_indices(len(names), 1)
        spacings = np.linalg.norm(positions[first] - positions[second], axis=1)
        limits = spacings / rig.speed_of_sound
        # Two windows must share most of their sound to be compared.
        usable = (limits > 0) & (limits <= window / 3)
        same = owners[first] == owners[second]
        within = _evenly(np.flatnonzero(usable & same), most)
        across = np.flatnonzero(usable & ~same & (spacings <= cross_spacing))
        kept = np.concatenate([within, _evenly(across, most - len(within))])
        if not len(kept):
            raise InputError(
                f"no two microphones are within {window / 3 * rig.speed_of_sound:.1f} m of each "
                "other; give their positions in metres, or lengthen the window"
            )
        first, second = first[kept], second[kept]
        joins = owners[first] * len(arrays) + owners[second]
        groups = [np.flatnonzero(joins == join).tolist() for join in np.unique(joins)]
        pairs = tuple((names[a], names[b]) for a, b in zip(first, second, strict=True))
        return cls(
            pairs, channels, first, second, limits[kept], groups, positions, owners, playback
        )


def _microphones(rig: Rig, arrays: Sequence[str]) -> tuple[list[str], IntArray, IntArray]:
    """Return the microphones' names, channels and indices into `arrays`."""
    if not rig.arrays:
        raise InputError("the rig has no arrays, so it cannot use audio")
    on_channel: dict[int, str] = {}
    owners = []
    for index, name in enumerate(arrays):
        if name not in rig.arrays:
            raise InputError(f"the rig has no array {name!r:.60}; it has {', '.join(rig.arrays)}")
        array = rig.arrays[name]
        for microphone, channel in zip(array.names, array.channels, strict=True):
            if channel in on_channel:
                raise InputError(
                    f"microphones {on_channel[channel]} and {microphone} are both on channel "
                    f"{channel}; correct the rig, or give each array its own file or topic"
                )
            on_channel[channel] = microphone
            owners.append(index)
    return list(on_channel.values()), np.array(list(on_channel)), np.array(owners)


def _evenly(items: IntArray, most: int) -> IntArray:
    if len(items) <= most:
        return items
    return items[np.linspace(0, len(items) - 1, most).round().astype(int)]
