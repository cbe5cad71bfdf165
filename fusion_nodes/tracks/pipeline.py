"""The `track_fuser` node: track topics in, fused tracks out."""

from collections.abc import Sequence
from dataclasses import dataclass

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.ros.pipeline import Pipeline, Results
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds, seconds
from fusion_nodes.streams.status import Status
from fusion_nodes.streams.stepper import Step
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer
from fusion_nodes.tracking import assignment
from fusion_nodes.tracks import FuserParameters, TrackFuser
from fusion_nodes.tracks.core.fuser import MAX_SENSORS
from fusion_nodes.tracks.core.motion import MIN_TILT_COSINE
from fusion_nodes.tracks.core.output import published
from fusion_nodes.tracks.core.scans import TILTED, Scan
from fusion_nodes.tracks.core.sources import Sources
from fusion_nodes.tracks.footprint import Footprint, RobotParameters
from fusion_nodes.tracks.frames import TrackFrames
from fusion_nodes.tracks.history import History
from fusion_nodes.tracks.inputs import INFO, SensorInput
from fusion_nodes.tracks.io.drivers import DriverChecks
from fusion_nodes.tracks.io.odometry import MOTION_DECODERS
from fusion_nodes.tracks.outputs import OutputParameters, TrackOutputs
from fusion_nodes.tracks.statuses import TrackStatuses

OTHER_CLOCK = (
    "stamp lies over input_timeout from the node's clock, on which `rate` runs; "
    "set use_sim_time, or the sensor's time_offset or stamp_by_arrival"
)


@dataclass(frozen=True)
class TrackNodeParameters:
    sensors: tuple[str, ...] = parameter(
        ("sensor_a", "sensor_b"),
        "Names of the inputs, unique on the robot; each has parameters under its name.",
    )
    output_frame: str = parameter("", "Frame of the output. Empty: that of the first sensor.")
    fixed_frame: str = parameter(
        "", "A frame that stands still, such as odom, to predict in. Empty: the output frame."
    )
    rate: float = parameter(
        0.0,
        "Publish at this rate, predicted to the present, and wait for no sensor. 0: at each stamp.",
        unit="Hz",
        minimum=0.0,
        maximum=1000.0,
    )


