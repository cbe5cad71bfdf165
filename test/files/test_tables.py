import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.errors import InputError
from fusion_nodes.files import tables
from fusion_nodes.files.tables import covariance_cells, covariance_columns, read_table, write_table
from fusion_nodes.streams.rejections import Rejections

CLEAN = "time,track_id,x,var_x\n0.5,café,-1.25,0.001\n1.5,7,1234.5,0.04\n"
CONTENT = [(500_000_000, "café", -1.25, 0.001), (1_500_000_000, "7", 1234.5, 0.04)]
HEADER, FIRST, SECOND = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";")

SAME = {
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": f'{HEADER}\n"0,5",café,"-1,25","0,001"\n"1,5",7,"1.234,5","0,04"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "some columns left as text": SEMICOLONS.replace(".", ",").replace("0,0", "0.0"),
    "accents as macOS spells them": CLEAN.replace("é", "e\u0301"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "space after commas": CLEAN.replace(",", ", "),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "pandas index": f",{HEADER}\n0,{FIRST}\n1,{SECOND}\n",
    "r row names": f"{HEADER}\n1,{FIRST}\n2,{SECOND}\n",
    "header as words": CLEAN.replace(HEADER, "Time [s], Track ID ,X (m),VarX"),
    "numpy comment header": "# " + CLEAN,
    "title rows": "Tracks over time and x\nTime,12:00\n\n" + CLEAN,
    "units row": f"{HEADER}\ns,-,m,m^2\n{FIRST}\n{SECOND}\n",
    "empty rows and comments": f"{HEADER}\n\n{FIRST}\n,,,\n  \n# paused\n{SECOND}",
    "two files joined": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n",
    "unsorted": f"{HEADER}\n{SECOND}\n{FIRST}\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("0.5,", "5E-1,").replace("0.001", "1e-3"),
    "dates": CLEAN.replace("0.5,", "1970-01-01T01:00:00.5+01:00,").replace(
        "1.5,", "1970-01-01 00:00:01.500Z,"
    ),
    "code fence": f"```csv\n{CLEAN}```\n",
    "padded by a power failure": CLEAN + "\0" * 50,
}


def saved(folder, content):
    path = folder / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def content_of(path, rejections=None, strict=False):
    table = read_table(path, ["time", "x"], rejections, strict)
    stamps, ids = table.times(), table.text("track_id", "")
    xs, variances = table.numbers("x"), table.variances("x")
    return [(t, ids[r], xs[r], variances[r]) for t, rows in table.steps(stamps) for r in rows]


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(tmp_path, form):
    assert content_of(saved(tmp_path, SAME[form]), strict=True) == CONTENT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: is empty"),
        ("0.5,1\n", "line 1: has no header"),
        ("times,x\n", "line 1: lacks the column time; is it the one called times"),
        ("time,x,X\n0,1,2\n", "two different columns are called x"),
        ("time,x [mm]\n0,1\n", "x is in mm"),
        ("time,x,y\nms,m,m\n0,1,2\n", "time is in ms"),
        ('time,x\n0,"1,234"\n', "line 2: x is '1,234', with a decimal mark or a thousands"),
        ("time;x\n0,5;1.234\n", "line 2: x is '1.234', with a decimal mark or a thousands"),
        ("time,x\n0,5,1,5\n", "line 2: .*decimal commas; no row is usable"),
        ("time,x\n1700000000000000000,1\n", "line 2: .*nanoseconds"),
        ("time,x\n01/02/2024,1\n", "line 2: time is neither seconds nor a date"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"\x01\x02\x00\x00\x03\x00\x00\x07", "not a text file"),
    ],
)
def test_unusable_files_name_their_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        content_of(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("1,a,nan,1", "x is empty or NaN"),
        ("1,a,,1", "x is empty or NaN"),
        ("1,a,-inf,1", "x is infinite"),
        ("1,a,2e9,1", "x lies beyond 1e9"),
        ("1,a,#DIV/0!,1", "x is not a number"),
        ("1,a,1\0\0\0005,1", "x is not a number"),
        ("1,a,1_0,1", "x is not a number"),
        ("1,a,1,about 2", "var_x is not a number"),
        ("nan,a,1,1", "time is neither"),
        ("1e999999999999999999999,a,1,1", "time is neither"),
        ("1,a,1", "more or fewer cells"),
        ('1,"a,1,1', "more or fewer cells"),
    ],
)
def test_a_bad_row_costs_only_itself(tmp_path, row, reason):
    path, rejections = saved(tmp_path, f"{HEADER}\n{FIRST}\n{row}\n{SECOND}\n"), Rejections()
    assert content_of(path, rejections) == CONTENT
    [line] = rejections.lines()
    assert reason in line and "line 3" in line and rejections.total == 1
    with pytest.raises(InputError, match=f"line 3: .*{reason}"):
        content_of(path, strict=True)


