"""What a job or a scheme of one's own gets."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from jaxfrac import jobs
from jaxfrac.ensembles import MemberProgram, Work
from jaxfrac.observers.saved_steps import record, saves_after
from jaxfrac.schemes.base import Scheme, State, Stepper

DOUBLING = jf.Problem(jf.Model.from_equations({"x": "2*x"}), [1], scheme="map")


@pytest.fixture
def counted(monkeypatch):
    monkeypatch.setattr(jobs, "_JOBS", dict(jobs._JOBS))

    @jobs.job()
    def counted(batch, *, level):
        def kernel(run, window):
            result = record(run, window).complete()
            ys = result.value
            return result.with_value(jnp.stack([(ys > level).sum(), (ys <= level).sum()]))

        def run():
            result = batch.results(Work("counted", MemberProgram(kernel, saves_after(0, 4))))
            return batch.dataset({"level": level}, {"steps": (("side",), result.value[0])}, result)

        return run

    return counted


def test_a_checkpoint_sees_what_a_kernel_closes_over(counted, tmp_path):
    for level, above in ((3, 3), (9, 1), (3, 3)):
        assert counted(DOUBLING, level=level, checkpoint=tmp_path).steps[0] == above
    assert len(list(tmp_path.glob("counted-*"))) == 2


def test_integers_with_a_dim_of_their_own_are_drawn(counted):
    axes = jf.plot(counted(DOUBLING, {"y0.x": [1, 2]}, level=3)).axes
    drawn = {ax.get_ylabel(): ax.lines[0].get_ydata().tolist() for ax in axes}
    assert drawn == {"steps[0]": [3, 4], "steps[1]": [1, 0]}


def test_exponents_of_a_scheme_that_carries_an_integer():
    class Counting(Scheme):
        name = "counting"

        def build(self, system):
            def advance(state, n, past):
                slope = system.f(system.time(state.extra), state.y)
                return State(state.y + system.dt * slope, extra=state.extra + 1)

            return Stepper(advance, lambda y: State(y, extra=jnp.int32(0)))

    decay = jf.Problem(jf.Model.from_equations({"x": "-x"}), [1], dt=0.5, scheme=Counting())
    assert jf.lyapunov(decay, transient=0, steps=100).per_step == pytest.approx(np.log(0.5))
