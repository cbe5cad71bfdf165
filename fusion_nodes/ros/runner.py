"""Take each message through a pipeline: decode, stamp, put in order, step and publish."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any, Generic, TypeVar

from fusion_nodes.errors import InputError
from fusion_nodes.parameters import Settings
from fusion_nodes.ros.common import TF, Message, add_link
from fusion_nodes.ros.markers import Drawing
from fusion_nodes.ros.monitor import (
    DIAGNOSTICS_OUTPUT,
    OUTPUT,
    Monitor,
    for_others,
    parameter_status,
)
from fusion_nodes.ros.pipeline import Pipeline, Result, Results
from fusion_nodes.ros.ports import (
    MARKER_OUTPUT,
    Input,
    Output,
    check_topic,
    resolve_topic,
    side_input,
)
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds
from fusion_nodes.streams.status import ERROR, WARN, Status
from fusion_nodes.streams.stepper import Step, Stepper
from fusion_nodes.streams.timeline import Item, Rewind
from fusion_nodes.streams.transforms import TransformBuffer

INTERNAL_ERROR = "internal error, so the estimator started afresh; please report it"

P = TypeVar("P", bound=Pipeline)

_LINKS = {TF: lambda message: message.transforms}
_TF_INPUTS = (
    side_input("tf", "/tf", _LINKS),
    side_input("tf_static", "/tf_static", _LINKS, latched=True),
)


class Runner(Generic[P]):
    """Owns the order of items, the transforms and the refusals, across changes of parameters.

    `publish` gets each result as it is made, and `log` each warning. A `resilient` runner counts
    a fault of our own and starts afresh, in place of raising it. A `patient` one also waits for
    silent inputs until `end_moment`, since a bag keeps no order within one time of recording.
    `resolve` gives a topic's full name, where that does not follow from the node's full `name`.
    """

    def __init__(
        self,
        pipeline_class: type[P],
        given: Mapping[str, Any],
        publish: Callable[[Result], None] = lambda result: None,
        *,
        name: str = "",
        log: Callable[[str], None] = lambda line: None,
        resolve: Callable[[str], str] | None = None,
        resilient: bool = False,
        patient: bool = False,
    ) -> None:
        self.name = name or pipeline_class.node_name
        namespace, _, node = self.name.rpartition("/")
        self._resolve = resolve or (lambda topic: resolve_topic(topic, namespace, node))
        self.rejections, self._transforms = Rejections(), TransformBuffer()
        self._class, self._publish, self._log = pipeline_class, publish, log
        self._resilient, self._patient = resilient, patient
        self.pipeline = self.build(given)
        self.monitor = Monitor(self.rejections)
        self._stepper = self._new_stepper()
        self._now: int | None = None
        self._last_data: int | None = None
        self._last_diagnostics: int | None = None
        self._drawn: Result | None = None

    def build(self, given: Mapping[str, Any]) -> P:
        """Return a pipeline with these parameters, for `install`; raise `InputError` if bad."""
        return self._class(Settings(given, self._resolve), self.rejections, self._transforms)

    def install(self, pipeline: P) -> None:
        """Go on with this pipeline, which takes over what the present one knows."""
        old, stepper = self.pipeline, self._stepper
        reordered = pipeline.timing != old.timing or _ordering(pipeline) != _ordering(old)
        if reordered:
            self._run(stepper.flush(final=False))
        self.pipeline = pipeline
        pipeline.take_over(old)
        if reordered:
            self._stepper = self._new_stepper()
            if _changes_clock(old, pipeline, stepper.timeout):
                pipeline.reset()
            else:
                self._stepper.take_over(stepper)

    def restart(self) -> None:
        """Start afresh after a pause in which nothing was taken. Transforms and refusals stay."""
        self.pipeline = self.build(self.pipeline.settings.given)
        self.monitor, self._stepper = Monitor(self.rejections), self._new_stepper()
        self._last_data = None

    @property
    def inputs(self) -> list[Input]:
        return _inputs_of(self.pipeline)

    @property
    def outputs(self) -> list[Output]:
        return [DIAGNOSTICS_OUTPUT, *self.pipeline.outputs]

    def deliver(self, port: Input, message: Message, type_name: str, arrival: int | None) -> None:
        """Take one message on one input; several inputs may share a topic."""
        if arrival is not None:
            self.beat(arrival - 1)
        self._now = arrival
        self.monitor.note(port.name, arrival, message)
        self._guarded(port.name, lambda: self._receive(port, message, type_name))

    def preload(self, static: Message) -> None:
        """Take a message of `/tf_static` ahead of its turn, at which its faults are counted."""
        for link in static.transforms:
            with contextlib.suppress(InputError):
                add_link(self._transforms, link, static=True)

    def play(self, items: Sequence[Item]) -> None:
        """Take all items of one stamp, already decoded and on the pipeline's clock.

        Stamps must rise from call to call, so that nothing is left to wait for.
        """
        self.beat(items[0].stamp - 1)
        unordered = {port.name for port in self.pipeline.inputs if not port.ordered}
        for item in items:
            if item.input in unordered:
                self._guarded(item.input, self.pipeline.take, item)
        if ordered := [item for item in items if item.input not in unordered]:
            self._run([Step(items[0].stamp, sorted(ordered, key=attrgetter("input", "key")))])
        self.beat(items[0].stamp)

    def beat(self, now: int) -> None:
        """Publish what is due by `now`; all that arrived until then must have been delivered."""
        while self.pipeline.due is not None and self.pipeline.due <= now:
            self._guarded(self.name, self.pipeline.beat)

    def tick(self, now: int, clock_stalled: bool = False, busy: bool = False) -> None:
        """Let time pass: publish diagnostics once a second, and expire when all is silent.

        A driver that is `busy` still holds messages, so the sensors are not silent.
        """
        self._now = now
        if self._last_data is None or now < self._last_data:
            self._last_data = now
        silence = now - self._last_data
        if busy or silence <= self._stepper.timeout:
            silence = 0
        else:
            self._run(self._stepper.flush(final=False))
        self._guarded(self.name, lambda: self.pipeline.tick(now, silence))
        last = self._last_diagnostics
        if last is None or clock_stalled or not 0 <= now - last < SECOND:
            self._guarded(self.name, lambda: self._diagnose(now, clock_stalled))

    def call(self, service: str, now: int) -> str:
        """Answer a service, after finishing all data that came before the call."""
        self._now = now
        self._run(self._stepper.flush(final=False))
        return self.pipeline.services[service](now)

    def clock_went_back(self, by: int) -> None:
        """Say that simulated time has jumped back by these nanoseconds."""
        self._run(self._stepper.clock_went_back(by))

    def end_moment(self) -> None:
        """Say that all which shares the last time of arrival has come."""
        self._run(self._stepper.poll(self._now, moment_ended=True))

    def flush(self) -> None:
        """Finish at the end of a recording."""
        self._run(self._stepper.flush())
        self._guarded(self.name, self.pipeline.finish)
        self._guarded(self.name, lambda: self._diagnose(self._now or self._stepper.closed or 0))

    def _receive(self, port: Input, message: Message, type_name: str) -> Results:
        item = port.item(message, type_name, self._now)
        if port.ordered:
            self._last_data = self._now
            if not self.pipeline.admit(item, self._stepper.closed):
                self._stepper.wait_for(port.name, False)
            self._run(self._stepper.push(item))
            return
        if port in _TF_INPUTS:
            self._add_transforms(port, item.data)
        else:
            yield from self.pipeline.take(item)
        self._run(self._stepper.poll(self._now))

    def _add_transforms(self, port: Input, links: Iterable[Message]) -> None:
        for link in links:
            try:
                add_link(self._transforms, link, static=port.latched)
            except InputError as error:
                detail = f"'{link.child_frame_id}' in '{link.header.frame_id}'"
                self.rejections.add(port.name, str(error), detail=detail)

    def _run(self, events: Iterable[Step | Rewind]) -> None:
        for event in events:
            if isinstance(event, Rewind):
                self._log("time went back, as when a bag loops: starting afresh")
                self._transforms.rewind(event.abandoned)
                self.pipeline.reset()
            else:
                self._guarded(event.items[0].input, self.pipeline.step, event)

    def _guarded(self, source: str, action: Callable[..., Results], *arguments: Any) -> None:
        """Publish what `action` gives, and count its failure against `source`."""
        try:
            for result in action(*arguments):
                self._publish(result)
                if result.output is MARKER_OUTPUT:
                    self._drawn = result
                elif result.output is not DIAGNOSTICS_OUTPUT:
                    self.monitor.note_result()
        except InputError as error:
            self.rejections.add(source, str(error))
        except Exception as error:
            if not self._resilient:
                raise
            self.rejections.add(source, INTERNAL_ERROR, detail=f"{type(error).__name__}: {error}")
            self.pipeline.reset()

    def _new_stepper(self) -> Stepper:
        pipeline = self.pipeline
        options = (
            lambda item: self.pipeline.ready(item),
            pipeline.independent_keys,
            self._patient,
            pipeline.takes_late_items,
        )
        stepper = Stepper(pipeline.timing, self.rejections, *options)
        for port in pipeline.inputs:
            stepper.wait_for(port.name, port.ordered and port.awaited)
        return stepper

    def _diagnose(self, now: int, clock_stalled: bool = False) -> Results:
        self._last_diagnostics = now
        timeout = nanoseconds(self.pipeline.timing.input_timeout)
        statuses = self.monitor.statuses(self.inputs, now, timeout)
        statuses += [self._stepper.status(), parameter_status(self.pipeline.settings)]
        if clock_stalled and now == 0:
            remedy = "use_sim_time is set, but nothing publishes /clock; play the bag with --clock"
            statuses.append(Status("clock", WARN, remedy))
        statuses += self.pipeline.statuses()
        for line in self.monitor.log_lines(statuses, now):
            self._log(line)
        if self._drawn and any(s.name == OUTPUT and s.level == ERROR for s in statuses):
            blank = Drawing(self._drawn.stamp, self._drawn.frame)
            self._publish(self._drawn._replace(data=blank.serialised))
            self._drawn = None
        statuses = [for_others(status, self.pipeline.settings) for status in statuses]
        yield Result(DIAGNOSTICS_OUTPUT, min(max(now, 0), MAX_STAMP), self.name, statuses)


def check_topics(pipeline: Pipeline) -> None:
    """Refuse topics that ROS would refuse, and inputs that share a name."""
    names = [port.name for port in _inputs_of(pipeline)]
    for port in pipeline.inputs:
        check_topic(port.topic, f"input {port.name}")
        if names.count(port.name) > 1:
            raise InputError(f"two inputs are named {port.name!r}; give each its own name")
    for output in pipeline.outputs:
        check_topic(output.topic, "output")


def _ordering(pipeline: Pipeline) -> list[tuple[Any, ...]]:
    return [(port.name, port.timing, port.ordered, port.awaited) for port in pipeline.inputs]


def _changes_clock(old: Pipeline, new: Pipeline, jump: int) -> bool:
    """Say whether an input's stamps move by more than a correction of its latency would."""
    before = {port.name: port.timing for port in old.inputs}
    pairs = [(p.timing, was) for p in new.inputs if p.timing and (was := before.get(p.name))]
    return any(
        now.stamp_by_arrival != was.stamp_by_arrival
        or nanoseconds(abs(now.time_offset - was.time_offset)) > jump
        for now, was in pairs
    )


def _inputs_of(pipeline: Pipeline) -> list[Input]:
    return [*pipeline.inputs, *(_TF_INPUTS if pipeline.needs_transforms else ())]
