"""jaxfrac beside a plain jit(vmap(scan)), and how a run with memory scales with its steps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfrac as jf
from experiments.benchmarks.timing import Timing, machine, side_by_side

MEMBERS, STEPS, KEEP, ORDER = 4096, 8000, 200, 0.85
Y0 = (30.0, 5.0, 10.0)
DT = np.linspace(0.01, 0.048, MEMBERS)  # No chaos here, so the two answers can be compared.


def step(y: Array, dt: Array) -> Array:
    prey, ill, predator = y
    eaten = ill * predator / (15 + ill)
    rates = [
        22 * prey * (1 - (prey + ill) / 300) - 0.06 * prey * ill,
        0.06 * prey * ill - 15.5 * eaten - 2.3 * ill,
        10 * eaten - 8.3 * predator,
    ]
    return y + dt * jnp.stack(rates)


@jax.jit
@jax.vmap
def plain_diagram(dt: Array) -> Array:
    scale = dt**ORDER / math.gamma(ORDER + 1)
    y, _ = lax.scan(lambda y, _: (step(y, scale), None), jnp.array(Y0), length=STEPS - KEEP)
    return lax.scan(lambda y, _: (step(y, scale),) * 2, y, length=KEEP)[1]


@jax.jit
@jax.vmap
def plain_exponent(dt: Array) -> Array:
    scale = dt**ORDER / math.gamma(ORDER + 1)

    def advance(now: Any, _: None) -> tuple[Any, None]:
        y, tangent = jax.jvp(lambda y: step(y, scale), (now[0],), (now[1],))
        length = jnp.linalg.norm(tangent)
        return (y, tangent / length, now[2] + jnp.log(length)), None

    start = (jnp.array(Y0), jnp.ones(3) / math.sqrt(3), jnp.zeros(()))
    return lax.scan(advance, start, length=STEPS)[0][2] / STEPS


def report(work: str, ours: Timing, plain: Timing) -> None:
    each = 1e9 / (MEMBERS * STEPS)
    print(
        f"{work}: {ours.best * each:.1f} ns per member and step, plain {plain.best * each:.1f} ns: "
        f"{plain.best / ours.best:.1f}x (first calls {ours.first:.1f} s and {plain.first:.1f} s)"
    )


def main() -> None:
    print(machine())
    typed = jf.models.eco_epidemic  # Built-in models are typed equations too.
    problem = jf.Problem(typed, Y0, order=ORDER, dt=0.01, scheme="piecewise_constant")
    ours, plain = side_by_side(
        lambda: jf.bifurcation(problem, {"dt": DT}, transient=STEPS - KEEP, keep=KEEP)["X"].values,
        lambda: plain_diagram(DT),
    )
    np.testing.assert_allclose(ours.result, plain.result[..., 0], rtol=1e-6)
    report("diagram", ours, plain)
    ours, plain = side_by_side(
        lambda: jf.lyapunov(problem, {"dt": DT}, transient=0, steps=STEPS)["per_step"].values,
        lambda: plain_exponent(DT),
        repeats=3,
    )
    # The two start from different tangents, which matters as 1/steps.
    np.testing.assert_allclose(ours.result[:, 0], plain.result, atol=10 / STEPS)
    report("exponent", ours, plain)
    lorenz = jf.Problem(jf.models.lorenz, (1, 1, 1), order=0.9, dt=0.005)
    short, long = side_by_side(
        lambda: jf.solve(lorenz.replace(steps=10**5)).y,
        lambda: jf.solve(lorenz.replace(steps=10**6)).y,
        repeats=3,
    )
    print(
        f"pece, Lorenz: 100,000 steps {short.best:.2f} s, 1,000,000 steps {long.best:.2f} s: "
        f"{long.best / short.best:.1f}x as long"
    )


if __name__ == "__main__":
    main()
