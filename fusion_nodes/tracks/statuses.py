"""The track fuser's own diagnostics: its output, remarks on its input, and sensor health."""

from collections.abc import Mapping

from fusion_nodes.streams.status import ERROR, HEALTH, OK, SET, WARN, Status, told
from fusion_nodes.tracks import TrackFuser
from fusion_nodes.tracks.core.registration.health import OFFSETS, health_of

BLIND = "blind: it reports nothing where other sensors see objects, so its silence does not count"


class TrackStatuses:
    """`time_offsets` holds what is added to each sensor's stamps already, in seconds."""

    def __init__(self, fuser: TrackFuser, time_offsets: Mapping[str, float]) -> None:
        self._fuser, self._time_offsets = fuser, time_offsets
        self._notes_told = 0
        self.reset()

    def reset(self) -> None:
        self._published = 0

    def observe(self, published: int) -> None:
        self._published = published

    def current(self) -> list[Status]:
        counts = {"published": str(self._published), "held back": str(self._fuser.held_back)}
        output = f"{counts['published']} tracks published, {counts['held back']} held back"
        statuses = [Status("tracks", OK, output, counts)]
        statuses += map(self._health_status, self._time_offsets)
        blind = [
            name for name, each in self._fuser.sensors.items() if each.blind and not each.timed_out
        ]
        statuses.append(
            Status("view", WARN, f"{', '.join(blind)}: {BLIND}", {"blind": ", ".join(blind)})
            if blind
            else Status("view", OK, "every sensor reports what it should see")
        )
        notes = self._fuser.notes
        if notes.total:
            level, self._notes_told = WARN if notes.total > self._notes_told else OK, notes.total
            statuses.append(Status("remarks", level, "; ".join(notes.lines()[:8])))
        return statuses

    def _health_status(self, name: str) -> Status:
        health = health_of(self._fuser, name, self._time_offsets[name])
        values = {"reference": health.against, "pairs": str(health.pairs)}
        for offset in OFFSETS:
            values[f"correction {offset}"] = told(health.correction[offset])
            values[f"sd {offset}"] = told(health.sd[offset])
        values["variance ratio"] = told(health.variance_ratio)
        values["noise scale"] = told(health.noise_scale)
        values["sd noise scale"] = told(health.noise_scale_sd)
        values |= {"disputed with": health.disputed_with, "remedy": health.remedy(name)}
        values |= {SET + key: repr(value) for key, value in health.parameters.items()}
        level = ERROR if health.left_out else WARN if health.problems else OK
        return Status(HEALTH + name, level, health.summary(name), values)
