"""Ctrl-C stops a kernel that would run for hours."""

import signal
import threading

import jax
import jax.numpy as jnp
import pytest
from marks import quick_only

import jaxfrac as jf
from jaxfrac.backends.fused.runtime import cpu

LONG = 10**9
FORCED = jf.Problem(
    jf.Model.from_equations({"y": "sin(k*t) - y"}, {"k": 100}),
    [1],
    order=0.8,
    t_end=1e7,
    scheme=jf.schemes.get("collocation", max_steps=LONG),
)
JOBS = {
    "solve": lambda p: jf.solve(p, save_every=LONG, backend="fused"),
    "ensemble": lambda p: jf.ensemble(p, {"k": range(1, 41)}, save="final", backend="fused"),
    # All the work of these two lies between two saved times, in an inner loop.
    "solve to a tolerance": lambda p: jf.solve(FORCED, times=[1e7], backend="fused"),
    "ensemble to a tolerance": lambda p: jf.ensemble(
        FORCED, {"k": range(100, 140)}, save="final", backend="fused"
    ),
}


def laborious(t, y, p):
    return jax.lax.fori_loop(0, 1000, lambda _, x: jnp.cos(p["k"] * x), y)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("job", quick_only(JOBS, "solve", "ensemble", "solve to a tolerance"))
def test_ctrl_c_ends_the_kernel(job, monkeypatch):
    call, first, ended = cpu.Compiled.__call__, threading.Lock(), []
    press = threading.Timer(0.1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))

    def watched(*args):
        ended.append(event := threading.Event())
        if first.acquire(blocking=False):
            press.start()
        out = call(*args)
        event.set()
        return out

    model = jf.Model(laborious, ("y",), {"k": 1})
    problem = jf.Problem(model, [0.5], steps=LONG, scheme="map")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cpu.Compiled, "__call__", watched)
        JOBS[job](problem)
    assert ended and all(event.wait(60) for event in ended)
    assert jf.solve(problem.replace(steps=3), backend="fused").y[-1] == pytest.approx(0.7390851332)
