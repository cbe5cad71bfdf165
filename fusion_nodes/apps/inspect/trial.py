"""Run the drafted track fuser on the start of the bag, to learn what it decides of its drivers."""

import itertools
from collections.abc import Iterable

from fusion_nodes.apps.inspect.draft import Draft
from fusion_nodes.apps.replay.nodes import tf_namespace_of
from fusion_nodes.apps.replay.player import Replay, ReplayNode
from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.storage import RawRecord
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import DECIDED
from fusion_nodes.tracks.pipeline import TrackFuserPipeline

_NODE = "track_fuser"
_LONGEST = 15 * SECOND


def try_track_fuser(draft: Draft, bag: BagReader) -> list[str]:
    """Set each sensor's `velocity` where the data tells it; return the findings, by topic."""
    given = draft.values.get(_NODE)
    if not given:
        return []
    types = {name: topic.type for name, topic in bag.topics.items()}
    try:
        node = ReplayNode(
            _NODE, given, _NODE, draft.namespace, tf_namespace_of(types, draft.namespace)
        )
    except InputError as error:
        return [str(error)]
    replay = Replay(bag, [node])
    replay.play(_start_of(bag.raw(replay.topics)))
    pipeline = node.runner.pipeline
    assert isinstance(pipeline, TrackFuserPipeline)
    for name, velocity in pipeline.drivers.velocities.items():
        if velocity.is_settled:
            draft.set(_NODE, f"{name}.velocity", velocity.reading, "as its positions show")
    decided = [status.values for status in pipeline.statuses() if status.name == DECIDED]
    lines = [(name, text) for values in decided for name, text in values.items()]
    lines += [(name, f"all is refused: {why}") for name, why in node.outcome.refused().items()]
    return [f"{given[f'{name}.topic']}: {text}" for name, text in lines]


def _start_of(records: Iterable[RawRecord]) -> Iterable[RawRecord]:
    end = None

    def is_early(record: RawRecord) -> bool:
        nonlocal end
        if end is None and not record[0].endswith("/tf_static"):
            end = record[1] + _LONGEST
        return end is None or record[1] <= end

    return itertools.takewhile(is_early, records)
