"""The one interface of every node's work, which live nodes, `replay` and table commands drive."""

from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, ClassVar, NamedTuple

from fusion_nodes.errors import InputError
from fusion_nodes.parameters import Settings
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.common import Factory, Message
from fusion_nodes.ros.definitions.schema import full_type_name
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.ros.ports import Decoder, Input, InputParameters, LiveParameters, Output
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.status import Status
from fusion_nodes.streams.stepper import Step, StepperParameters
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer


class Result(NamedTuple):
    """Plain data for one output, at a stamp in nanoseconds."""

    output: Output
    stamp: int
    frame: str
    data: Any

    def encoded(self, factory: Factory) -> Message:
        """Return it as a message, or as a message's serialised bytes."""
        return self.output.encode(factory, self.stamp, self.frame, self.data)

    def serialised(self) -> bytes:
        """Return its message's bytes, in the quickest way that the output has."""
        if self.output.to_cdr:
            return self.output.to_cdr(self.stamp, self.frame, self.data)
        message = self.encoded(plain_factory)
        return message if isinstance(message, bytes) else serialise(message)


Results = Iterable[Result]


class Pipeline:
    """Plain data in, plain data out, with time read only from stamps and ticks.

    A subclass reads its parameters and lists its `inputs` and `outputs` in `__init__`, and
    overrides the methods that it needs. An `InputError` from any of them, or from a decoder, costs
    that message or step and is counted under its text. `rejections` and `transforms` are the
    runner's, and outlive the pipeline when parameters change.
    """

    node_name: ClassVar[str]
    independent_keys: ClassVar[bool] = False
    """Whether items of different keys (see `Input.key`) need no common order."""
    takes_late_items: ClassVar[bool] = False
    """Whether `step` applies an item at its own stamp, and so takes one that missed its step."""

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        self.settings, self.rejections, self.transforms = settings, rejections, transforms
        self.timing = settings.read(StepperParameters)
        self.live = settings.read(LiveParameters)
        self.inputs: list[Input] = []
        self.outputs: list[Output] = []
        self.services: dict[str, Callable[[int], str]] = {}
        """`std_srvs/Trigger` services by name; each takes the time and returns its reply."""
        self.needs_transforms = False
        """Whether the runner is to fill `transforms` from `/tf` and `/tf_static`."""
        self.due: int | None = None
        """When `beat` is to be called next, by a pipeline that publishes at a rate."""

    def take(self, item: Item) -> Results:
        """Use an item of an input that is not `ordered`, as it arrives."""
        return ()

    def admit(self, item: Item, closed: int | None) -> bool:
        """Note the arrival of an `ordered` item; say whether steps still wait for its input.

        `closed` is the stamp of the last step.
        """
        return True

    def ready(self, item: Item) -> bool:
        """Say whether all that `item` needs, such as transforms, has come; its step waits."""
        return True

    def step(self, step: Step) -> Results:
        """Fuse the ordered items of one stamp."""
        return ()

    def tick(self, now: int, silence: int) -> Results:
        """Let time pass. `silence` is 0 until all sensors have timed out, then their silence."""
        return ()

    def beat(self) -> Results:
        """Publish for the time `due`, from all that has arrived by then, and move `due` on."""
        return ()

    def finish(self) -> Results:
        """Give what is still held, at the end of a recording."""
        return ()

    def reset(self) -> None:
        """Forget all estimates, because time went back."""

    def take_over(self, old: Any) -> None:
        """Go on from `old`, which had other parameters: keep all whose meaning is unchanged."""

    def differs(self, old: "Pipeline", *patterns: str) -> bool:
        """Say whether a parameter whose name fits a pattern, such as `*.topic`, has changed."""
        changed = {name for name, _ in self.settings.values.items() ^ old.settings.values.items()}
        return any(fnmatchcase(name, pattern) for name in changed for pattern in patterns)

    def statuses(self) -> list[Status]:
        """Return the estimator's own diagnostics, such as sensor health."""
        return []

    def warm_up(self) -> None:
        """Load now what would otherwise stall a later step."""

    def read_sensor(
        self, name: str, topic: str, decoders: Mapping[str, Decoder], time_offset: float = 0.0
    ) -> tuple[InputParameters, Mapping[str, Decoder]]:
        """Declare `NAME.topic` and so on; return them, and the decoders that they leave."""
        given = self.settings.read(InputParameters, name, topic=topic, time_offset=time_offset)
        chosen = full_type_name(given.type)
        if chosen and chosen not in decoders:
            raise InputError(
                f"parameter {name}.type is {given.type!r}, but must be empty or one of "
                + ", ".join(decoders)
            )
        return given, {chosen: decoders[chosen]} if chosen else decoders

    def sensor(
        self,
        name: str,
        topic: str,
        decoders: Mapping[str, Decoder],
        time_offset: float = 0.0,
        **options: Any,
    ) -> Input:
        """Return a stamped input; `topic` and `time_offset` are its parameters' defaults."""
        given, decoders = self.read_sensor(name, topic, decoders, time_offset)
        return Input(name, given.topic, decoders, given, **options)
