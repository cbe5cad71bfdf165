"""The track fuser's own diagnostics: its output, remarks on its input, and sensor health."""

from collections.abc import Mapping

from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.tracks import TrackFuser
from fusion_nodes.tracks.health import OFFSETS, Health, SensorHealth

_ASSESS_EVERY = 5 * SECOND
_UNKNOWN = "cannot tell"


class TrackStatuses:
    """`time_offsets` holds what is added to each sensor's stamps already, in seconds."""

    def __init__(
        self, fuser: TrackFuser, reference: str, time_offsets: Mapping[str, float]
    ) -> None:
        self._fuser, self._reference, self._time_offsets = fuser, reference, time_offsets
        self._notes_told = 0
        self.reset()

    def reset(self) -> None:
        self._health = SensorHealth(self._fuser, self._reference)
        self._verdicts = {name: Health() for name in self._time_offsets if name != self._reference}
        self._stamp = self._published = 0
        self._assessed: int | None = None
        self._asked = 0

    def observe(self, stamp: int, published: int) -> None:
        self._stamp, self._published = stamp, published
        self._health.observe()

    def current(self) -> list[Status]:
        # The fit takes some milliseconds, so it is renewed now and then, and when the data pause.
        paused, self._asked = self._asked == self._stamp, self._stamp
        age = _ASSESS_EVERY if self._assessed is None else self._stamp - self._assessed
        if age >= _ASSESS_EVERY or (paused and age > 0):
            self._assessed = self._stamp
            for name in self._verdicts:
                self._verdicts[name] = self._health.assess(name, self._time_offsets[name])
        counts = {"published": str(self._published), "held back": str(self._fuser.held_back)}
        output = f"{counts['published']} tracks published, {counts['held back']} held back"
        statuses = [Status("tracks", OK, output, counts), self._reference_status()]
        statuses += [self._health_status(*entry) for entry in self._verdicts.items()]
        notes = self._fuser.notes
        if notes.total:
            level, self._notes_told = WARN if notes.total > self._notes_told else OK, notes.total
            statuses.append(Status("remarks", level, "; ".join(notes.lines()[:8])))
        return statuses

    def _health_status(self, name: str, health: Health) -> Status:
        values = {"reference": self._reference, "pairs": str(health.pairs)}
        for offset in OFFSETS:
            values[f"correction {offset}"] = _text(health.correction[offset])
            values[f"sd {offset}"] = _text(health.sd[offset])
        values["variance ratio"] = _text(health.variance_ratio)
        return Status(
            f"health of {name}", WARN if health.problems else OK, health.summary(name), values
        )

    def _reference_status(self) -> Status:
        """The reference is at fault only if even its best partner finds it so."""
        judged = [health for health in self._verdicts.values() if health.variance_ratio is not None]
        ratio = min((health.variance_ratio or 0.0 for health in judged), default=None)
        name, values = f"health of {self._reference}", {"variance ratio": _text(ratio)}
        if len(judged) > 1 and all(health.problems for health in judged):
            message = (
                "every other sensor disagrees with this reference; try another reference_sensor"
            )
            return Status(name, WARN, message, values)
        return Status(name, OK, "the reference for the other sensors", values)


def _text(value: float | None) -> str:
    return _UNKNOWN if value is None else f"{value:.4f}"
