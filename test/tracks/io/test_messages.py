import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import MAX_STAMP
from fusion_nodes.tracks.core.tracks import Contribution, Tracks, text_array
from fusion_nodes.tracks.io.messages import tracks_to_cdr, tracks_to_message

TEXT = st.text(max_size=9)
SOURCES = st.lists(st.builds(Contribution, TEXT, TEXT, st.integers(-(2**62), 2**62)), max_size=3)
ROWS = st.lists(st.tuples(TEXT, TEXT, st.integers(0, 255), SOURCES.map(tuple)), max_size=4)


@given(st.integers(0, MAX_STAMP), TEXT, ROWS, st.booleans())
def test_bytes_written_from_arrays_are_those_of_the_message(stamp, frame, rows, is_fused):
    ids, labels, flags, sources = zip(*rows, strict=True) if rows else [()] * 4
    rng, n = np.random.default_rng(0), len(rows)
    tracks = Tracks(
        text_array(ids),
        rng.normal(size=(n, 8)),
        rng.normal(size=(n, 8, 8)),
        np.array(flags, dtype=int),
        rng.normal(size=(n, 2)),
        rng.random((n, 2)),
        rng.random(n),
        text_array(labels),
        sources if is_fused else None,
    )
    message = tracks_to_message(plain_factory, stamp, frame, tracks)
    assert tracks_to_cdr(stamp, frame, tracks) == serialise(message)
