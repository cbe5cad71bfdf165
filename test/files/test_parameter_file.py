import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.files.yaml_file import write_yaml

SCALARS = {
    "1e-3": 0.001,
    "y": True,
    "Off": False,
    "oFF": "oFF",
    "010": 8,
    "089": 89.0,
    "0x1F": 31,
    "+5": 5,
    "5.": 5.0,
    "-.5": -0.5,
    "1_000": "1_000",
    "12:30": "12:30",
    "null": "null",
    "~": "~",
    "'7'": "7",
    '""': "",
    "!!str 7": "7",
    "-.inf": float("-inf"),
    "Infinity": float("inf"),
    "1e999": "1e999",
    "1e-999": "1e-999",
    "0e0": 0.0,
    "99999999999999999999": 1e20,
    "2024-01-31": "2024-01-31",
    "[1e-3, 2.0]": [0.001, 2.0],
    "[y, n]": [True, False],
    "[lidar, '2']": ["lidar", "2"],
}
VALUES = "/**:\n  ros__parameters:\n" + "".join(
    f"    p{number}: {text}\n" for number, text in enumerate(SCALARS)
)
SECTIONS = """
/**:
  ros__parameters: {everywhere: 1, beaten: 1}
fuser:
  ros__parameters: {root_only: 1}
robot:
  fuser:
    ros__parameters:
      beaten: 2
      lidar: {noise: {range: 0.5}, topic: a}
      radar.topic: b
/*/fuser:
  ros__parameters: {one_deep: 1}
/**/fuser:
  ros__parameters: {any_depth: 1}
/robot/other:
  ros__parameters: {not_ours: 1}
"""
ORDER = "fuser:\n  ros__parameters: {a: 1}\n/**:\n  ros__parameters: {a: 2}\n"
REFUSED = {
    "/**:\n  ros__parameters:\n    a: [1.0, 0]\n": "line 3: ROS needs one type",
    "/**:\n  ros__parameters:\n    a: [[1], [2]]\n": "line 3: .*flatten a",
    "/**:\n  ros__parameters:\n    a: &x 1\n    b: *x\n": "line 4: ROS takes no aliases",
    "/**:\n  ros__parameters:\n    a:\n": "line 3: a has no value",
    "/**:\n  ros_parameters:\n    a: 1\n": "line 3: .*ros__parameters",
    "ros__parameters:\n  a: 1\n": "line 1: .*node's name",
    "a: 1\n": "line 1: .*ros__parameters",
}


def saved(tmp_path, text):
    path = tmp_path / "params.yaml"
    path.write_text(text)
    return path


def as_ros_reads(path, namespace):
    rclpy = pytest.importorskip("rclpy")
    context = rclpy.Context()
    rclpy.init(args=["--ros-args", "--params-file", str(path)], context=context)
    try:
        node = rclpy.create_node(
            "fuser",
            namespace=namespace,
            context=context,
            automatically_declare_parameters_from_overrides=True,
        )
        values = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
        node.destroy_node()
    finally:
        context.shutdown()
    return {k: v for k, v in values.items() if not k.startswith(("use_sim", "start_type"))}


def test_values_get_the_types_that_ros_gives(tmp_path):
    values = load_parameters(saved(tmp_path, VALUES), "fuser")
    assert repr(list(values.values())) == repr(list(SCALARS.values()))


def test_sections_apply_by_name_and_wildcard(tmp_path):
    path = saved(tmp_path, SECTIONS)
    assert load_parameters(path, "fuser", "/robot") == {
        **dict.fromkeys(["everywhere", "one_deep", "any_depth"], 1),
        "beaten": 2,
        "lidar.noise.range": 0.5,
        "lidar.topic": "a",
        "radar.topic": "b",
    }
    assert set(load_parameters(path, "fuser")) == {"everywhere", "beaten", "root_only", "any_depth"}


@pytest.mark.parametrize("text", [VALUES, SECTIONS, ORDER], ids=["values", "sections", "order"])
@pytest.mark.parametrize("namespace", ["/", "/robot", "/fleet/robot"])
def test_agrees_with_rclpy(tmp_path, text, namespace):
    path = saved(tmp_path, text)
    theirs, ours = as_ros_reads(path, namespace), load_parameters(path, "fuser", namespace)
    assert repr(sorted(ours.items())) == repr(sorted(theirs.items()))


@pytest.mark.parametrize("text", REFUSED)
def test_refusal_names_line_and_remedy(tmp_path, text):
    with pytest.raises(InputError, match=REFUSED[text]):
        load_parameters(saved(tmp_path, text), "fuser")


@pytest.mark.parametrize("text", REFUSED)
def test_rclpy_refuses_the_same_files(tmp_path, text):
    pytest.importorskip("rclpy")
    with pytest.raises(RuntimeError):
        as_ros_reads(saved(tmp_path, text), "/")


def test_what_we_write_keeps_its_types(tmp_path):
    values = {"a": "y", "b": "1e-3", "c": 1e-9, "d": ["n", "on"], "e": "nan", "f": 2.0, "g": ""}
    write_yaml(tmp_path / "p.yaml", {"/**": {"ros__parameters": values}})
    assert repr(load_parameters(tmp_path / "p.yaml", "fuser")) == repr(values)
