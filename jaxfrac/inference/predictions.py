"""What the model predicts for the data, and its derivatives in the unknowns, for many at once."""

import numpy as np

from jaxfrac._common.errors import InputError, located
from jaxfrac._common.limits import check_output
from jaxfrac.ensembles import Batch, MemberProgram, Members, Work
from jaxfrac.ensembles.preparing import check_span
from jaxfrac.inference.observations import Observations
from jaxfrac.inference.unknowns import Unknowns
from jaxfrac.observers.formulas import Coded
from jaxfrac.observers.predictions import Observed, predictions
from jaxfrac.problem import Knob, Problem, altered
from jaxfrac.problem.derived_parameters import derived_of, sized_features
from jaxfrac.problem.feature import altering
from jaxfrac.problem.views import bare, steps_to_run

_TILE = 8  # Fixed, so that any number of members runs on what is compiled once.
_CURVE = 300
_STATES = Coded("all states", lambda t, y, p: y)


def _with_room(problem: Problem, unknowns: Unknowns) -> Problem:
    """Return the problem with room for all values within the bounds. A delay gets the whole run."""
    if not altering(problem):
        return problem
    corners = np.random.default_rng(0).integers(0, 2, (256, len(unknowns.names))).astype(float)
    knobs = {knob: x.ravel() for knob, x in unknowns.by_experiment(corners).items()}
    found = Members(knobs, paired=True).each(problem, derived_of)
    with located("free"):
        for feature, own in zip(problem.features, found.of_features, strict=True):
            feature.check_bounds(problem, own)
    features = tuple(feature.for_any_step() for feature in sized_features(problem, found))
    return altered(problem, features=features)


class Predictor:
    """Runs the experiments to the data's last time. `curve` has more times, for the picture."""

    def __init__(self, batch: Batch, cells: Observations, unknowns: Unknowns) -> None:
        problem = self.problem = bare(_with_room(batch.problem, unknowns))
        self.batch, self.cells, self.unknowns = batch, cells, unknowns
        end, adapts = float(cells.t.max()), problem.scheme.adapts
        self.refines = problem.scheme.flow and not adapts and "dt" not in unknowns.knobs
        if adapts and "dt" in unknowns.knobs:
            raise InputError("free: with a tolerance, dt has no effect, so it cannot be fitted.")
        lowest = unknowns.by_experiment(np.zeros((1, len(unknowns.names))))
        finest = lowest[Knob("dt")].min() if "dt" in lowest else problem.dt
        self.steps = 3 if adapts else max(steps_to_run(problem.replace(dt=finest, t_end=end)), 3)
        check_span(batch.problem, Members({}), self.steps, end - problem.t0)
        self.curve = np.linspace(problem.t0, end, _CURVE)
        if not problem.scheme.flow:
            whole = np.floor((self.curve - problem.t0) / problem.dt + 1e-9)
            self.curve = problem.t0 + np.unique(whole) * problem.dt
        self.times, places = np.unique(np.append(cells.t, self.curve), return_inverse=True)
        at_cells, at_curve = np.split(places, [len(cells.t)])
        self.at_cells = cells.experiment, at_cells, cells.observable
        experiments, observables = np.arange(len(unknowns.sets)), np.arange(len(cells.formulas))
        self.at_curve = np.ix_(experiments, at_curve, observables)
        held = (
            self.steps
            * (len(problem.model.language.places) + 2 * len(problem.model.language.delays))
            * (1 + len(unknowns.knobs))
        )
        check_output(32 * _TILE * held, "Raise dt")
        devices = batch.place.backend.devices
        self.tile = len(devices) * _TILE * (1 if devices[0].platform == "cpu" else 8)

    def _run(self, problem: Problem, places: np.ndarray, settings: Observed) -> list[np.ndarray]:
        knobs = {knob: x.ravel() for knob, x in self.unknowns.by_experiment(places).items()}
        work = Work("fit", MemberProgram(predictions, settings, (self.times,)), tile=self.tile)
        arrays = self.batch._replace(problem=problem, members=Members(knobs, paired=True)).run(work)
        return [x.reshape(len(places), -1, *x.shape[1:]).astype(float, copy=False) for x in arrays]

    def _with_slopes(self, places: np.ndarray) -> list[np.ndarray]:
        formulas, knobs = tuple(self.cells.formulas.values()), tuple(self.unknowns.knobs)
        return self._run(self.problem, places, Observed(self.steps, formulas, knobs))

    def _at(self, places: np.ndarray, *index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values and derivatives in the places, at (experiment, time, observable)."""
        found = self._with_slopes(places)
        (experiment, time, observable), sets = index, self.unknowns.sets[index[0]]
        values, slopes = (x[:, experiment, time, observable] for x in found)
        # Picked, not multiplied: a fixed knob's slope may be infinite.
        picked = np.take_along_axis(slopes, sets.argmax(axis=-2)[None], axis=-1)
        rates = np.expand_dims(self.unknowns.rates(places), tuple(range(1, values.ndim)))
        with np.errstate(over="ignore"):
            return values, np.where(sets.any(axis=-2), picked, 0) * rates

    def __call__(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted values (member, cell) and their derivatives (member, cell, unknown)."""
        return self._at(places, *self.at_cells)

    def curves(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values (member, experiment, time, observable) on the curve, and derivatives."""
        return self._at(places, *self.at_curve)

    def curve_values(self, places: np.ndarray) -> np.ndarray:
        """Return the values of `curves` alone, which take far less memory."""
        experiment, time, observable = self.at_curve
        return self._with_slopes(places)[0][:, experiment, time, observable]

    def aliased(self, places: np.ndarray) -> np.ndarray:
        """Say which members turn more often than the data have times."""
        curves = self.curve_values(places)
        with np.errstate(all="ignore"):
            spans = np.ptp(curves, axis=2, keepdims=True) + 1e-9 * np.abs(curves[:, :, 1:])
            rises = np.diff(curves, axis=2) / spans
            turns = (rises[:, :, 1:] * rises[:, :, :-1] < -1e-6).sum(axis=2)
        return turns.max(axis=(1, 2)) > len(np.unique(self.cells.t))

    def _values_and_states(self, problem: Problem, places: np.ndarray) -> np.ndarray:
        """Return the observables, then the states. One compiled kernel serves dt and its half."""
        steps = 2 * self.steps if self.refines else self.steps
        settings = Observed(steps, (*self.cells.formulas.values(), _STATES), ())
        return self._run(problem, places, settings)[0]

    def at_half_step(self, places: np.ndarray) -> np.ndarray:
        """Return the fitted values with dt halved."""
        finer = altered(self.problem, dt=self.problem.dt / 2)
        # A tile at a time, since the states of all starts may not fit in memory.
        tiles = np.split(places, np.arange(self.tile, len(places), self.tile))
        return np.vstack([self._values_and_states(finer, x)[:, *self.at_cells] for x in tiles])

    def states(self, places: np.ndarray) -> np.ndarray:
        """Return the states (member, experiment, time, state) at `times`."""
        return self._values_and_states(self.problem, places)[..., len(self.cells.formulas) :]
