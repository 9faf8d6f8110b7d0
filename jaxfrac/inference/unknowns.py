"""The free knobs, each searched on a scale that runs from 0 to 1 between its bounds."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxfrac._common.errors import InputError, located, one_of
from jaxfrac._common.values import as_number, as_numbers
from jaxfrac.problem import Problem
from jaxfrac.problem.knobs import Knob, read_knob
from jaxfrac.problem.parts import check_range

Vector = Float[np.ndarray, " unknown"]
Places = Float[np.ndarray, "*member unknown"]


class Unknowns:
    """The unknowns, and how they and the fixed values set each experiment's knobs.

    Attributes:
        names: One for each unknown. That of a single experiment ends in "[label]".
        knobs: The knobs that the unknowns set.
        sets: 1 where an unknown sets a knob, as (experiment, knob, unknown).
        fixed: Each experiment's value of those knobs, and of any others that differ.
        wide: Whether the bounds leave an unknown's magnitude open.
    """

    def __init__(
        self, problem: Problem, free: object, labels: Sequence[str], fixed: object
    ) -> None:
        if not isinstance(free, Mapping) or not free:
            raise InputError('free must map knobs to their bounds, as in {"a": (0.1, 10)}.')
        with located("experiments"):
            own = _read_fixed(problem, fixed, labels)
        with located("free"):
            entries = [x for key in free for x in _entries(problem, key, free[key], labels, own)]
        self.names, knobs, places, bounds = (list(column) for column in zip(*entries, strict=True))
        self.knobs = list(dict.fromkeys(knobs))
        self.sets = np.zeros((len(labels), len(self.knobs), len(entries)))
        for i, (knob, place) in enumerate(zip(knobs, places, strict=True)):
            self.sets[place, self.knobs.index(knob), i] = 1
        if (self.sets.sum(axis=2) > 1).any():
            raise InputError("free gives a knob both for all experiments and for one. Keep one.")
        problems = [problem.replace(values) for values in own]
        varied = dict.fromkeys([*self.knobs, *(knob for values in own for knob in values)])
        for knob in (x for x in varied if _has_formula(problem, x)):
            free = self.sets[:, self.knobs.index(knob)].any(axis=1) if knob in self.knobs else False
            if not np.all(np.array([knob in values for values in own]) | free):
                raise InputError(
                    f"{knob} has a formula. Set or free it in every experiment or in none."
                )
        self.fixed = {
            knob: np.array([p.knobs.get(knob, p.order[0]) for p in problems]) for knob in varied
        }
        self.is_order = np.array([knob.is_order for knob in knobs])
        self.low, self.high = np.array(bounds).T
        self.far = np.maximum(-self.low, self.high)
        near = np.abs(np.clip(0, self.low, self.high))
        self.wide = ~self.is_order & (near < 1e-4 * self.far)
        # Bounds that span a decade get a log scale, and those from zero get one over two decades.
        log = ~self.is_order & ((self.low >= 0) | (self.high <= 0)) & (self.far >= 10 * near)
        self.rescale(np.select([~log, near == 0], [1e8 * self.far, 0.02 * self.far], 0.01 * near))

    def rescale(self, knee: Vector) -> None:
        """Make each scale linear for values smaller than `knee`, and logarithmic beyond."""
        self.knee = np.maximum(knee, 1e-250 * self.far)
        self._start = np.arcsinh(self.low / self.knee)
        self.width = np.arcsinh(self.high / self.knee) - self._start

    def places(self, values: Places) -> Places:
        """Return where on their scales these values lie, or the nearest bounds."""
        stretched = np.arcsinh(np.clip(values, self.low, self.high) / self.knee)
        return (stretched - self._start) / self.width

    def values(self, places: Places) -> Places:
        """Return the values at these places."""
        values = self.knee * np.sinh(self._start + places * self.width)
        return np.select([places == 0, places == 1], [self.low, self.high], values)

    def rates(self, places: Places) -> Places:
        """Return the derivative of each value in its place."""
        return self.width * np.hypot(self.values(places), self.knee)

    def by_experiment(self, places: Places) -> dict[Knob, Float[np.ndarray, "member experiment"]]:
        """Return each knob's values at these places."""
        knobs = {knob: np.tile(values, (len(places), 1)) for knob, values in self.fixed.items()}
        values = np.einsum("eku,mu->kme", self.sets, self.values(places))
        for i, knob in enumerate(self.knobs):
            knobs[knob] = np.where(self.sets[:, i].any(axis=1), values[i], knobs[knob])
        return knobs

    def given(self) -> Vector:
        """Return the problem's own value of each unknown."""
        fixed = np.array([self.fixed[knob] for knob in self.knobs])
        return np.einsum("eku,ke->u", self.sets, fixed) / self.sets.sum(axis=(0, 1))


def _has_formula(problem: Problem, knob: Knob) -> bool:
    return any(knob.state in ("", state) for state, _ in getattr(problem.formulas, knob.field, ()))


def _read_fixed(problem: Problem, given: object, labels: Sequence[str]) -> list[dict[Knob, float]]:
    own: list[dict[Knob, float]] = [{} for _ in labels]
    if not isinstance(given, Mapping | None):
        raise InputError('map each to its own knobs, as in {"A": {"y0.x": 10}}.')
    for label, knobs in (given or {}).items():
        values = own[labels.index(one_of("an experiment in the data", str(label), labels))]
        if not isinstance(knobs, Mapping):
            raise InputError(f'give the knobs of {label} by name, as in {{"y0.x": 10}}.')
        for name, value in knobs.items():
            knob = read_knob(problem.model, name)
            if knob == "dt":
                raise InputError("all experiments share the problem's dt.")
            values[knob] = float(as_number(knob, value))
    return own


def _entries(
    problem: Problem, key: str, given: object, labels: Sequence[str], own: list[dict[Knob, float]]
) -> list[tuple[str, Knob, list[int], np.ndarray]]:
    """Return the name, the knob, the experiments and the bounds of each unknown under `key`."""
    named = re.fullmatch(r"(.*?)\[(.*)\]", str(key))
    knob = read_knob(problem.model, named[1] if named else key)
    if np.shape(problem.params.get(knob, 0)):
        raise InputError(f"{knob} is an array. Only parameters that are one number can be fitted.")
    bounds = as_numbers(key, given)
    if bounds.shape != (2,):
        raise InputError(f"{key} needs bounds (low, high), not {given!r:.60}.")
    if not 0 < bounds[1] - bounds[0] < 1e300:
        raise InputError(
            f"{key} has the bounds {bounds[0]:g} and {bounds[1]:g}. Put the lower first."
        )
    check_range(problem, knob, bounds)
    places = [i for i in range(len(labels)) if knob not in own[i]]
    if named:
        places = [labels.index(one_of("an experiment in the data", named[2], labels))]
    if not places:
        raise InputError(f"{knob} is fixed in every experiment, so it cannot be free.")
    if named or (len(labels) > 1 and knob.is_start):
        return [(f"{knob}[{labels[i]}]", knob, [i], bounds) for i in places]
    return [(str(knob), knob, places, bounds)]
