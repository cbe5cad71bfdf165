"""Whatever a pipeline is sent, it goes on, and publishes only finite, valid estimates."""

import copy
import functools
import math
import sys
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusion_nodes.resources import EXAMPLE_MODEL
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.definitions.schema import PRIMITIVES
from fusion_nodes.ros.plain import PlainMessage, type_name_of
from test.support import streams, tags
from test.support.markers import checked_markers

AUTOWARE = "autoware_perception_msgs/msg/TrackedObjects"
DETECTIONS = "vision_msgs/msg/Detection3DArray"
CASES = {
    "tracks": ("track_fuser", {"publish_tf": True}, lambda: streams.tracks(6)),
    "tracks by tf": (
        "track_fuser",
        {"fixed_frame": "odom", "correlation": "independent", "objects_type": DETECTIONS},
        lambda: streams.tracks(6, foreign=AUTOWARE, motion="/tf"),
    ),
    "tracks by twist": (
        "track_fuser",
        {"odometry.topic": "odom", "sensor_a.velocity": "relative", "objects_type": AUTOWARE},
        lambda: streams.tracks(6, foreign=DETECTIONS, motion="odom"),
    ),
    "people": ("av_localiser", {"publish_tf": True}, lambda: streams.people(6)),
    "people unfiltered": ("av_localiser", {"filter": False}, lambda: streams.people(2)),
    "people as in the paper": (
        "av_localiser",
        {"method": "position"},
        lambda: streams.people(2, 1),
    ),
    "poses": ("pose_estimator", {"publish_tf": True}, lambda: streams.pairings(2)),
    "poses gathered": (
        "pose_estimator",
        {"gather": True, "model": streams.PART, "fixed_frame": "camera"},
        lambda: streams.pairings(3),
    ),
    "poses as in the paper": ("pose_estimator", {"method": "iekf"}, lambda: streams.pairings(1)),
    "tags": (
        "pose_estimator",
        {"tag_size": 0.12, "dock_object": "tag_7", "gather": True, "publish_tf": True},
        lambda: tags.stream(2),
    ),
    "audio": ("delay_extractor", {}, lambda: streams.audio(5)),
    "images": ("blob_extractor", {}, lambda: streams.images(3)),
    "clouds": ("patch_matcher", {"model": EXAMPLE_MODEL}, lambda: streams.clouds(1)),
}
FLOATS = [math.nan, math.inf, -math.inf, sys.float_info.max, 1e150, 1e11, 9e8, -9e8, 1e4]
FLOATS += [0.0, -1.0, 1.0, 1e-9, 1e-29, 5e-324]
TEXTS = ["", "0", "base", "odom", "/", "<script>", "a;b:c\n", "é" * 500]


@functools.cache
def clean(case):
    return [(topic, type_name_of(m), serialise(m)) for topic, m in CASES[case][2]()]


def fresh(case):
    return [(topic, deserialise(data, type_name)) for topic, type_name, data in clean(case)]


def places(message):
    """Yield every (message, field) at any depth."""
    for field in message._schema.fields:
        yield message, field
        value = getattr(message, field.name)
        if field.is_message:
            for part in value if field.is_array else [value]:
                yield from places(part)


def odd_value(field, random):
    if field.type == "string":
        return random.choice(TEXTS)
    if field.type == "bool":
        return random.random() < 0.5
    if field.type == "float64":
        return random.choice(FLOATS)
    if field.type == "float32":
        return random.choice([value for value in FLOATS if not 1e38 < value < math.inf])
    limits = np.iinfo(PRIMITIVES[field.type])
    return random.choice([0, 1, 2, 3, 99, 101, 127, int(limits.min), int(limits.max)])


