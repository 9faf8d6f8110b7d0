"""Every row of data is read, or the reader says why not."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import jaxfrac as jf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, time=None, columns=("x",), **more):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return jf.read_data(tmp_path / "a.csv", time, columns, **more)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "pot,t,x\nA,0,5\n#7,1,6\n%8,2,7",
        "pot t x\n#a 0 5\n#a 1 6\n//b 2 7",
        'pot;t;x\nA;0;5\n"# A";1;6\n"#A";2;7',
        'pot,t,x\n# dry, "hot, windy\nA,0,5\n"# wet, cold",,\nA,1,6\n% 2 lost\nA,2,7\n#,,',
        "t,x\n0,5\n#1,99\n# 1,99\n1,6\n########\n2,7\nSource: Survey 2020",
        't,x,note\n0,5,"see\n# 4"\n1,6,\n2,7,',
        '"pot\nname",t,x\nA,0,5\nA,1,6\n"pot\nname",t,x\nA,2,7',
        "Depth,20\nx,t\n5,0\n6,1\n7,2",
    ],
)
def test_labels_are_told_from_comments(read, text):
    assert read(text).x.values.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("pot,t,x\nA,0,5\n#A,1,6", "3: left out as comments", [5]),
        ("pot,t,x\nA,0,5\n# B,1,6", "3: left out as comments", [5]),
        ("pot,t,x\nA,0,5\n#B,1,6", "3: read as data", [5, 6]),
        ("0,5\n1,6\nt,x\n2,7", "1, 2: left out, being above", [7]),
        ("# t,x\n0,5\nt,x\n2,7", "2: left out, being above", [7]),
        ('t,x,note\n0,5,"\n1,6,"\n2,7,', "2: a quotation runs on", [5, 7]),
    ],
)
def test_a_doubtful_row_is_named(read, text, message, values):
    with pytest.warns(UserWarning, match=message):
        assert read(text).x.values.tolist() == values


@pytest.mark.parametrize(
    "last", ["pot,t,x\nA,0,5\n" + row for row in ("#1,,6", "#1,1", "North;1;6", "pot,x,t\nA,6,1")]
    + ["t,x\n0,5\n" + row for row in ("#####,6", "#SPILL!,6", '"#1",6')],
)  # fmt: skip
def test_a_broken_row_is_refused(read, last):
    with pytest.raises(jf.InputError, match="row 3"):
        read(last)


def test_a_last_date_without_a_value_is_no_note(read):
    data = read("t,x\nFebruary 2021,5\nMarch 2021,")
    assert_array_equal([data.t, data.x], [[0, 28], [5, np.nan]])


def test_a_heading_that_starts_like_a_comment(read):
    assert read("% cover,t\n5,0", columns={"x": "% cover"}).x.values.tolist() == [5]


def test_where_names_the_spellings_that_it_leaves_out(read):
    text = "dose,t,x\n2,0,5\n2.0,1,6\n3,2,7"
    assert read(text, where={"dose": np.int64(2)}).x.values.tolist() == [5, 6]
    with pytest.warns(UserWarning, match="Only 2 is kept"):
        assert read(text, where={"dose": "2"}).x.values.tolist() == [5]


def test_labels_are_one_experiment_however_accents_are_stored(read, tmp_path):
    text = "pot,t,x\n\xe9,0,5\ne\u0301,1,6"
    assert read(text, experiment="pot").experiment.values.tolist() == ["\xe9"] * 2
    (tmp_path / "a.csv").write_text("pot,t,x\nЮг,0,5", "cp1251")
    with pytest.warns(UserWarning, match="are a guess"):
        jf.read_data(tmp_path / "a.csv", experiment="pot")


def test_serial_dates(read):
    rows = ";x\n45383;5\n45384,5;6\n45397;7"
    for heading in ("Date", "sample_date", "SampleDate", "Datum"):
        data = read(heading + rows, heading)
        assert data.t.values.tolist() == [0, 1.5, 14] and data.first_date == "2024-04-01T00:00:00"
    for heading in ("time (s)", "Julian date", "update"):
        assert read(heading + rows, heading).t[0] == 45383
    with pytest.warns(UserWarning, match="45383 may be a date"):
        assert read("time" + rows).t[0] == 45383
    assert read("t,x\n40000,5\n41000,6").t[0] == 40000
    assert read("date,x\n1990,5\n1991,6", "date").t[0] == 1990


def test_what_a_workbook_holds_beside_numbers(tmp_path):
    book, hour = openpyxl.Workbook(), datetime.timedelta(hours=1)
    rows = [
        ["#4", 3 * hour, 5],
        ["# rained"],
        ["B", 12 * hour, '=""'],
        ["%C", 60 * hour, "7\xa0000,5"],
    ]
    for row in (["pot", "t", "x"], *rows):
        book.active.append(row)
    book.active["XFD99999"].number_format = "0.0"
    book.save(tmp_path / "raw.xlsx")
    # As a spreadsheet saves a formula that it has calculated to be empty text:
    with zipfile.ZipFile(tmp_path / "raw.xlsx") as old:
        with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b'<c r="C4"', b'<c r="C4" t="str"'))
        data = jf.read_data(tmp_path / "a.xlsx", experiment="pot")
    assert_array_equal([data.t, data.x], [[0.125, 0.5, 2.5], [5, np.nan, 7000.5]])
    assert data.experiment.values.tolist() == ["#4", "B", "%C"]
