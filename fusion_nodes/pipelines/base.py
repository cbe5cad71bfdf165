"""What all pipelines share. The live node and `replay` drive the same object."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from fusion_nodes.errors import InputError
from fusion_nodes.messages.common import (
    DIAGNOSTICS,
    TF,
    Factory,
    Message,
    add_link,
    stamp_from_time,
)
from fusion_nodes.messages.definitions.schema import full_type_name
from fusion_nodes.parameters import Settings
from fusion_nodes.pipelines.monitor import PARAMETERS, Monitor, diagnostics_message
from fusion_nodes.pipelines.ports import (
    Input,
    InputParameters,
    Output,
    QueueParameters,
    check_topic,
)
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.streams.stepper import Step, Stepper, StepperParameters
from fusion_nodes.streams.timeline import Item, Rewind
from fusion_nodes.streams.transforms import TransformBuffer

Published = list[tuple[str, Message]]
"""Topics as the pipeline names them, each with a message or its serialised bytes."""

INTERNAL_ERROR = "internal error, so the estimator started afresh; please report it"


class Pipeline:
    """Messages in, messages out, with time read only from stamps, arrivals and ticks.

    A subclass reads its parameters and declares its topics in `__init__`, then overrides `step`
    and `reset`, and where it needs them `ready`, `idle` and `statuses`. An `InputError` from any
    of these, or from a converter, costs that message or step and is counted under its text.
    """

    node_name: ClassVar[str]
    independent_keys: ClassVar[bool] = False
    """Whether messages of different keys (see `add_sensor`) need no common order."""

    def __init__(self, settings: Settings, factory: Factory) -> None:
        self.settings, self.factory = settings, factory
        self.timing = settings.read(StepperParameters)
        self.queueing = settings.read(QueueParameters)
        self.rejections = Rejections()
        self.transforms = TransformBuffer()
        self.stepper = Stepper(self.timing, self.rejections, self.ready, self.independent_keys)
        self.monitor = Monitor(self.rejections, nanoseconds(self.timing.input_timeout))
        self.inputs: list[Input] = []
        self.outputs = [Output("/diagnostics", DIAGNOSTICS)]
        self.services: dict[str, Callable[[], str]] = {}
        """`std_srvs/Trigger` services by name; each returns the text of its reply."""
        self.now: int | None = None
        """The driver's time at the present arrival, tick or call."""

        # A driver may replace these five.
        self.name: str = self.node_name
        self.wants: Callable[[str], bool] = lambda topic: True
        self.publish: Callable[[str, Message], None] = self._collect
        self.log: Callable[[str], None] = lambda line: None
        self.raise_internal_errors = True

        self._published: Published = []
        self._last_data: int | None = None
        self._last_diagnostics: int | None = None
        self._clock_stalled = False

    # What a subclass overrides.

    def step(self, step: Step) -> None:
        """Fuse the items of one stamp, and `publish` the result."""

    def reset(self) -> None:
        """Forget all estimates, because time went back."""

    def ready(self, item: Item) -> bool:
        """Say whether the transforms that `item` needs are there; its step waits until then."""
        return True

    def idle(self, silence: int) -> None:
        """Expire what is stale. Called on each tick once all sensors have timed out."""

    def statuses(self) -> list[Status]:
        """Return the estimator's own diagnostics, such as sensor health."""
        return []

    # What a subclass declares.

    def add_sensor(
        self,
        name: str,
        default_topic: str,
        converters: Mapping[str, Callable[[Message], Any]],
        key: Callable[[Message], str] = lambda message: "",
        depth: int = 400,
    ) -> InputParameters:
        """Read a stamped topic through the stepper, with the parameters `NAME.topic` and so on.

        `converters` turns each accepted type into `Item.data`; the first is the default type.
        """
        parameters, types = self.read_input(name, default_topic, converters)

        def handle(message: Message, type_name: str) -> None:
            stamp = self.stamp_of(message, parameters)
            data, frame = converters[type_name](message), message.header.frame_id.lstrip("/")
            self._last_data = self.now
            self._run(self.stepper.push(Item(name, stamp, data, frame, key(message), self.now)))

        self.add_input(Input(name, parameters.topic, types, handle, depth=depth))
        self.stepper.wait_for(name)
        return parameters

    def read_input(
        self, name: str, default_topic: str, types: Iterable[str]
    ) -> tuple[InputParameters, tuple[str, ...]]:
        """Declare a sensor's parameters; return them and the types that they leave possible."""
        parameters = self.settings.read(InputParameters, name, topic=default_topic)
        accepted, chosen = tuple(types), full_type_name(parameters.type)
        if chosen and chosen not in accepted:
            raise InputError(
                f"parameter {name}.type is {parameters.type!r}, but must be empty or one of "
                + ", ".join(accepted)
            )
        return parameters, (chosen,) if chosen else accepted

    def add_input(self, port: Input) -> None:
        """Read a topic past the stepper, as for odometry, calibration or raw audio."""
        check_topic(port.topic, f"input {port.name}")
        if any(other.name == port.name for other in self.inputs):
            raise InputError(f"two inputs are named {port.name!r}; give each its own name")
        self.inputs.append(port)

    def add_output(self, topic: str, type_name: str, latched: bool = False) -> None:
        check_topic(topic, "output")
        self.factory(type_name)  # Refuses a missing package at the start, not at the first result.
        self.outputs.append(Output(topic, type_name, latched))

    def listen_to_transforms(self) -> None:
        """Fill `transforms` from `/tf` and `/tf_static`."""
        for name, static in (("tf", False), ("tf_static", True)):

            def handle(message: Message, _: str, name: str = name, static: bool = static) -> None:
                self._add_transforms(name, message, static)

            port = Input(name, f"/{name}", (TF,), handle, False, latched=static, perishable=False)
            self.add_input(port)

    def stamp_of(self, message: Message, parameters: InputParameters) -> int:
        """Return a message's time on the node's clock."""
        if parameters.stamp_by_arrival and self.now is not None:
            stamp = self.now
        else:
            stamp = stamp_from_time(message.header.stamp)
        stamp += nanoseconds(parameters.time_offset)
        if not 0 <= stamp <= MAX_STAMP:
            raise InputError("stamp is negative or past 2038 once time_offset is added")
        return stamp

    # What a driver calls.

    def receive(
        self, topic: str, message: Message, type_name: str = "", arrival: int | None = None
    ) -> Published:
        """Take one message; its type defaults to the input's first."""
        published: Published = []
        for port in self.inputs:
            if port.topic == topic:
                published += self.deliver(port, message, type_name or port.types[0], arrival)
        return published

    def deliver(
        self, port: Input, message: Message, type_name: str, arrival: int | None
    ) -> Published:
        """Take one message on one input; several inputs may share a topic."""
        self.now = arrival
        self.monitor.note(port.name, arrival)
        if type_name in port.types:
            self._guarded(port.name, port.handle, message, type_name)
        else:
            self.rejections.add(port.name, port.wrong_type(type_name))
        return self._take()

    def tick(self, now: int, clock_stalled: bool = False, busy: bool = False) -> Published:
        """Let time pass: publish diagnostics once a second, and expire when all is silent.

        A driver that is `busy` still holds messages, so the sensors are not silent.
        """
        self.now, self._clock_stalled = now, clock_stalled
        if self._last_data is None or now < self._last_data:
            self._last_data = now
        if not busy and now - self._last_data > self.stepper.timeout:
            self._run(self.stepper.flush(final=False))
            self._guarded(self.name, self.idle, now - self._last_data)
        last = self._last_diagnostics
        if last is None or clock_stalled or not 0 <= now - last < SECOND:
            self._guarded(self.name, self._diagnose, now)
        return self._take()

    def call(self, service: str, now: int) -> tuple[str, Published]:
        """Answer a service, after finishing all data that came before the call."""
        self.now = now
        self._run(self.stepper.flush(final=False))
        return self.services[service](), self._take()

    def end_moment(self) -> Published:
        """Tell a `patient` stepper that all which shares the last time of arrival has come."""
        self.stepper.patient = False
        self.poll()
        self.stepper.patient = True
        return self._take()

    def flush(self) -> Published:
        """Finish at the end of a bag."""
        self._run(self.stepper.flush())
        self._guarded(self.name, self._diagnose, self.now or self.stepper.closed or 0)
        return self._take()

    def poll(self) -> None:
        """Run the steps that were waiting for something which has now come."""
        self._run(self.stepper.poll(self.now))

    def _add_transforms(self, source: str, message: Message, static: bool) -> None:
        for link in message.transforms:
            parent, child = link.header.frame_id, link.child_frame_id
            try:
                add_link(self.transforms, link, static)
            except InputError as error:
                self.rejections.add(source, str(error), detail=f"'{child}' in '{parent}'")
        self.poll()

    def _run(self, events: Iterable[Step | Rewind]) -> None:
        for event in events:
            if isinstance(event, Rewind):
                self.log("time went back, as when a bag loops: starting afresh")
                self.transforms.rewind(event.abandoned)
                self.reset()
            else:
                self._guarded(event.items[0].input, self.step, event)

    def _guarded(self, source: str, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except InputError as error:
            self.rejections.add(source, str(error))
        except Exception as error:
            if self.raise_internal_errors:
                raise
            self.rejections.add(source, INTERNAL_ERROR, detail=f"{type(error).__name__}: {error}")
            self.reset()

    def _diagnose(self, now: int) -> None:
        self._last_diagnostics = now
        timing = {
            "waiting (ms)": f"{1000 * self.stepper.delay:.1f}",
            "waiting for": self.stepper.slowest or "nothing",
            "rewinds": str(self.stepper.rewinds),
        }
        waiting = "no step has had to wait"
        if self.stepper.slowest:
            waiting = f"waiting for {self.stepper.slowest} adds {timing['waiting (ms)']} ms"
        statuses = [*self.monitor.statuses(self.inputs, now), Status("timing", OK, waiting, timing)]
        statuses.append(self._parameter_status)
        if self._clock_stalled and now == 0:
            remedy = "use_sim_time is set, but nothing publishes /clock; play the bag with --clock"
            statuses.append(Status("clock", WARN, remedy))
        statuses += self.statuses()
        for line in self.monitor.log_lines(statuses, now):
            self.log(line)
        stamp = min(max(now, 0), MAX_STAMP)
        self.publish("/diagnostics", diagnostics_message(self.factory, stamp, self.name, statuses))

    @functools.cached_property
    def _parameter_status(self) -> Status:
        """What was set, so that a recorded run says how it was made."""
        settings, misspelt = self.settings, self.settings.misspelt()
        changed = {
            name: str(value)
            for name, value in settings.values.items()
            if value != settings.declared[name].default
        }
        summary = "; ".join(misspelt) or f"{len(changed)} not at their defaults"
        return Status(PARAMETERS, WARN if misspelt else OK, summary, changed)

    def _collect(self, topic: str, message: Message) -> None:
        self._published.append((topic, message))

    def _take(self) -> Published:
        published, self._published = self._published, []
        return published
