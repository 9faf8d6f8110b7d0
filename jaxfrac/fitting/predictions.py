"""What the model predicts for the data, and its derivatives in the unknowns, for many at once."""

import numpy as np

from jaxfrac.batch import Batch, Kernel, Members, Work
from jaxfrac.fitting.observations import Observations
from jaxfrac.fitting.unknowns import Unknowns
from jaxfrac.inputs.limits import check_output
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import bare, steps_to_run
from jaxfrac.stepping.predictions import Observed, predictions

_TILE = 8  # Fixed, so that any number of members runs on what is compiled once.
_CURVE = 300


class Predictor:
    """Runs the experiments to the data's last time. `curve` has more times, for the picture."""

    def __init__(self, batch: Batch, cells: Observations, unknowns: Unknowns) -> None:
        problem = self.problem = bare(batch.problem)
        self.batch, self.cells, self.unknowns = batch, cells, unknowns
        self.refines = problem.scheme.flow and "dt" not in unknowns.knobs  # as dt is halved
        end = float(cells.t.max())
        lowest = unknowns.by_experiment(np.zeros((1, len(unknowns.names))))
        finest = lowest[Knob("dt")].min() if "dt" in lowest else problem.dt
        self.steps = max(steps_to_run(problem.replace(dt=finest, t_end=end)), 3)
        self.curve = np.linspace(problem.t0, end, _CURVE)
        if not problem.scheme.flow:
            whole = np.floor((self.curve - problem.t0) / problem.dt + 1e-9)
            self.curve = problem.t0 + np.unique(whole) * problem.dt
        self.times, places = np.unique(np.append(cells.t, self.curve), return_inverse=True)
        self.at_cells, self.at_curve = np.split(places, [len(cells.t)])
        held = self.steps * len(problem.y0) * (1 + len(unknowns.knobs))
        check_output(32 * _TILE * held, "Raise dt")
        devices = batch.place.backend.devices
        self.tile = len(devices) * _TILE * (1 if devices[0].platform == "cpu" else 8)

    def _run(self, problem: Problem, places: np.ndarray, settings: Observed) -> list[np.ndarray]:
        knobs = {knob: x.ravel() for knob, x in self.unknowns.by_experiment(places).items()}
        work = Work("fit", Kernel(predictions, settings, (self.times,)), tile=self.tile)
        arrays = self.batch._replace(problem=problem, members=Members(knobs, paired=True)).run(work)
        return [x.reshape(len(places), -1, *x.shape[1:]).astype(float) for x in arrays]

    def everything(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values (member, experiment, time, observable), and derivatives in the places."""
        formulas, knobs = tuple(self.cells.formulas.values()), tuple(self.unknowns.knobs)
        values, slopes = self._run(self.problem, places, Observed(self.steps, formulas, knobs))
        sets = self.unknowns.sets
        # Picked, not multiplied: a fixed knob's slope may be infinite.
        picked = np.take_along_axis(slopes, sets.argmax(axis=1)[None, :, None, None], axis=-1)
        rates = self.unknowns.rates(places)[:, None, None, None]
        with np.errstate(over="ignore"):
            return values, np.where(np.any(sets, axis=1, keepdims=True)[:, None], picked, 0) * rates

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
            spans = np.ptp(curves, axis=2, keepdims=True) + 1e-9 * np.abs(curves[:, :, 1:])
            rises = np.diff(curves, axis=2) / spans
            turns = (rises[:, :, 1:] * rises[:, :, :-1] < -1e-6).sum(axis=2)
        return turns.max(axis=(1, 2)) > len(np.unique(self.cells.t))

    def at_half_step(self, places: np.ndarray) -> np.ndarray:
        """Return the fitted values with dt halved."""
        settings = Observed(2 * self.steps, tuple(self.cells.formulas.values()), ())
        finer = self.problem.replace(dt=self.problem.dt / 2)
        return self._of_cells(self._run(finer, places, settings)[0])