def test_a_first_row_of_nan_is_not_taken_for_units(tmp_path):
    assert len(read_table(saved(tmp_path, f"{HEADER}\nnan,a,nan,nan\n{FIRST}"))) == 2


def test_a_header_alone_is_an_empty_table(tmp_path):
    assert content_of(saved(tmp_path, HEADER)) == []


def test_covariances_follow_the_convention(tmp_path):
    table = read_table(saved(tmp_path, "time,sd_x,var_y,cov_y_x\n0,2,3,0.5\n"))
    expected = [[4, 0.5, 0], [0.5, 3, 0], [0, 0, math.nan]]
    np.testing.assert_array_equal(table.covariances("xyz")[0], expected)
    assert covariance_columns("xy") == ["var_x", "var_y", "cov_x_y"]
    assert covariance_cells(table.covariances("xy")).tolist() == [[4, 3, 0.5]]


def test_likely_units_are_pointed_out_but_used(tmp_path):
    table = read_table(saved(tmp_path, "time,yaw\n0,90\n100,45\n200,-170\n"), strict=True)
    assert table.angles("yaw").tolist() == [90, 45, -170] and len(table.times()) == 3
    assert ["degrees" in line for line in table.rejections.lines()] == [True, False]
    assert "milli" in table.rejections.lines()[1]


def test_a_name_in_two_spellings_is_pointed_out(tmp_path):
    table = read_table(saved(tmp_path, "time,object\n0,DESK\n0,desk\n0,desk\n0,box\n"))
    assert table.text("object") == ["DESK", "desk", "desk", "box"]
    [line] = table.rejections.lines()
    assert "1 × object differs" in line and "line 2" in line


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_TABLE_BYTES", 20)
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(saved(tmp_path, CLEAN))


def test_formulas_stay_text(tmp_path):
    names = ["=1+1", "@SUM(A1)", "+x", "-x", "'=y", "<script>", "-1", 'a,"b"\nc']
    write_table(tmp_path / "t.csv", ["time", "id"], [(0, name) for name in names])
    with (tmp_path / "t.csv").open(newline="") as file:
        cells = [row["id"] for row in csv.DictReader(file)]
    assert [cell for cell in cells if cell[0] in "=+-@"] == ["-1"]
    assert read_table(tmp_path / "t.csv").text("id") == names


@given(
    st.lists(
        st.tuples(
            st.integers(-(10**18), 4 * 10**18),
            st.text("ab1,;\"'=é \t", min_size=1).map(lambda text: f"<{text}>"),
            st.floats(-1e9, 1e9),
            st.floats(0, allow_nan=False),
        )
    )
)
def test_what_is_written_reads_back_exactly(tmp_path, rows):
    write_table(tmp_path / "t.csv", HEADER.split(","), rows)
    assert content_of(tmp_path / "t.csv", strict=True) == sorted(rows, key=lambda row: row[0])
