import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.text_file import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["é", "name: Küche – 5 €\n"])
def test_each_encoding_gives_the_same_text(tmp_path, encoding, text):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "file", 1000) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_gets_the_remedy(tmp_path, encoding):
    (tmp_path / "file").write_bytes("time,x\n0,1\n".encode(encoding))
    with pytest.raises(InputError, match="byte-order mark; save it as UTF-8"):
        read_text(tmp_path / "file", 1000)


def test_an_empty_file_is_empty_text(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert read_text(tmp_path / "file", 1000) == "" and not caplog.records
