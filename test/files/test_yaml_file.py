import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.errors import InputError
from fusion_nodes.files.yaml_file import format_yaml, parse_yaml, read_mapping, read_yaml

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(28))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50))


def test_values_are_what_people_mean():
    text = "a: 1e-3\nb: 010\nc: '5'\nd: 2024-01-31\n1: 12:30\nno: [true, No, ~, −2.5]\n"
    expected = {"a": 0.001, "b": 10, "c": "5", "d": "2024-01-31", "1": "12:30"}
    assert parse_yaml(text, "f") == {**expected, "no": [True, False, None, -2.5]}


def test_aliases_and_merges():
    content = parse_yaml("a: &lens {f: 600, k: 0}\nb: {k: 1, <<: *lens}\n", "f")
    assert content["b"] == {"f": 600, "k": 1}


def test_no_break_spaces_from_a_web_page():
    assert parse_yaml("a:\n\xa0\xa0b:\xa0[1,\xa02]\n", "f") == {"a": {"b": [1, 2]}}


def test_opencv_files():
    text = "%YAML:1.0\n---\nK: !!opencv-matrix\n  data: [1., 2.5e+02]\n"
    assert parse_yaml(text, "f") == {"K": {"data": [1.0, 250.0]}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "f.yaml").write_bytes("name: café\r\n".encode(encoding))
    assert read_mapping(tmp_path / "f.yaml") == {"name": "café"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2\n", "line 2: a is given twice"),
        ("a:\n\tb: 1\n", "line 2: .*tabs"),
        ("a: [1, 2\n", "is not YAML"),
        ("a: 1\n---\nb: 2\n", "several documents"),
        ("a: !!python/name:os.getcwd ''\n", "the tag"),
        ("a: &a [*a]\n", "names no finished"),
        ("? [a]\n: 1\n", "plain name"),
        pytest.param("[" * 100_000, "nest", id="deep"),
        pytest.param(CHAIN, "nested more than 32", id="deep by aliases"),
        pytest.param(LAUGHS, "counting aliases", id="wide by aliases"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "f")


def test_size_limit(tmp_path):
    (tmp_path / "f.yaml").write_text("#" * 5_000_000)
    with pytest.raises(InputError, match="limit of 4 MiB"):
        read_yaml(tmp_path / "f.yaml")


def test_numpy_values_are_written_plainly():
    assert format_yaml({"a": np.arange(2), "b": (np.float32(0.5),)}) == "a: [0, 1]\nb: [0.5]\n"


_TEXT = st.text(st.characters(blacklist_categories=["Cs"])) | st.sampled_from(["1e3", "no", "null"])
_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | _TEXT,
    lambda inner: st.lists(inner) | st.dictionaries(_TEXT, inner),
    max_leaves=10,
)


@given(_VALUES)
def test_what_is_written_reads_back_here_and_in_pyyaml(value):
    text = format_yaml({"value": value})
    assert parse_yaml(text, "f") == yaml.safe_load(text) == {"value": value}
