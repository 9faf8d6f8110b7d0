"""States that are called as a problem's own arguments are: y0 and dy0."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import erfcx

import jaxfrac as jf
from jaxfrac.cli import main

MODEL = jf.Model.from_equations({"y0": "-k*y0", "dy0": "-2*dy0"}, {"k": 1})
PROBLEM = jf.Problem(MODEL, {"y0": 3, "dy0": 5}, order=0.5, dt=0.001, t_end=1)


def test_they_are_solved_swept_saved_and_drawn(tmp_path):
    run = jf.solve(PROBLEM.replace({"y0.dy0": 7}))
    assert_allclose([run["y0"][-1], run["dy0"][-1]], [3 * erfcx(1), 7 * erfcx(2)], rtol=1e-3)
    runs = jf.ensemble(PROBLEM, {"y0.y0": [1, 2]})
    assert_allclose(runs["y0"].isel(t=-1), erfcx(1) * np.array([1, 2]), rtol=1e-3)
    for name in ("runs.nc", "runs.csv"):
        jf.save(runs, tmp_path / name)
        assert jf.load(tmp_path / name).identical(runs)
    assert "y₀" in [axes.get_ylabel() for axes in jf.plot(runs).axes]


@pytest.mark.slow
def test_a_study_fits_them(tmp_path):
    rows = "".join(f"{t},{4 * erfcx(t**0.5)}\n" for t in (0.25, 0.5, 1))
    (tmp_path / "data.csv").write_text(f"t,y0\n{rows}")
    (tmp_path / "ring.toml").write_text(
        'model.equations = { y0 = "-y0", dy0 = "y0" }\n'
        "problem = { y0 = { y0 = 1, dy0 = 0 }, order = 0.5, dt = 0.001 }\n"
        'fit = { data = "data.csv", free = { y0.y0 = [1, 9] }, starts = 2 }\n'
    )
    ran = CliRunner().invoke(main, ["run", str(tmp_path / "ring.toml")])
    assert ran.exit_code == 0, ran.output
    fitted = jf.load(tmp_path / "ring_results" / "fit.nc")["value"].item()
    assert fitted == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("name", ["y0", "dy0"])
def test_the_bare_name_is_no_knob(name):
    with pytest.raises(jf.InputError, match=rf'is a state.*"y0\.{name}"'):
        jf.ensemble(PROBLEM, {name: [1, 2]})
    with pytest.raises(jf.InputError, match=f'"{name}" is taken'):
        jf.Model.from_equations({"x": name}, {name: 1})
