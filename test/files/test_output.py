import os

import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import output_file, output_folder, write_text


@pytest.mark.parametrize("failure", [InputError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    write_text(tmp_path / "out.csv", "old")
    with pytest.raises(failure), output_file(tmp_path / "out.csv") as scratch:
        scratch.write_text("half")
        raise failure
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(tmp_path, link):
    source = target = tmp_path / "in.csv"
    source.write_text("precious")
    if link:
        link(source, target := tmp_path / "alias.csv")
    with pytest.raises(InputError, match="would overwrite the input"):
        write_text(target, "", [None, source])
    assert source.read_text() == "precious"


def test_an_input_folder_keeps_its_files(tmp_path):
    (tmp_path / "metadata.yaml").write_text("precious")
    with pytest.raises(InputError, match="part of the input"):
        write_text(tmp_path / "metadata.yaml", "", [tmp_path])


def test_places_where_no_file_can_go(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        write_text(tmp_path / "absent" / "out.csv", "")
    with pytest.raises(InputError, match="is a folder"):
        write_text(tmp_path, "")


def test_dash_is_standard_output(capsys):
    write_text("-", "a,b\n")
    assert capsys.readouterr().out == "a,b\n"


def test_a_folder_with_other_files_is_not_replaced(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="already exists"), output_folder(tmp_path, (), ["a"]):
        pass
    assert (tmp_path / "thesis.tex").exists()
