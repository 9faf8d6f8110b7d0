"""Only a command of its own has the second process, so these tests start one."""

import os
import signal
import subprocess
import sys

import pytest

import jaxfrac as jf

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="no fork")]
STUDY = """
model.name = "logistic_map"
problem = { y0 = [0.3], scheme = "map", steps = 60, params.r = 2 }
[solve]
[ensemble]
"""
# The second job does something of the test's choice, while the first one's files are on their way.
PROGRAM = """
import os, signal, time, warnings
from jaxfrac._common import limits
limits.cores = lambda: 2
from jaxfrac import cli
from jaxfrac.study import outputs, runner, tasks
write, call, parent = outputs.write_whole, tasks.Task.__call__, os.getpid()
def slowly(files):
    assert os.getpid() != parent
    time.sleep(1)
    write(files)
def second(task, calls=[]):
    calls.append(task)
    if len(calls) == 2:
        {}
    return call(task)
run = runner.run_study
outputs.write_whole, tasks.Task.__call__ = slowly, second
runner.run_study = lambda *arguments: run(*arguments[:-1], True)
cli.main()
"""


def run(folder, action):
    (folder / "s.toml").write_text(STUDY)
    command = [sys.executable, "-c", PROGRAM.format(action), "run", folder / "s.toml"]
    done = subprocess.run(
        [*command, "--out", folder],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        timeout=300,  # A process that lived on would hold the pipe open.
    )
    return done.returncode, [" ".join(x.split()[:2]) for x in done.stdout.splitlines() if x]


def test_messages_keep_their_order(tmp_path):
    said = ["Wrote solve.nc,", "Warning: beware", "Wrote ensemble.nc,"]
    assert run(tmp_path, "warnings.warn('beware')") == (0, said)
    assert jf.load(tmp_path / "solve.csv").x[-1] == pytest.approx(0.5)
    assert (tmp_path / "ensemble.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_lets_a_finished_job_be_written(tmp_path):
    said = ["Wrote solve.nc,", "Interrupted. Finished"]
    assert run(tmp_path, "os.killpg(parent, signal.SIGINT); time.sleep(60)") == (130, said)
    assert sorted(os.listdir(tmp_path)) == ["s.toml", "solve.csv", "solve.nc", "solve.png"]


def test_the_second_process_ends_with_a_killed_run(tmp_path):
    assert run(tmp_path, "os.kill(parent, signal.SIGKILL)") == (-signal.SIGKILL, [])
    assert not list(tmp_path.glob("solve.*"))


def test_a_failure_to_write_ends_the_run_and_keeps_the_checkpoint(tmp_path):
    (tmp_path / "solve.png").mkdir()
    assert run(tmp_path, "pass") == (2, [f"Error: {tmp_path / 'solve.png'}"])
    assert not list(tmp_path.glob("*.nc")) and list(tmp_path.glob(".checkpoint/*/*.npz"))
