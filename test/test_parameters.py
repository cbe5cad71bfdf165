from dataclasses import dataclass

import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.parameters import Settings, parameter


@dataclass(frozen=True)
class Example:
    gate: float = parameter(1.0, "Gate.", unit="m", above=0.0, maximum=100.0)
    count: int = parameter(3, "Count.", minimum=1)
    method: str = parameter("fast", "Method.", choices=("fast", "slow"))
    on: bool = parameter(True, "Switch.")
    names: tuple[str, ...] = parameter((), "Names.")
    box: tuple[float, ...] = parameter((), "Box.", lengths=(0, 2))


def test_values_take_the_declared_types():
    given = {"a.gate": 30, "a.count": 2.0, "a.names": [""], "a.box": [1, 2]}
    example = Settings(given).read(Example, "a", method="slow")
    assert example == Example(30.0, 2, "slow", True, (), (1.0, 2.0))
    assert (type(example.gate), type(example.count), type(example.box[0])) == (float, int, float)


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("gate", 0, "above 0"),
        ("gate", 101, "at most 100"),
        ("gate", float("nan"), "finite"),
        ("gate", 10**400, "finite"),
        ("gate", "wide", "a number"),
        ("gate", True, "a number"),
        ("count", 1.5, "whole number"),
        ("method", "quick", "one of fast, slow"),
        ("method", True, "quotes"),
        ("on", 1, "true or false"),
        ("box", [1.0], "0 or 2 values"),
    ],
)
def test_a_bad_value_is_refused_with_the_remedy(name, value, remedy):
    with pytest.raises(InputError, match=f"parameter {name} is .*{remedy}"):
        Settings({name: value}).read(Example)


def test_a_misspelt_name_is_pointed_out():
    settings = Settings({"gaet": 2.0, "use_sim_time": True})
    settings.read(Example)
    assert settings.misspelt() == [
        "parameter gaet is unknown and has no effect; did you mean gate?"
    ]
