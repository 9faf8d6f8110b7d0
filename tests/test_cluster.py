import os
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client, LocalCluster
from sweeps import FEW_THEN_ALL, JOBS, LOGISTIC, assert_same

import jaxfrac as jf
from jaxfrac.batch.checkpoint import Pieces
from jaxfrac.cli import main

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("names", FEW_THEN_ALL)
def test_a_cluster_gives_the_answers_of_one_machine(client, monkeypatch, names):
    expected = {name: JOBS[name]() for name in names}
    monkeypatch.setattr("jaxfrac.batch.running.local_tiles", None)
    for name in names:
        assert_same(JOBS[name](client=client), expected[name])


def test_workers_compile_a_python_model_once(client):
    def compilations():
        from jaxfrac.batch.tiles import _compiled

        return _compiled.cache_info().misses

    model = jf.Model(lambda t, y, p: p["r"] * y * (1 - y), ["x"], {"r": 1})
    problem, before = jf.Problem(model, [0.3], scheme="map", steps=200), client.run(compilations)
    for highest in (2.5, 2.8):
        r = np.linspace(2, highest, 20_000)
        found = jf.ensemble(problem, {"r": r}, save="final", client=client)
        np.testing.assert_allclose(found.x, 1 - 1 / r)
    assert [count - before[name] for name, count in client.run(compilations).items()] == [1, 1]


def test_a_study_runs_on_a_scheduler(client, tmp_path, monkeypatch):
    study = tmp_path / "study.toml"
    study.write_text(
        'model.name = "logistic_map"\nproblem = { y0 = [0.3], scheme = "map", steps = 99 }\n'
        'sweep.r = [2, 2.5]\nensemble.save = "final"'
    )
    monkeypatch.setattr("jaxfrac.batch.running.local_tiles", None)
    result = CliRunner().invoke(main, ["run", str(study), "--scheduler", client.scheduler.address])
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(jf.load(tmp_path / "study_results/ensemble.nc").x, [0.5, 0.6])


def test_a_model_that_cannot_travel_is_refused(client):
    lock = threading.Lock()
    model = jf.Model(lambda t, y, p: y * bool(lock), ["x"])
    with pytest.raises(jf.InputError, match="cannot be sent"):
        jf.ensemble(jf.Problem(model, [1], dt=1, steps=1), client=client)


def test_a_killed_worker_loses_nothing(client, tmp_path, monkeypatch):
    def job(**place):
        sweep = {"r": np.linspace(3, 4, 32_768)}
        return jf.bifurcation(LOGISTIC, sweep, transient=20_000, keep=2, **place)

    expected, victims, add = job(), [*client.run(os.getpid).values()][:1], Pieces.add

    def kill_at_first_result(self, tiles):
        if tiles and victims:
            os.kill(victims.pop(), signal.SIGKILL)
            time.sleep(0.1)
        add(self, tiles)

    monkeypatch.setattr(Pieces, "add", kill_at_first_result)
    xr.testing.assert_identical(job(client=client, checkpoint=tmp_path), expected)
    assert not victims
    client.wait_for_workers(2, timeout=60)
