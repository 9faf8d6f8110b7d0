"""A study's model language, and its inputs from files."""

import json

import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf
from jaxfrac.study.reader import read_study
from jaxfrac.study.starters import starter

STUDY = """
[model]
equations = { x = "rain + heat" }
inputs.rain = { path = "rain.csv", time = "date", column = "mm", between = "previous" }
inputs.heat = { path = "heat.csv", time = "date" }

[problem]
y0 = { x = "2*x0" }
t_end = 2
tolerance = 1e-9

[ensemble]
sweep.x0 = [0, 1]
save = "final"
"""


def write(folder, study=STUDY, rain="2024-03-01,5\n2024-03-02,1\n2024-03-03,2\n2024-03-04,0\n"):
    (folder / "rain.csv").write_text("date,mm\n" + rain)
    (folder / "heat.csv").write_text("date,heat\n2024-03-02,0\n2024-03-04,2\n")
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def test_dated_inputs_count_from_one_day(tmp_path):
    found = read_study(write(tmp_path))["ensemble"]()
    assert_allclose(found.x, [5, 7])
    rain = json.loads(found.attrs["problem"])["model"]["inputs"]["rain"]
    assert rain == [[-1, 0, 1, 2], [5, 1, 2, 0], "previous"]


@pytest.mark.parametrize(
    "words, given",
    [
        ("value at t = 1 is missing", {"rain": "2024-03-02,1\n2024-03-03,\n2024-03-04,2\n"}),
        ("give each once", {"rain": "2024-03-02,1\n2024-03-02,3\n2024-03-04,2\n"}),
        ("is no time", {"rain": "2024-03-02,1\n,3\n2024-03-04,2\n"}),
        ("needs it from 0 to 3", {"study": STUDY.replace("t_end = 2", "t_end = 3")}),
        ('Did you mean "column"', {"study": STUDY.replace("column", "colum")}),
        (
            "goes with equations",
            {"study": STUDY.replace('equations = { x = "rain + heat" }', 'name = "sir"')},
        ),
    ],
)
def test_bad_inputs(tmp_path, words, given, no_compiling):
    with pytest.raises(jf.InputError, match=words):
        read_study(write(tmp_path, **given))


@pytest.mark.parametrize("name", ["bagley_torvik", "pulse_vaccination", "integrate_and_fire"])
def test_a_starter_gives_the_whole_model_to_type(tmp_path, name, monkeypatch):
    text = starter(name).replace(f'name = "{name}"', "")
    for key in ("equations.", "define.", "events ="):
        text = text.replace(f"# {key}", key)
    problems = []
    monkeypatch.setattr("jaxfrac.study.reader.read_task", lambda *given: problems.append(given[-1]))
    read_study(write(tmp_path, text))
    own, built_in = problems[0].model, getattr(jf.models, name)
    assert own.language == built_in.language and own.equations == built_in.equations
