"""Past a limit, the refusal comes at once: here under a cap on memory and on processor time."""

import subprocess
import sys

import pytest

CAPPED = """
import resource, signal, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
import jaxfrac as jf
from jaxfrac.study.reader import read_study
from pathlib import Path

for path in map(Path, sys.argv[1:]):
    signal.setitimer(signal.ITIMER_PROF, 20)  # Its signal ends the process.
    try:
        read_study(path) if path.suffix == ".toml" else jf.read_data(path)
        print("accepted")
    except jf.InputError as error:
        print(ascii(str(error)[-300:]))
"""
STUDY = '[model]\nequations.x = "{}"\n[problem]\ny0 = [1]\ndt = 1\n{}\n'
RANGE = "{{ from = 0.5, to = 1, count = {} }}"


def study(rest="steps = 1\n[solve]", equation="-x"):
    return STUDY.format(equation, rest)


def swept(*counts, job="[ensemble]"):
    pairs = zip(("order", "dt", "y0.x"), counts, strict=False)
    ranges = "\n".join(f"{knob} = {RANGE.format(count)}" for knob, count in pairs)
    return study(f"steps = 1000000\n[sweep]\n{ranges}\n{job}")


CASES = [
    ("toml", "#" * 11_000_000, "MB"),
    ("toml", study(equation="x+" * 20_000 + "x"), "longer than 20,000"),
    ("toml", study(equation="(" * 61 + "x" + ")" * 61), "nest more than 60"),
    ("toml", study(equation="-" * 19_000 + "x"), "too "),
    ("toml", "a = " + "[" * 100_000, "nest too deeply"),
    ("toml", "a." * 1_000_000 + "a = 1", "nest too deeply"),
    ("toml", "é" * 1_000_000, "not valid TOML"),
    (
        "toml",
        "[problem]\n[solve]\n[model.equations]\n" + "".join(f"x{i}=1\n" for i in range(200_000)),
        "the limit is 100,000",
    ),
    ("toml", study("steps = 1e10\n[solve]"), "the limit is 2,000,000,000"),
    ("toml", study("steps = 1e9\n[solve]"), "Raise save_every"),
    ("toml", swept(1e9), "the limit is 20,000,000"),
    ("toml", swept(2e7, 2e7, 2e7), "the limit is 20,000,000"),
    ("toml", swept(1e6, 1e6, 1e6), "the limit is 2,000,000,000"),
    ("toml", swept(1e6), "Raise save_every"),
    ("toml", swept(1e4, 1e5, job="[lyapunov]\ntransient = 0\nsteps = 10"), "Sweep fewer"),
    ("csv", "0" * 51_000_000, "MB"),
    ("csv", ("é," * 9_000 + "\n") * 500, "not a column"),
    ("csv", "t,x\n" + "1,2\n" * 12_000_000, "cells"),
    ("csv", "t,x\n" + "1," * 20_000_000, "cells"),
]


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_refusals_under_a_cap(tmp_path):
    paths = [tmp_path / f"{i}.{suffix}" for i, (suffix, *_) in enumerate(CASES)]
    for path, (_, text, _) in zip(paths, CASES, strict=True):
        path.write_text(text, "utf-8")
    result = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    for line, (*_, cause) in zip(result.stdout.splitlines(), CASES, strict=True):
        assert cause in line
