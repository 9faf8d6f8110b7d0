import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import jaxfrac as jf
from jaxfrac.cli import main
from jaxfrac.study.reader import read_study

CONFIGS = sorted((Path(__file__).parents[1] / "configs").glob("**/*.toml"))
STUDY = """\
# Une étude
[model]
equations = { x = "r*x*(1 - x)" }

[problem]
scheme = "Map"

[sweep]
r = { from = 2, to = 5, count = 4 }
y0.x = [0.3]

[bifurcation]
transient = 1e2
keep = 2
"""


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")],
)
def test_own_equations_however_they_are_saved(tmp_path, encoding, newline):
    study, out = tmp_path / "my.toml", tmp_path / "my_results"
    study.write_text(STUDY, encoding, newline=newline)
    result = cli("run", study)
    assert (result.exit_code, result.stderr) == (0, "")
    assert "bifurcation.png" in result.stdout and "1 of 4 members failed" in result.stdout
    assert sorted(path.suffix for path in out.iterdir()) == [".csv", ".nc", ".png"]
    np.testing.assert_allclose(jf.load(out / "bifurcation.csv").x[0], 0.5)
    assert cli("plot", out / "bifurcation.nc", "--out", tmp_path / "a.pdf").exit_code == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_set(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY, "utf-8")
    cli(
        "run",
        tmp_path / "s.toml",
        "--set",
        "r=2.5",
        "--set",
        "bifurcation.keep=3",
        "--out",
        tmp_path,
    )
    np.testing.assert_allclose(jf.load(tmp_path / "bifurcation.nc").x, [[0.6] * 3])


@pytest.mark.slow
def test_splits_and_convergence_in_a_study(tmp_path):
    (tmp_path / "s.toml").write_text("""
        [model]
        equations.y = "-k*y"
        params.k = 1
        splits.mine.y = { gain = "0", loss = "k" }
        [problem]
        y0 = [1]
        order = 0.5
        dt = 0.01
        t_end = 1
        scheme = { name = "nsfd", split = "mine", denominator = "dt^order" }
        [convergence]
        dt = { from = 0.01, to = 0.005, count = 2, scale = "log" }
        exact.y = "mittag_leffler(-k*t^order, order)"
    """)
    assert cli("run", tmp_path / "s.toml", "--out", tmp_path).exit_code == 0
    assert jf.load(tmp_path / "convergence.nc").observed_order[1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("r*x*(1", "r*2x*(1", '[model]: equation for x: in "r*2x*(1 - x)"'),
        ('"r*x*(1 - x)"', "\"__import__('os')\"", "not arithmetic"),
        ("y0.x = [0.3]", "", "[problem]: y0 is missing"),
        ("y0.x = [0.3]", "y0.x = [0.3]\nrr = [1]", '[sweep]: "rr" is not a knob'),
        ('scheme = "Map"', "dt = 1\norder = 2.5", "order must lie in (0, 2)"),
        ('scheme = "Map"', "dt = 0,5", "decimals with a point"),
        ('"Map"', "“map”", "line 6"),
        ('"Map"', "map", "in quotes"),
        ("count = 4", "cuont = 4", 'Did you mean "count"'),
        ("count = 4", "count = 1e12", "the limit is"),
        ("keep = 2", "", "missing for keep"),
        ("keep = 2", "keep = 2\n[lyapunov]\ntransient = 1\nstep = 5", 'Did you mean "steps"'),
        ("[bifurcation]", "[bifurcaton]", 'Did you mean "bifurcation"'),
        ("# Une", "format_version = 2 #", "newer format version 2"),
    ],
)
def test_bad_studies(tmp_path, no_compiling, old, new, message):
    (tmp_path / "s.toml").write_text(STUDY.replace(old, new), "utf-8")
    (tmp_path / "bifurcation.nc").write_text("earlier")
    result = cli("run", tmp_path / "s.toml", "--out", tmp_path)
    assert result.exit_code == 2 and result.stderr.count("\n") == 1
    assert message in result.stderr and "s.toml" in result.stderr
    assert (tmp_path / "bifurcation.nc").read_text() == "earlier"


def test_bad_arguments(tmp_path, no_compiling):
    study = tmp_path / "s.toml"
    study.write_text(STUDY, "utf-8")
    for arguments, message in [
        (("run", study, "--out", study / "below"), "not a folder"),
        (("run", study, "--set", "order"), "knob=value"),
        (("run", study, "--set", "ordre=1"), 'Did you mean "order"'),
        (("new", "lorentz"), 'Did you mean "lorenz"'),
        (("plot", study), ".nc"),
    ]:
        result = cli(*arguments)
        assert result.exit_code == 2 and message in result.stderr


def test_the_command_itself(tmp_path):
    command = [sys.executable, "-m", "jaxfrac", "run", str(tmp_path / "absent.toml")]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2 and "Traceback" not in result.stderr


@pytest.mark.parametrize("name", jf.models.__all__)
def test_every_model_is_listed_and_has_a_valid_study(name, tmp_path):
    assert next(iter(getattr(jf.models, name).equations.values())) in cli("models").stdout
    (tmp_path / "s.toml").write_text(cli("new", name).stdout, "ascii")
    assert read_study(tmp_path / "s.toml")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_config_is_valid(path):
    assert read_study(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", jf.models.__all__)
def test_every_new_study_runs(name, tmp_path):
    (tmp_path / "s.toml").write_text(cli("new", name).stdout)
    assert cli("run", tmp_path / "s.toml", "--out", tmp_path).exit_code == 0
    assert all(jf.load(path).ok.mean() > 0.9 for path in tmp_path.glob("*.nc"))


@pytest.mark.parametrize(
    ("model", "problem", "expected"),
    [
        ("", "params = { k = 1.25, a = 2 }", {"k": 1.25, "a": 2}),
        ("params.a = 2", "params.k = 1.25", {"k": 1.25, "a": 2}),
        ("params = { k = 9, a = 2 }", "params.k = 1.25", {"k": 1.25, "a": 2}),
        ("", "params = { k = 1, a = 2, kk = 3 }", r'\[problem\]: "kk" is not a parameter'),
        ("", 'params = { k = "fast", a = 2 }', r"\[problem\]: params: k "),
    ],
)
def test_typed_equations_take_their_parameters_from_the_problem(tmp_path, model, problem, expected):
    path = tmp_path / "s.toml"
    path.write_text(f"""
        [model]
        equations.y = "-k*y"
        {model}
        [problem]
        y0 = ["3*a"]
        dt = 0.1
        steps = 2
        {problem}
        [solve]
    """)
    if isinstance(expected, str):
        with pytest.raises(jf.InputError, match=expected):
            read_study(path)
    else:
        found = read_study(path)["solve"].problem
        assert dict(found.params) == expected and found.y0[0] == 6
