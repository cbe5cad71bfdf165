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
        ("1,a,yes,1", "x is not a number"),
        ("1,a,5-,1", "x is not a number"),
        ("1,a,1.234.567,1", "x is not a number"),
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


def circling(yaw_of, time_of=lambda second: second, header="time"):
    """A table of a car that drives round at 1 rad/s, sampled at 10 Hz."""
    turns = np.arange(200) / 10
    rows = (
        f"{time_of(a):.9g},7,{math.sin(a)},{-math.cos(a)},{yaw_of(a)},{math.cos(a)},{math.sin(a)}"
        for a in turns
    )
    return "\n".join([f"{header},track_id,x,y,yaw,vx,vy", *rows])


def test_degrees_are_refused_but_unwrapped_radians_are_not(tmp_path):
    table = read_table(saved(tmp_path, circling(lambda a: math.degrees(a) % 360)))
    with pytest.raises(InputError, match=r"line 5: yaw is 17.18.*degrees"):
        table.angles("yaw")
    assert read_table(saved(tmp_path, circling(lambda a: a))).angles("yaw")[-1] == 19.9


def test_milliseconds_are_refused_unless_seconds_fit(tmp_path):
    with pytest.raises(InputError, match=r"rises by 100 .* milliseconds"):
        read_table(saved(tmp_path, circling(float, lambda a: 1000 * a))).sensor_times()
    for text in (
        "time,track_id,x,y,vx,vy\n0,a,0,0,2,0\n30,a,60,0,2,0\n60,a,120,0,2,0",
        "time [s],x\n0,0\n30,0\n60,0",
    ):
        assert read_table(saved(tmp_path, text)).sensor_times()[-1] == 60 * 10**9


def test_a_row_that_starts_with_a_hash_is_a_comment_whatever_its_first_column(tmp_path):
    text = 'track_id,time,x\n#7,0,1\n"#8",0,2\n'
    assert [row[1:3] for row in content_of(saved(tmp_path, text), strict=True)] == [("#8", 2)]
    with pytest.raises(InputError, match="every row is a comment"):
        content_of(saved(tmp_path, text.replace('"', "")))
    with pytest.raises(InputError, match="time is neither"):
        content_of(saved(tmp_path, "time,x\n#N/A,1\n0,1"), strict=True)


def test_words_are_numbers_only_in_flags_and_dots_group_only_beside_decimal_commas(tmp_path):
    table = read_table(saved(tmp_path, "time;x;known\n0,5;1.234.567;Yes\n1,5;5-;FALSE"))
    assert (table.numbers("x").tolist(), table.flags("known").tolist()) == ([1234567, -5], [1, 0])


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


def test_a_label_with_a_stray_mark_is_pointed_out_but_not_one_in_capitals(tmp_path):
    (tmp_path / "t.csv").write_text("time,label\n0,car\n1,Car\n2,car.\n")
    table = read_table(tmp_path / "t.csv")
    assert table.text("label") == ["car", "Car", "car."]
    [line] = table.rejections.lines()
    assert "1 × label differs" in line and "line 4" in line
