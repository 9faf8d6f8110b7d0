"""The jobs whose checkpoints the release 13b58b1 wrote into tests/stored/v1/features.

They cover each feature of the model language, a tolerance, and models written in Python. Like the
checkpoints, the cases never change.
"""

import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

typed = jf.Model.from_equations
RATES = {"k": [0.5, 1.0, 1.5]}


def _problem(equations, y0=(1,), model=None, **options):
    model = typed(equations, {"k": 1.0, "tau": 0.7}, **(model or {}))
    return jf.Problem(model, y0, **({"order": 0.8, "dt": 0.05, "steps": 60} | options))


def _delayed_in_python(t, y, p):
    return -p["k"] * jnp.tanh(p["old"]) + 0 * y


def _damped_in_python(t, y, p):
    return [y[1], -p["k"] * y[0] - y[1]]


DOSES = {"events": [{"every": 0.83, "set": {"y": "y + 1"}}]}
SPIKES = {"events": [{"when": "y >= 1", "set": {"y": "0"}}]}
DELAY = _problem({"y": "-k*y(t - tau)"}, past={"y": "1 + t"})
PULSE = _problem({"y": "-k*y"}, model=DOSES)
RESET = _problem({"y": "2 + k - y"}, [0], SPIKES)
DEFINITION = _problem({"y": "-rate"}, model={"define": {"rate": "k*y^2"}})
TOLERANCE = _problem({"y": "-k*y"}, tolerance=1e-8)
MIXED = _problem(
    {"y": "rain - loss", "z": "integral(y, 0.5) - z"},
    {"y": "2*k", "z": 0},
    {"define": {"loss": "k*y(t - tau)"}, "inputs": {"rain": ([0, 2, 9], [1, 2, 0])}, **DOSES},
)
ANGLE = _problem({"y": "2 + k*sin(y)"}, model={"angles": ["y"]}, order=1)
PYTHON = jf.Problem(
    jf.Model(_damped_in_python, ("x", "v"), {"k": 1}), (1, 0), order=0.8, dt=0.1, steps=40
)
PYTHON_DELAY = jf.Problem(
    jf.Model(_delayed_in_python, ["y"], {"k": 1}, define={"old": "y(t - 0.7)"}),
    [1],
    order=0.8,
    dt=0.05,
    steps=60,
)
EPIDEMIC = _problem(
    {"S": "1 - k*S*I - 0.1*S", "I": "k*S(t - tau)*I(t - tau) - 0.4*I"}, (10, 1), order=0.9
)
STARTS = {"y0.y": np.array([-0.5, 0.3, 0.9])}


def _ensemble(problem):
    return lambda **place: jf.ensemble(problem, RATES, save_every=20, **place)


def _sensitivity(problem, measure):
    arguments = {"of": "y", "ranges": {"k": (0.5, 1.5)}, "measure": measure, "samples": 16}
    return lambda **place: jf.sensitivity(problem, **arguments, **place)


CASES = {
    "delay": _ensemble(DELAY),
    "pulse": _ensemble(PULSE),
    "reset": _ensemble(RESET),
    "definition": _ensemble(DEFINITION),
    "tolerance": _ensemble(TOLERANCE),
    "pulse to a tolerance": _ensemble(PULSE.replace(tolerance=1e-8)),
    "several features": _ensemble(MIXED),
    "other kernel": _ensemble(DEFINITION.replace(derivative="atangana_baleanu")),
    "variable order": _ensemble(DEFINITION.replace(order="0.8 + 0.1*sin(t)", scheme="l1")),
    "python": _ensemble(PYTHON),
    "python with a delay": _ensemble(PYTHON_DELAY),
    "diagram to a tolerance": lambda **x: jf.bifurcation(
        TOLERANCE, RATES, transient=10, keep=4, **x
    ),
    "peaks of resets": lambda **x: jf.bifurcation(
        RESET, RATES, transient=10, keep=90, points="peaks", **x
    ),
    "section of an angle": lambda **x: jf.bifurcation(
        ANGLE, RATES, transient=10, keep=300, section="y = 1", **x
    ),
    "exponent of a delay": lambda **x: jf.lyapunov(DELAY, RATES, transient=20, steps=200, **x),
    "exponent of pulses": lambda **x: jf.lyapunov(PULSE, RATES, transient=20, steps=200, **x),
    "regimes of a delay": lambda **x: jf.regimes(DELAY, RATES, transient=200, steps=200, **x),
    "basins of a delay": lambda **x: jf.basins(DELAY, STARTS, transient=400, keep=40, **x),
    "claims of a definition": lambda **x: jf.check(
        DEFINITION, RATES, region="rate <= 1", lyapunov_function="y^2", **x
    ),
    "claims in python": lambda **x: jf.check(
        DEFINITION, RATES, region=lambda t, y, p: y[0] >= 0.4, **x
    ),
    "sensitivity of a delay": _sensitivity(DELAY, "min"),
    "sensitivity of pulses": _sensitivity(PULSE, "final"),
    "stability of a delay": lambda **x: jf.stability(DELAY, RATES, near=[0], **x),
    "reproduction number": lambda **x: jf.reproduction_number(
        EPIDEMIC, RATES, infected=["I"], new={"I": "k*S(t - tau)*I(t - tau)"}, **x
    ),
}
