import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxfrac as jf


@pytest.fixture(scope="module")
def results():
    model = jf.Model.from_equations({"x": "β*x^2", "ψ": "x - ψ"}, {"β": 1})
    p = jf.Problem(model, (1, 0), dt=0.3, steps=20, scheme="euler")
    return {
        "solve": jf.solve(p),
        "grid": jf.ensemble(p, {"dt": [0.3, 0.1], "β": [1, -1, 1]}),
        "members": jf.ensemble(p, members={"β": [-1, 1], "y0.x": [1, 2]}),
        "final": jf.ensemble(
            p, {"β": np.linspace(-1, 1, 9), "y0.x": np.geomspace(0.01, 1, 9)}, save="final"
        ),
        "diagram": jf.bifurcation(p, {"β": [-1, 1]}, transient=5, keep=15, points="peaks"),
        "exponents": jf.lyapunov(p, {"β": [-1, 1]}, transient=5, steps=15),
        "all failed": jf.bifurcation(p, {"β": [2, 1]}, transient=19, keep=1),
    }


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_results_come_back_identical(results, tmp_path, suffix):
    path = tmp_path / f"result{suffix}"
    for result in results.values():
        jf.save(result, path)
        loaded = jf.load(path)
        assert loaded.attrs["format_version"] == 1 and loaded.ok.dtype == bool
        if isinstance(result, xr.Dataset):
            xr.testing.assert_identical(loaded, result)
        else:
            np.testing.assert_array_equal(loaded.x, result["x"])
    assert list(tmp_path.iterdir()) == [path]


def test_a_csv_is_one_plain_table(results, tmp_path):
    jf.save(results["grid"], tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["dt", "β", "step", "t", "x", "ψ", "ok", "failed_at", "_jaxfrac"]
    assert len(table) == 2 * 3 * 21 and table.x[1] == 1.3 and table.ok.dtype == bool


def test_a_failed_write_leaves_the_older_file(results, tmp_path):
    path = tmp_path / "a.nc"
    jf.save(results["grid"], path)
    before = path.read_bytes()
    with pytest.raises(TypeError):
        jf.save(results["final"].assign_attrs(bad=object()), path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_files_that_cannot_be_loaded(results, tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with pytest.raises(jf.InputError, match="no such file"):
        jf.load(path)
    jf.save(results["grid"].assign_attrs(format_version=99), path)
    with pytest.raises(jf.InputError, match="format version 99"):
        jf.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(jf.InputError, match="damaged|rows of the"):
        jf.load(path)


def test_a_sorted_csv_is_not_misread(results, tmp_path):
    path = tmp_path / "a.csv"
    jf.save(results["grid"], path)
    lines = path.read_text("utf-8").splitlines()
    path.write_text("\n".join(lines[:2] + sorted(lines[2:])), "utf-8")
    with pytest.raises(jf.InputError, match="sorted or edited"):
        jf.load(path)


def test_pictures_have_labels_and_mark_failures(results, tmp_path):
    for name, result in results.items():
        figure = jf.plot(result)
        figure.savefig(tmp_path / "picture.png", dpi=40)
        assert all(ax.get_ylabel() for ax in figure.axes), name
        assert any(ax.get_xlabel() for ax in figure.axes), name
        assert any("failed" in text.get_text() for text in figure.legends[0].get_texts()), name
    assert [ax.get_ylabel() for ax in jf.plot(results["grid"]).axes] == ["x", "ψ"]
    assert list(jf.plot(results["exponents"]).axes[0].lines[0].get_ydata()) == [0, 0]
    assert len(jf.plot(results["grid"].isel(dt=0, β=1)).axes) == 2


@pytest.mark.parametrize(("separator", "decimal"), [(";", ","), ("\t", ".")])
def test_a_table_that_a_spreadsheet_saved_again_loads(tmp_path, eco, separator, decimal):
    runs = jf.ensemble(eco.replace(steps=3), {"dt": [0.01, 0.02]})
    jf.save(runs, tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv", dtype=str, na_filter=False)
    table.iloc[:, :-1] = table.iloc[:, :-1].map(lambda cell: cell.replace(".", decimal))
    table.to_csv(tmp_path / "runs.csv", sep=separator, index=False)
    assert jf.load(tmp_path / "runs.csv").identical(runs)