def damage(message, random):
    owner, field = random.choice(
        [(m, f) for m, f in places(message) if not f.is_message or (f.is_array and not f.length)]
    )
    if not field.is_array:
        setattr(owner, field.name, odd_value(field, random))
        return
    items = list(getattr(owner, field.name))
    choice = (
        random.randrange(1 if field.is_message else 0, 1 if field.length else 4) if items else 3
    )
    if choice == 0:
        side, value = math.isqrt(len(items)), odd_value(field, random)
        one = random.randrange(side) * (side + 1)
        for index in random.choice([[one], [random.randrange(len(items))], range(len(items))]):
            items[index] = value
        if field.type == "float64" and random.random() < 0.3:  # Valid, but of an absurd scale.
            items = [item * value for item in map(float, getattr(owner, field.name))]
    else:
        items = [items[:-1], items + copy.deepcopy(items), []][choice - 1]
    setattr(owner, field.name, items)


def check_sound(message):
    for owner, field in places(message):
        if field.type.startswith("float"):
            values = np.array(getattr(owner, field.name), dtype=float)
            assert np.isfinite(values).all(), f"{field.name} of {owner}"
            if field.name.endswith("variance") and not field.is_array:
                assert values >= 0
            elif field.name.endswith(("covariance", "information")) and values.any():
                matrix = values.reshape(math.isqrt(values.size), -1)
                assert (np.diag(matrix) >= -1e-15 * np.abs(matrix).max()).all(), f"{owner}"
                scale = np.sqrt(np.diag(matrix) + 1e-12 * np.abs(matrix).max())
                correlations = matrix / scale / scale[:, None]
                assert np.allclose(correlations, correlations.T, atol=1e-3), f"{owner}"
                assert np.linalg.eigvalsh(correlations)[0] > -1e-3, f"{field.name} of {owner}"


def run(case, messages):
    pipeline = streams.pipeline_of(CASES[case][0], **CASES[case][1])
    return pipeline, streams.play(pipeline, messages)


def estimates(published):
    wanted = ("~/tracks", "~/sources", "~/pose")
    return [(topic, serialise(message)) for topic, message in published if topic in wanted]


@pytest.mark.parametrize("case", CASES)
def test_clean_input_gives_output_and_no_refusal(case):
    pipeline, published = run(case, fresh(case))
    assert not pipeline.rejections.lines()
    assert any(topic != "/diagnostics" for topic, _ in published)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 2**32))
def test_any_sequence_gives_sound_output(case, seed):
    random, messages = Random(seed), fresh(case)
    for _ in range(random.choice([1, 3, 10, 30])):
        damage(random.choice(messages)[1], random)
    for _ in range(random.choice([0, 0, 2, 10])):
        moved = random.randrange(len(messages))
        item = messages[moved] if random.random() < 0.5 else messages.pop(moved)
        messages.insert(random.randrange(len(messages) + 1), item)
    for topic, message in run(case, messages)[1]:
        if topic == "~/markers":
            checked_markers(message)
        else:
            assert isinstance(message, PlainMessage)
            check_sound(deserialise(serialise(message), type_name_of(message)))


def spoil_mean(item, value):
    target = item.scene.point if hasattr(item, "scene") else item
    setattr(target, next(name for name in ("x", "u", "delay") if hasattr(target, name)), value)


def spoil_covariance(item, value):
    target = getattr(item, "scene", item)
    if hasattr(target, "variance"):
        target.variance = value
    else:
        target.covariance = [value, *target.covariance[1:]]


@pytest.mark.parametrize("case", ["tracks", "people", "poses", "poses gathered"])
@settings(max_examples=settings().max_examples // 4)
@given(
    where=st.tuples(st.integers(0, 99), st.integers(0, 99)),
    fault=st.sampled_from(
        [(spoil_mean, value) for value in (math.nan, -math.inf, sys.float_info.max)]
        + [(spoil_covariance, value) for value in (math.nan, -1.0)]
    ),
)
def test_a_bad_item_is_counted_and_is_as_if_never_sent(case, where, fault):
    messages = fresh(case)
    message = messages[where[0] % len(messages)][1]
    items = getattr(message, message._schema.fields[-1].name)
    bad = copy.deepcopy(items[where[1] % len(items)])
    fault[0](bad, fault[1])
    items.insert(where[1] % (len(items) + 1), bad)
    pipeline, published = run(case, messages)
    assert pipeline.rejections.total == 1
    assert estimates(published) == estimates(run(case, fresh(case))[1])
