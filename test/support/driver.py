"""Drive a pipeline with messages in one process, as a node would."""

from fusion_nodes.apps.catalogue import pipeline_class
from fusion_nodes.resources import EXAMPLE_MODEL, EXAMPLE_RIG
from fusion_nodes.ros.common import MARKERS
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.ros.runner import Runner, check_topics


def with_rig(node, given):
    """Name the example rig for a node that needs one, unless its sensors are given.

    The matcher gets the example model.
    """
    if node == "patch_matcher":
        return {**given, "model": given.get("model") or EXAMPLE_MODEL}
    needs = node in ("av_localiser", "delay_extractor") and not any(given.get("live_cameras", ()))
    return {**given, "rig": given.get("rig") or EXAMPLE_RIG} if needs else given


def levels_of(diagnostics):
    """Return the level of each status of a `DiagnosticArray`, by its short name."""
    return {status.name.partition(": ")[2]: ord(status.level) for status in diagnostics.status}


class Driven:
    """Each call returns the (topic, message) that it published. `node` is a name or a class."""

    def __init__(self, node, given=(), markers=True, **options):
        self.markers, self._published = markers, []
        kind = pipeline_class(node) if isinstance(node, str) else node
        self.runner = Runner(kind, dict(given), self._publish, **options)
        self.rejections = self.runner.rejections
        check_topics(self.pipeline)

    @property
    def pipeline(self):
        return self.runner.pipeline

    def receive(self, topic, message, type_name="", arrival=None):
        """Take one message; its type defaults to the input's first."""
        for port in self.runner.inputs:
            if port.topic == topic:
                self.runner.deliver(port, message, type_name or port.types[0], arrival)
        return self._take()

    def tick(self, now, **options):
        self.runner.tick(now, **options)
        return self._take()

    def change(self, changed):
        self.runner.install(self.runner.build({**self.pipeline.settings.given, **changed}))

    def flush(self):
        self.runner.flush()
        return self._take()

    def statuses(self):
        return self.pipeline.statuses()

    def _publish(self, result):
        if self.markers or result.output.type != MARKERS:
            self._published.append((result.output.topic, result.encoded(plain_factory)))

    def _take(self):
        published, self._published = self._published, []
        return published
