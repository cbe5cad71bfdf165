import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.definitions.idl import parse_idl
from fusion_nodes.ros.definitions.library import find_schema, schema_closure
from fusion_nodes.ros.definitions.schema import parse_msg
from fusion_nodes.ros.definitions.sources import MsgFolders, format_embedded, parse_embedded
from fusion_nodes.ros.plain import PlainFactory
from test.support.message_types import shipped_types

MSG = """
uint8 FULL=3  # A comment.
Header header
string<=8 name "box"
float64[3] size [1, 2, 3.5]
Part[<=2] parts
bool[2] lids
string[] tags
"""
IDL = """
#include "std_msgs/msg/Header.idl"
module shop { module msg {
  typedef double double__3[3];
  module Crate_Constants { const uint8 FULL = 3; };
  @verbatim (language="comment", text="Has ) and ; and // in it." "\\n")
  struct Crate {
    std_msgs::msg::Header header;  // Trailing.
    @default (value="box") string<8> name;
    /* A { block }. */ double__3 size;
    sequence<shop::msg::Part, 2> parts;
    boolean lids[2];
    sequence<string> tags;
  };
}; };
"""


def layout(schema):
    return [(field.name, field.type, field.is_array, field.length) for field in schema.fields]


def test_msg_and_idl_describe_the_same_type():
    [from_idl] = parse_idl(IDL)
    assert from_idl.name == "shop/msg/Crate"
    assert layout(from_idl) == layout(parse_msg("shop/Crate", MSG))


def test_folders_add_types_with_defaults_and_constants(tmp_path):
    (tmp_path / "checkout" / "msg").mkdir(parents=True)
    (tmp_path / "checkout" / "package.xml").write_text("<package><name>shop</name></package>")
    (tmp_path / "checkout" / "msg" / "Crate.msg").write_text(MSG)
    (tmp_path / "checkout" / "msg" / "Part.msg").write_text("int8 from\n")
    factory = PlainFactory(MsgFolders([tmp_path]))
    crate = factory("shop/Crate")(parts=[factory("shop/Part")(from_=-2)], tags=["a", "bc"])
    assert (crate.FULL, crate.name, crate.size.tolist()) == (3, "box", [1, 2, 3.5])
    assert deserialise(serialise(crate), type(crate)) == crate


def test_embedded_text_reads_back():
    for name in shipped_types():
        parsed = parse_embedded(name, "ros2msg", format_embedded(name, {}))
        for part, schema in parsed.items():
            assert layout(schema) == layout(find_schema(part, {}))
        assert not parsed or parsed.keys() == schema_closure(name, {}).keys()


@pytest.mark.parametrize("text", ["int8 a\nint8 a", "int8 a-b c", "int8", "int8[999999999] a"])
def test_bad_definitions_are_refused(text):
    with pytest.raises(InputError, match="shop/msg/Crate"):
        parse_msg("shop/Crate", text)


def test_types_that_hold_themselves_or_explode_are_refused():
    with pytest.raises(InputError, match="holds itself"):
        PlainFactory({"a/msg/A": parse_msg("a/A", "A[] more")})("a/A")
    levels = [parse_msg(f"a/L{n}", f"L{n + 1} left\nL{n + 1} right") for n in range(30)]
    schemas = {schema.name: schema for schema in [*levels, parse_msg("a/L30", "int8 leaf")]}
    with pytest.raises(InputError, match="too many fields"):
        deserialise(b"\0\1\0\0", PlainFactory(schemas)("a/L0"))