class TrackFuserPipeline(Pipeline):
    node_name = "track_fuser"
    takes_late_items = True

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        super().__init__(settings, rejections, transforms)
        node = self.parameters = settings.read(TrackNodeParameters)
        self._footprint = Footprint(settings.read(RobotParameters))
        self.writer = TrackOutputs(settings.read(OutputParameters))
        sensors = self._sensors = self._read_sensors(node)
        models = {name: sensor.parameters for name, sensor in sensors.items()}
        self.fuser = TrackFuser(models, settings.read(FuserParameters), rejections)
        self.drivers = DriverChecks({name: model.velocity for name, model in models.items()})
        self._period = round(SECOND / max(node.rate, 1e-3)) if node.rate else 0
        self._span = nanoseconds(max(self.timing.input_timeout, self.timing.max_delay))

        # That a peer sees nobody says nothing of the space around this robot.
        self._vital = [name for name in sensors if not sensors[name].origin.is_peer] or [*sensors]
        ports = [
            each.ports(not self._period, name in self._vital) for name, each in sensors.items()
        ]
        self.inputs = [port for kind in zip(*ports, strict=True) for port in kind]
        odometry = self.sensor(
            "odometry", "", MOTION_DECODERS, ordered=False, perishable=False, vital=False
        )
        self.inputs += [odometry] if odometry.topic else []
        self.outputs, self.needs_transforms = self.writer.ports, True

        self.frames = TrackFrames(
            transforms, node.output_frame, node.fixed_frame, bool(odometry.topic)
        )
        offsets = {port.name: seconds(port.time_offset) for port, _ in ports}
        self._statuses = TrackStatuses(self.fuser, offsets)
        self._start()

    def _read_sensors(self, node: TrackNodeParameters) -> dict[str, SensorInput]:
        names = node.sensors
        if not 1 <= len(names) <= MAX_SENSORS or len(set(names)) < len(names):
            raise InputError(f"parameter sensors must hold 1 to {MAX_SENSORS} different names")
        sensors = {name: SensorInput(self, name) for name in names}
        # A file that clones share lists each of them, and so this one too.
        return {name: s for name, s in sensors.items() if not s.origin.is_own_output} or sensors

    def _start(self) -> None:
        self._history = History(self.fuser, self._span)
        self.present = self.fuser
        """The fuser at the time of the last list."""
        self._waiting: list[Item] = []
        self._last_stamp: int | None = None
        self.due = None

    def take_over(self, old: "TrackFuserPipeline") -> None:
        for name in self._sensors.keys() & old._sensors.keys():
            self._sensors[name].take_over(old._sensors[name])
        self.writer.has_withheld = old.writer.has_withheld
        if not self.differs(old, "sensors", "*.velocity", "*.topic", "*.type"):
            self.drivers = old.drivers
        if self.differs(old, "odometry.topic") or not self.frames.take_over(old.frames):
            return
        self._history.take_over(old._history)
        if self.differs(old, "*.time_offset", "*.topic"):
            self.fuser.registration.reset()
        self._last_stamp = old._last_stamp
        if self._period:
            self._waiting = [item for item in old._waiting if item.input in self._sensors]
            self.due = old.due

    def take(self, item: Item) -> Results:
        if item.input.endswith(INFO):
            sensor = self._sensors[item.input.removesuffix(INFO)]
            sensor.info_frame, sensor.lens = item.data
        elif item.input in self._sensors:
            self._hold(item)
        else:
            self.frames.add_motion(item.stamp, self.drivers.motion(item.stamp, item.data))
        return ()

    def admit(self, item: Item, closed: int | None) -> bool:
        sensor = self._sensors[item.input]
        sensor.note(item)
        sources = sensor.sources_of(item)
        if sources is None:
            sensor.first_hand.append(item.stamp)
            return True
        return not (sensor.given.feedback == "detect" and self._is_echo(item, sources, closed))

    def ready(self, item: Item) -> bool:
        sensor, frames = self._sensors[item.input], self.frames
        output = frames.output if frames.output is not None else self._first_frame()
        needs_robot = self._footprint.is_given or self.writer.parameters.publish_obstacles
        return (
            not sensor.lacks_lens(item)
            and frames.ready(sensor.frame_of(item), output, item.stamp, sensor.is_relative)
            and (not needs_robot or frames.ready(self._footprint.frame, output, item.stamp, False))
        )

    def step(self, step: Step) -> Results:
        if self._last_stamp is not None and step.stamp <= self._last_stamp:
            return  # Lists at `rate` had run ahead of the stamps.
        if scans := self._scans(step.items, step.stamp):
            # A late list of tracks is predicted, but late detections are filtered in their turn.
            steps = [(self._own_time(scan) or step.stamp, [scan]) for scan in scans]
            self._history.fuse([*steps, (step.stamp, [])])
            yield from self._publish(step.stamp)

    def beat(self) -> Results:
        now = self.due or 0
        self.due, overdue = now + self._period, now - nanoseconds(self.timing.max_delay)
        items, waiting = list[Item](), list[Item]()
        for item in self._waiting:
            late = (item.arrival or item.stamp) < overdue
            (items if item.stamp <= now and (late or self.ready(item)) else waiting).append(item)
        self._waiting = waiting
        self._history.fuse((scan.report.stamp, [scan]) for scan in self._scans(items, now))
        if self.fuser.stamp is None or now - self.fuser.stamp > self.fuser.timeout + self._span:
            self.due = self.due if waiting else None
        elif self.fuser.stamp <= now <= MAX_STAMP:
            yield from self._publish(now)

    def reset(self) -> None:
        self.frames.rewind(self._last_stamp or 0)
        self.fuser.reset()
        self._statuses.reset()
        self._start()

    def statuses(self) -> list[Status]:
        fuser = self.fuser
        relative = [name for name, sensor in self._sensors.items() if sensor.is_relative]
        inferred = fuser.motion is not None and fuser.motion.twist.any()
        return [
            self.frames.status(relative if fuser.velocities_are_relative else [], bool(inferred)),
            *self._statuses.current(),
            *self.drivers.statuses(),
        ]

    def warm_up(self) -> None:
        assignment.prepare()

    def _hold(self, item: Item) -> None:
        """Keep an item for the next list at `rate`."""
        now = item.stamp if item.arrival is None else item.arrival
        if self._last_stamp is not None and now < self._last_stamp - self._span:
            self.transforms.rewind(self._last_stamp)
            self.reset()
        if abs(now - item.stamp) > self._span or not self._history.reaches(item.stamp):
            raise InputError(OTHER_CLOCK)
        self._sensors[item.input].note(item)
        self._waiting.append(item)
        if self.due is None:
            self.due = -(-now // self._period) * self._period

    def _own_time(self, scan: Scan) -> int | None:
        stamp = scan.report.stamp
        untracked = self.fuser.sensors[scan.report.sensor].untracked or scan.untracked
        return stamp if untracked and self._history.reaches(stamp) else None

    def _is_echo(self, item: Item, sources: Sequence[Sources], closed: int | None) -> bool:
        """Say whether another fuser's list holds our own measurements, or seems to wait for us."""
        last, own = self.fuser.sensors[item.input].stamp, self._sensors
        if closed is not None and max(closed - SECOND, last or 0) < item.stamp <= closed:
            return True
        forwarded = {(sensor, then) for each in sources for sensor, _, then in each}
        return any(name in own and then in own[name].first_hand for name, then in forwarded)

    def _frame_priority(self, item: Item) -> tuple[bool, int]:
        """Rank items by whose frame suits the output: the first sensor's that is no camera."""
        return self._sensors[item.input].lens is not None, list(self._sensors).index(item.input)

    def _first_frame(self) -> str:
        heard = [sensor for sensor in self._sensors.values() if sensor.first_frame is not None]
        heard.sort(key=lambda sensor: sensor.lens is not None)
        return (heard[0].first_frame or "") if heard else ""

    def _scans(self, items: Sequence[Item], stamp: int) -> list[Scan]:
        """Return what is usable of the items, and count the rest."""
        if self.frames.output is None and items:
            self.frames.output = self._first_frame()
        scans, placed = list[Scan](), False
        for item in items:
            sensor = self._sensors[item.input]
            try:
                report = sensor.report(item, self.frames, self.drivers, [*self._sensors.values()])
                placed = True
                # A list whose every row is refused does not say that nothing is there.
                scans += [
                    self._without_robot(scan, sensor.origin.is_peer)
                    for scan in self.fuser.checked([report])
                    if len(scan.tracks) or not len(report.tracks)
                ]
            except InputError as error:
                sensor.refuse(str(error))
        is_stale = self._last_stamp is None or stamp - self._last_stamp > SECOND
        if items and is_stale and not self.parameters.output_frame:
            cameras = (each.first_frame for each in self._sensors.values() if each.lens is not None)
            if not placed or self.frames.output in cameras:
                # The frame that was adopted is no use: a stray first message's, or a camera's.
                self.frames.output = min(items, key=self._frame_priority).frame
        return scans

    def _without_robot(self, scan: Scan, from_peer: bool) -> Scan:
        footprint, stamp = self._footprint, scan.report.stamp
        if footprint.is_given or (from_peer and self.frames.knows(footprint.frame)):
            place = self.frames.extrapolated(footprint.frame, stamp)
            return footprint.cleared(scan, place, from_peer)
        return scan

    def _publish(self, stamp: int) -> Results:
        """Publish the lists for `stamp`, unless no sensor is live or a transform is missing."""
        present, frame = self._history.at(stamp), self.frames.output or ""
        if all(present.sensors[name].timed_out for name in self._vital):
            return
        fixed_from_output, robot = self._level(frame, stamp), self._footprint.frame
        output_from_fixed = fixed_from_output and fixed_from_output.inverse()
        snapshot = self._history.with_lasting_ids(present)
        fused = self.writer.kept(published(snapshot, output_from_fixed, self.rejections))
        if self.writer.parameters.publish_obstacles:
            here = Transform.identity()
            place = (self._level(robot, stamp) or here).inverse() @ (fixed_from_output or here)
            yield self.writer.obstacles(stamp, robot, fused, place)
        self.present, self._last_stamp = present, stamp
        yield from self.writer.results(stamp, frame, fused, present, output_from_fixed)
        self._statuses.observe(len(fused))

    def _level(self, frame: str, stamp: int) -> Transform | None:
        """Return where a frame to publish in is. Only at a rate is that extrapolated."""
        pose = (self.frames.extrapolated if self._period else self.frames.fixed_from)(frame, stamp)
        if pose and not abs(pose.rotation[2, 2]) >= MIN_TILT_COSINE:
            raise InputError(TILTED)
        return pose
