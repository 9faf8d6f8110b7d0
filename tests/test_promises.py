"""Programs keep working, and stored data keeps opening. What is in tests/stored never changes."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from marks import quick_only
from numpy.testing import assert_allclose
from stored_cases import CASES
from sweeps import LORENZ, ORDERS, STORED, assert_same

import jaxfrac as jf
from jaxfrac.analysis.stability.classification import Equilibria, Equilibrium
from jaxfrac.analysis.stability.critical_step import CriticalStep
from jaxfrac.cli import main
from jaxfrac.ensembles import MemberProgram, Members, Work
from jaxfrac.ensembles.fingerprint import fingerprint
from jaxfrac.inference.result import Fit
from jaxfrac.observers.trajectory import trajectory
from jaxfrac.schemes.base import Past, System

V1 = Path(__file__).parent / "stored" / "v1"
JOBS = ("bifurcation", "lyapunov")


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(bare))


def described(name, value):
    """Yield a line for the name, and one for each public part of a class."""
    if not inspect.isclass(value):
        yield name + (arguments(value) if callable(value) else "")
        return
    made_by_users = value in (jf.Model, jf.Problem) or issubclass(value, tuple)
    yield name + (arguments(value) if made_by_users else "")
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    parts = {*vars(value), *vars(value).get("__annotations__", ()), *(x.name for x in fields)}
    for part in sorted(x for x in parts if not x.startswith("_")):
        method = getattr(value, part, None)
        is_method = callable(method) and inspect.isroutine(method)
        yield f"{name}.{part}" + (arguments(method) if is_method else "")


def interface():
    for prefix, module in (("", jf), ("models.", jf.models), ("schemes.", jf.schemes)):
        for name in sorted(module.__all__):
            yield from described(prefix + name, getattr(module, name))
    for returned in (CriticalStep, Equilibria, Equilibrium, Fit, Past, System):
        yield from described(f"<{returned.__name__}>", returned)
    for name in jf.schemes.names():
        yield f"scheme {name} {dict(jf.schemes.get(name).options)}"
    for name, command in main.commands.items():
        yield " ".join(["jaxfrac", name, *(option.opts[0] for option in command.params)])


def test_the_public_names_and_their_arguments():
    """A line may be added to the list, or gain an optional argument. None may go."""
    listed = (Path(__file__).parent / "interface.txt").read_text("utf-8").splitlines()
    assert [line.split(" at 0x")[0] for line in interface()] == listed


@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_results_of_version_1_open_whole(suffix):
    diagram, exponents = (jf.load(V1 / f"{job}.{suffix}") for job in JOBS)
    assert diagram.x.dims == ("μ", "sample") and diagram["μ"].values.tolist() == [1, 2, 3, 4]
    assert diagram.ok.values.tolist() == [True, True, False, False]
    assert_allclose(diagram.x[0], 0.98, atol=0.01)
    assert json.loads(diagram.attrs["problem"])["model"]["equations"] == {"x": "μ*x*(1 - x)"}
    assert {"exponent", "per_step", "uncertainty", "dimension", "failed_at"} <= set(exponents)
    assert all(jf.plot(result).axes for result in (diagram, exponents))


@pytest.mark.parametrize("with_checkpoint", [False, True])
def test_a_study_of_version_1_runs_and_resumes(tmp_path, request, with_checkpoint):
    if with_checkpoint:
        shutil.copytree(V1 / "checkpoint", tmp_path / ".checkpoint")
        request.getfixturevalue("no_compiling")
    result = CliRunner().invoke(main, ["run", str(V1 / "study.toml"), "--out", str(tmp_path)])
    assert result.exit_code == 0 and result.stdout.count("Resumed") == 2 * with_checkpoint
    for job in JOBS:
        new, old = jf.load(tmp_path / f"{job}.nc"), jf.load(V1 / f"{job}.nc")
        for name in old:
            assert_allclose(new[name], old[name], rtol=1e-7, atol=1e-12)


def test_files_of_a_newer_version_are_refused_by_name(tmp_path):
    newer = jf.load(V1 / "bifurcation.nc").assign_attrs(format_version=2)
    for name in ("newer.nc", "newer.csv"):
        jf.save(newer, tmp_path / name)
        with pytest.raises(jf.InputError, match=f"{name}.*version 2.*Upgrade"):
            jf.load(tmp_path / name)
    shutil.copytree(V1 / "checkpoint", tmp_path / ".checkpoint")
    for piece in tmp_path.glob(".checkpoint/*/*.npz"):
        np.savez(piece, format_version=2)
    result = CliRunner().invoke(main, ["run", str(V1 / "study.toml"), "--out", str(tmp_path)])
    assert result.exit_code == 2 and "0-2.npz has the newer checkpoint format 2" in result.stderr


@pytest.mark.parametrize("name", quick_only(STORED, "ensemble", "peaks", "basins", "check"))
def test_each_job_resumes_its_checkpoint_of_version_1(name, tmp_path, monkeypatch):
    expected = STORED[name]()
    shutil.copytree(V1 / "jobs", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("jaxfrac.ensembles.tiles.Runner._launch", None)
    assert_same(STORED[name](checkpoint=tmp_path), expected)


@pytest.mark.filterwarnings("ignore:under atangana_baleanu")
@pytest.mark.parametrize("name", quick_only(CASES, "delay", "pulse", "definition", "tolerance"))
def test_each_feature_resumes_its_checkpoint_of_version_1(name, tmp_path, monkeypatch):
    expected = CASES[name]()
    shutil.copytree(V1 / "features", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("jaxfrac.ensembles.tiles.Runner._launch", None)
    assert_same(CASES[name](checkpoint=tmp_path), expected)


def test_moving_a_kernel_to_another_module_renames_no_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(trajectory, "__module__", "jaxfrac.elsewhere")
    shutil.copytree(V1 / "features", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("jaxfrac.ensembles.tiles.Runner._launch", None)
    assert CASES["delay"](checkpoint=tmp_path).ok.all()


def test_a_new_version_of_a_program_reuses_nothing():
    work = Work("ensemble", MemberProgram(trajectory), key=((), (), ()))
    versions = (dataclasses.replace(work, version=version) for version in (1, 2, 3))
    assert len({fingerprint(LORENZ, Members({}), each) for each in versions}) == 3


def test_a_new_option_of_a_scheme_renames_no_checkpoint(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Later(type(LORENZ.scheme)):
        __module__ = "jaxfrac.schemes.pece"
        corrections: int = 1

    def run(scheme):
        sweep = {"order": ORDERS}
        return jf.ensemble(LORENZ.replace(scheme=scheme), sweep, save_every=7, checkpoint=tmp_path)

    shutil.copytree(V1 / "jobs", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("jaxfrac.ensembles.tiles.Runner._launch", lambda *_: 1 / 0)
    assert run(Later()).ok.all()
    with pytest.raises(ZeroDivisionError):
        run(Later(corrections=2))
