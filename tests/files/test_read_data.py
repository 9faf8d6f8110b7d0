# ruff: noqa: E501
import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import jaxfrac as jf

CLEAN = "Day,Lièvre,Note\n0,1250.5,a\n1,NA,b\n13,7,c\n"
FORMS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"Day", "Lièvre" ,"Note"\n"0","1250.5","a\nb"\n"1","",""\n"13","7",""',
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "german": CLEAN.replace(",", ";").replace("1250.5", "1.250,5"),
    "french": CLEAN.replace(",", ";").replace("1250.5", "1\u202f250,5"),
    "swiss": CLEAN.replace("1250.5", "1'250.5"),
    "scientific": CLEAN.replace("1250.5", "1.2505E+03"),
    "comments": "# Lièvre,Day\n" + CLEAN.replace("13,", '# a "gap\n13,'),
    "numpy": "# Day Lièvre\n0 1250.5\n1 nan\n13 7\n",
    "title and source": f"Counts, by day\n\n{CLEAN}\nSource: our own\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "write.csv": '"","Day","Lièvre"\n"1",0,1250.5\n"2",1,NA\n"3",13,7\n',
    "write.table": '"Day" "Lièvre"\n"4" 0 1250.5\n"5" 1 NA\n"9" 13 7\n',
    "letter case": CLEAN.upper(),
    "unsorted": "Day,Lièvre\n13,7\n0,1250.5\n1,\n",
    **{x: CLEAN.replace("NA", x) for x in ("", "n/a", "#N/A", "NaN", "NULL", "-", ".")},
    **{
        form: "Day;Lièvre\n{0:{3}};1250.5\n{1:{3}};\n{2:{3}};7".format(
            *(datetime.date(1978, 1, day) for day in (1, 2, 14)), form
        )
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d")
    },
}


def read(tmp_path, text, encoding="utf-8", **arguments):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding))
    arguments = {"time": "Day", "columns": {"x": "Lièvre"}} | arguments
    return jf.read_data(tmp_path / "data.csv", **arguments)


def assert_clean(data):
    assert_array_equal([data.t, data.x], [[0, 1, 13], [1250.5, np.nan, 7]])


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman"])
def test_encodings(tmp_path, encoding):
    assert_clean(read(tmp_path, CLEAN, encoding))


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    page = book.create_sheet("Counts")
    days = [datetime.date(1978, 1, day) for day in (1, 2, 14)]
    rows = zip(("A", None, None), days, (1250.5, None, "7"), strict=True)
    for row in (["Counts"], [], ["Site", "Day", "Hare"], *rows):
        page.append(row)
    page.merge_cells("A4:A6")
    book.save(path)
    assert_clean(jf.read_data(path, "day", {"x": "hare"}, {"Site": "A"}))
    book.copy_worksheet(page)["C6"] = "=3+4"
    book.save(path)
    assert_clean(jf.read_data(path, "day", {"x": "hare"}, sheet="Counts"))
    for sheet, message in ((None, "Give one as sheet"), ("Counts Copy", 'row 6, column "Hare"')):
        with pytest.raises(jf.InputError, match=message):
            jf.read_data(path, "day", {"x": "hare"}, sheet=sheet)


def test_where_and_experiments(tmp_path):
    text = "time,x,site,dose\n1,5,A,1.0\n1,6,B,1\n2,7,A,2\n0,8,b,1\n"
    chosen = read(tmp_path, text, time=None, columns=None, where={"site": "a", "dose": 1})
    assert list(chosen) == ["x"] and chosen.x.values.tolist() == [5]
    with pytest.warns(UserWarning, match="Only B is kept"):
        both = read(
            tmp_path, text, time=None, columns=["x"], where={"site": ["A", "B"]}, experiment="site"
        )
    assert both.experiment.values.tolist() == ["A", "B", "A"]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("Day;Lièvre\n0;1,250\n1;7", 'row 2, column "Lièvre": "1,250" may be 1250 or 1.25', {"decimal": ","}),
        ("Day,Lièvre\n01/02/2024,1\n01/03/2024,2", 'row 2, column "Day".*two ways', {"date_format": "%d/%m/%Y"}),
        ("Day;Lièvre\n0;1,5\n1;2.5", "row 3.*another decimal mark", None),
        ("Day,Lièvre\n0,1,5\n1,2", "row 2 has 3 cell", None),
        ("Day,Lièvre\n1,4,5\n2,6,1", "row 2 has a cell more", None),
        ("Day,Lièvre\n0,1\n1", "row 3 has 1 cell", None),
        ("Day,Lièvre\n0,1\n1,<5", 'row 3, column "Lièvre": "<5" is not a number', None),
        ("Day,Lièvre\n0,1\nTotal,1", 'row 3, column "Day"', None),
        ("Day,Lièvre\n0,1\n,2", "row 3.*no time", None),
        ('Day,Lièvre\n0,"1\n1,2', "row 2 has a stray quotation", None),
        ("Day,Lievre\n0,1", 'Did you mean "Lievre"', {"columns": {"x": "Lievre"}}),
        ("Day,Lièvre,Lièvre\n0,1,2", "2 columns are called", None),
        ("Day,Lièvre\n", "no rows", None),
        ("", "empty", None),
    ],
)  # fmt: skip
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, message, remedy):
    with pytest.raises(jf.InputError, match=message):
        read(tmp_path, text)
    if remedy:
        assert read(tmp_path, text, **remedy).x[0] in (1.25, 1)
