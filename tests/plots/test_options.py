"""Readable labels, and what a user may choose of a picture."""

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_array_equal
from sweeps import JOBS

import jaxfrac as jf
from jaxfrac.cli import main
from jaxfrac.plots.labels import label


@pytest.mark.parametrize(
    "name, expected",
    [
        ("beta", "β"),
        ("Lambda", "Λ"),
        ("lam_2", "λ₂"),
        ("x12", "x₁₂"),
        ("mu_h", r"$\mathregular{μ_{h}}$"),
        ("birth_rate", "birth rate"),
        ("beta_mosquito", r"$\mathregular{β_{mosquito}}$"),
        ("step_", "step"),
        ("y0.D", "initial D"),
        ("order.x1", "order of x₁"),
        ("dt", "step size Δt"),
        ("a.b + c", "a.b + c"),
    ],
)
def test_names_read_as_in_a_paper(name, expected):
    assert label(name) == expected


def test_states_size_labels_limits_and_title():
    runs = JOBS["ensemble"]()
    assert jf.plot(runs).get_suptitle().startswith("Lorenz system, PECE")
    labels, limits = {"z": "$z_1$", "order": "α"}, {"z": (0, 9), "t": (0, 0.1)}
    figure = jf.plot(runs, states=["z", "x"], size=(3, 4), labels=labels, limits=limits, title="")
    assert [ax.get_ylabel() for ax in figure.axes] == ["$z_1$", "x"] and not figure.get_suptitle()
    assert_array_equal([line.get_ydata() for line in figure.axes[0].lines], runs.z)
    assert figure.axes[0].get_ylim() == (0, 9) and figure.axes[0].get_xlim() == (0, 0.1)
    assert figure.get_size_inches().tolist() == [3, 4]
    assert figure.legends[0].get_texts()[0].get_text() == "α = 0.7"
    with pytest.warns(UserWarning, match="no axis of rho"):
        jf.plot(runs, limits={"rho": (0, 1)})


def test_the_users_own_axes():
    runs, figure = JOBS["ensemble"](), Figure()
    left, right = figure.subplots(1, 2)
    assert jf.plot(runs, states="y", ax=right, title="b") is figure
    assert_array_equal([line.get_ydata() for line in right.lines], runs.y)
    assert right.get_title() == "b" and not (left.lines or figure.get_suptitle())
    jf.plot(runs, phase=("x", "z"), ax=left)
    assert_array_equal(left.lines[0].get_ydata(), runs.z[0])
    with pytest.raises(jf.InputError, match="has 3 panel.*ax has 2"):
        jf.plot(runs, ax=(left, right))


def test_a_plane_keeps_its_labels_in_a_grid_and_its_colours_follow_the_limits():
    model = jf.Model.from_equations({"x": "a*b"}, {"a": 1, "b": 1})
    problem, plane = jf.Problem(model, [0], scheme="map", steps=1), dict.fromkeys("ab", range(5))
    runs, ax = jf.ensemble(problem, plane, save="final"), Figure().subplots(2, 2)[0, 1]
    for own in (ax, None):
        drawn = jf.plot(runs, ax=own, limits={"x": (0, 2)}).axes[1 if own else 0]
        assert (drawn.get_xlabel(), drawn.get_ylabel()) == ("b", "a")
        assert drawn.collections[0].get_clim() == (0, 2)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"states": ["w"]}, '"w" is not a state'),
        ({"states": []}, "one or more"),
        ({"size": (800, 600)}, "inches"),
        ({"labels": {"w": "a"}}, '"w" is not a name'),
        ({"labels": {"x": "$x^$"}}, "cannot be typeset"),
        ({"limits": {"x": 3}}, "needs"),
        ({"title": 3}, "string"),
        ({"ax": "left"}, "matplotlib Axes"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.plot(JOBS["ensemble"](), **options)


def test_a_study_chooses_too(tmp_path, capsys):
    study = 'model.name = "logistic_map"\nproblem = { y0 = [0.3], scheme = "map", steps = 4 }\n'
    (tmp_path / "a.toml").write_text(study + 'solve.plot = { size = [4, 2], labels.y0.x = "a" }')
    (tmp_path / "b.toml").write_text(study + 'solve.plot.states = ["y"]')
    main(["run", str(tmp_path / "a.toml")], standalone_mode=False)
    assert imread(tmp_path / "a_results" / "solve.png").shape[:2] == (300, 600)
    assert main(["run", str(tmp_path / "b.toml")], standalone_mode=False) == 2
    assert "[solve]: plot: states" in capsys.readouterr().err
