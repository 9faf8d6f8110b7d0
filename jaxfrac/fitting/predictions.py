"""What the model predicts for the data, and its derivatives in the unknowns, for many at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac.analysis.formulas import along
from jaxfrac.analysis.points import cubic_weights
from jaxfrac.batch.members import Members
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.fitting.observations import Observations
from jaxfrac.fitting.unknowns import Unknowns
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem
from jaxfrac.splits import Formula

_TILE = 8  # Fixed, so that any number of members runs on what is compiled once.
_CURVE = 300


class _Settings(NamedTuple):
    steps: int
    formulas: tuple[Formula, ...]
    knobs: tuple[str, ...]


def _observed(problem: Problem, settings: _Settings, times: Array) -> Array:
    """Return each formula at each time. Between steps, the states are interpolated by cubics."""
    ys, _ = record(problem, Saves(0, 1, settings.steps))
    steps = (times - problem.t0) / problem.dt
    # The last step at or after the time ends the cubic, so a later blow-up cannot reach it.
    first = jnp.clip(jnp.ceil(steps - 1e-9).astype(jnp.int32) - 3, 0, settings.steps - 3)
    weights = jnp.stack(cubic_weights(steps - first - 1), axis=1)
    y = (weights[..., None] * ys[first[:, None] + jnp.arange(4)]).sum(axis=1).astype(ys.dtype)
    return jnp.concatenate([along(problem, f, steps, y) for f in settings.formulas], axis=1)


def _with_derivatives(problem: Problem, settings: _Settings, times: Array) -> tuple[Array, ...]:
    if not settings.knobs:
        return (_observed(problem, settings, times),)

    def shifted(shifts: Array) -> tuple[Array, Array]:
        moved = problem._shifted(dict(zip(settings.knobs, shifts, strict=True)))
        values = _observed(moved, settings, times)
        return values, values

    return jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(settings.knobs)))[::-1]


class Predictor:
    """Runs the experiments to the data's last time. `curve` has more times, for the picture."""

    def __init__(self, problem: Problem, cells: Observations, unknowns: Unknowns) -> None:
        self.problem, self.cells, self.unknowns = problem, cells, unknowns
        end = float(cells.t.max())
        lowest = unknowns.by_experiment(np.zeros((1, len(unknowns.names))))
        finest = lowest["dt"].min() if "dt" in lowest else problem.dt
        self.steps = max(problem.replace(dt=finest, t_end=end)._steps_to_run(), 3)
        self.curve = np.linspace(problem.t0, end, _CURVE)
        if not problem.scheme.flow:
            whole = np.floor((self.curve - problem.t0) / problem.dt + 1e-9)
            self.curve = problem.t0 + np.unique(whole) * problem.dt
        self.times, places = np.unique(np.append(cells.t, self.curve), return_inverse=True)
        self.at_cells, self.at_curve = np.split(places, [len(cells.t)])
        held = self.steps * len(problem.y0) * (1 + len(unknowns.knobs))
        check_output(32 * _TILE * held, "Raise dt")

    def _run(self, problem: Problem, places: np.ndarray, settings: _Settings) -> list[np.ndarray]:
        knobs = {knob: x.ravel() for knob, x in self.unknowns.by_experiment(places).items()}
        work = Work("fit", _with_derivatives, settings, (self.times,), tile=_TILE)
        arrays = run_members(problem, Members(knobs, paired=True), work)
        return [x.reshape(len(places), -1, *x.shape[1:]).astype(float) for x in arrays]

    def everything(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values (member, experiment, time, observable), and derivatives in the places."""
        formulas, knobs = tuple(self.cells.formulas.values()), tuple(self.unknowns.knobs)
        values, slopes = self._run(self.problem, places, _Settings(self.steps, formulas, knobs))
        sets: Any = self.unknowns.sets
        # Picked, not multiplied: a fixed knob's slope may be infinite.
        picked = np.take_along_axis(slopes, sets.argmax(axis=1)[None, :, None, None], axis=-1)
        rates = self.unknowns.rates(places)[:, None, None, None]
        with np.errstate(over="ignore"):
            return values, np.where(sets.any(axis=1)[:, None, None], picked, 0) * rates

    def _of_cells(self, array: np.ndarray) -> np.ndarray:
        return array[:, self.cells.experiment, self.at_cells, self.cells.observable]

    def __call__(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted values (member, cell) and their derivatives (member, cell, unknown)."""
        values, slopes = self.everything(places)
        return self._of_cells(values), self._of_cells(slopes)

    def aliased(self, places: np.ndarray) -> np.ndarray:
        """Say which members turn more often than the data have times."""
        curves = self.everything(places)[0][:, :, self.at_curve]
        with np.errstate(all="ignore"):
            rises = np.diff(curves, axis=2) / np.ptp(curves, axis=2, keepdims=True)
            turns = (rises[:, :, 1:] * rises[:, :, :-1] < -1e-6).sum(axis=2)
        return turns.max(axis=(1, 2)) > len(np.unique(self.cells.t))

    def at_half_step(self, places: np.ndarray) -> np.ndarray:
        """Return the fitted values with dt halved."""
        settings = _Settings(2 * self.steps, tuple(self.cells.formulas.values()), ())
        finer = self.problem.replace(dt=self.problem.dt / 2)
        return self._of_cells(self._run(finer, places, settings)[0])
