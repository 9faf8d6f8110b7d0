"""Results read well, and a user's text stays text."""

import csv
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.text import Text

import jaxfrac as jf
from experiments.papers.report import Table, write_report
from jaxfrac.cli import main
from jaxfrac.study.text import read_tables

LABELS = ["=SUM(A1)", "_first", r"costs $5 \frac or $6", 'β, "quoted"']


def test_results_read_well():
    problem = jf.Problem(jf.models.brusselator, (1, 1), order=0.8, dt=0.1, steps=100)
    assert "y: b*x - x^2*y" in repr(problem.model)
    assert repr(problem).splitlines()[1:] == [
        "  y0 = (1, 1)",
        "  order = 0.8; dt = 0.1; t0 = 0; steps = 100",
        "  a = 1, b = 3",
    ]
    heading, columns, *rows = repr(jf.solve(problem)).splitlines()
    assert heading == "Solution of 101 points: ok" and columns.split() == ["t", "x", "y"]
    assert len(rows) < 10 and "Try a smaller dt" in repr(jf.solve(problem.replace(dt=9)))
    assert repr(jf.equilibria(problem)).startswith("(x = 1, y = 3): unstable focus")
    batch = jax.vmap(lambda a: jf.solve(problem.replace(a=a)))(np.ones(2))
    assert repr(batch).startswith("Solution(") and "a = 1, 1" in repr(batch.problem)


def test_labels_in_a_picture_and_a_table(tmp_path):
    model = jf.Model.from_equations({"θ_1": "-θ_1"}, name="$x^$ & <b>")
    problem = jf.Problem(model, [1], dt=0.1, steps=3, scheme="euler")
    runs = jf.compare(problem, dict.fromkeys(LABELS, {}))
    figure = jf.plot(runs)
    figure.savefig(tmp_path / "runs.png")  # As mathematics, two of these would not parse.
    assert {*LABELS, "θ₁", model.name} <= {text.get_text() for text in figure.findobj(Text)}
    jf.save(runs, tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", encoding="utf-8-sig", newline="") as file:
        cells = {row["variant"] for row in csv.DictReader(file)}
    assert cells == {"'=SUM(A1)", *LABELS[1:]}
    assert jf.load(tmp_path / "runs.csv").variant.values.tolist() == LABELS


def test_file_names(tmp_path):
    study = tmp_path / "étude [1] $HOME %s {x}*.toml"
    study.write_text(
        '[model]\nname = "Henon"\n[problem]\ny0 = [0, 0]\nscheme = "map"\nsteps = 5\n[ensemble]'
    )
    assert CliRunner().invoke(main, ["run", str(study)]).exit_code == 0
    written = sorted(path.name for path in (tmp_path / f"{study.stem}_results").iterdir())
    assert written == ["ensemble.csv", "ensemble.nc", "ensemble.png"]


def test_the_index_page(tmp_path):
    table = Table("a < b & c", ["<th>"], [["<script>"]])
    write_report([SimpleNamespace(__doc__="<h1>β", items=lambda: [table])], tmp_path)
    page = (tmp_path / "index.html").read_text("utf-8")
    assert all(x in page for x in ("a &lt; b &amp; c", "&lt;script&gt;", "&lt;h1&gt;β"))


@pytest.mark.parametrize("encoding", ["shift_jis", "big5", "gbk", "euc_kr", "iso2022_jp"])
@pytest.mark.parametrize("text", ['a = "表"', 'a = "功能"', "表 = 1", 'a = """\n# 功能"""'])
def test_a_study_in_a_legacy_encoding(tmp_path, encoding, text):
    (tmp_path / "a.toml").write_text(text, encoding)
    with pytest.raises(jf.InputError, match="encoding other than UTF-8"):
        read_tables(tmp_path / "a.toml")


def test_a_legacy_encoding_in_comments_hides_no_other_fault(tmp_path):
    (tmp_path / "a.toml").write_text('a = "#" # "表"\nb = True', "shift_jis")
    with pytest.raises(jf.InputError, match="line 2.*lower case"):
        read_tables(tmp_path / "a.toml")
