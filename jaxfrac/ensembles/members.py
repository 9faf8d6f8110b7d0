"""The members of an ensemble: a grid of knob values, or equally long lists of them."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfrac._common.errors import InputError, listed, located, whole_number
from jaxfrac._common.types import Tree
from jaxfrac._common.values import as_numbers, is_traced
from jaxfrac.problem import Problem
from jaxfrac.problem.knobs import Knob, read_knob
from jaxfrac.problem.parts import check_range
from jaxfrac.problem.views import member_of

Values = Float[np.ndarray, " value"]


@dataclass(frozen=True)
class Members:
    """The values of each varied knob. With `paired`, they share the one dim `member`."""

    knobs: Mapping[Knob, Values]
    paired: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return ("member",) if self.paired else tuple(map(str, self.knobs))

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(len(values) for values in self.knobs.values())
        return lengths[:1] if self.paired else lengths

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        coords = {"member": ("member", np.arange(self.size))} if self.paired else {}
        for name, values in self.knobs.items():
            coords[str(name)] = ("member" if self.paired else str(name), values.copy())
        return coords

    def at(self, numbers: Int[np.ndarray, " member"]) -> dict[Knob, Values]:
        """Return the knobs of the members with these numbers. The grid is never built whole."""
        if self.paired or not self.knobs:
            return {name: values[numbers] for name, values in self.knobs.items()}
        places = np.unravel_index(numbers, self.shape)
        return {name: self.knobs[name][i] for name, i in zip(self.knobs, places, strict=True)}

    def part(self, numbers: range | Int[np.ndarray, " member"]) -> "Members":
        """Return the members with these numbers."""
        return Members(self.at(np.asarray(numbers)), paired=bool(self.knobs))

    def sample(self, count: int) -> "Members":
        """Return always so many members: those with a knob at an end, and others spread between."""
        if not self.knobs:
            return self
        ends = [(x.argmin(), x.argmax()) for x in self.knobs.values()]
        if self.paired:
            corners = np.ravel(ends)[:count]
        else:
            places = np.array(list(itertools.islice(itertools.product(*ends), count)))
            corners = np.ravel_multi_index(tuple(places.T), self.shape)
        others = (np.arange(1, count + 1) * 0.6180339887 % 1 * self.size).astype(int)
        others = np.arange(count) % self.size if self.size <= count else np.append(corners, others)
        return self.part(others[:count])

    def each(self, problem: Problem, function: Callable[[Problem], Tree]) -> Tree:
        """Return a cheap function of each member's problem, with the members in front."""
        of_knobs = jax.vmap(lambda knobs: function(member_of(problem, knobs)), axis_size=self.size)
        return jax.device_get(of_knobs(self.at(np.arange(self.size))))

    def spread(self, name: str, fixed: float | np.ndarray) -> np.ndarray:
        """Return a knob's value for each member, in a shape that broadcasts to `shape`."""
        knob = Knob(name)
        knob = Knob("order") if knob.is_order and knob not in self.knobs else knob
        along = [-1 if self.paired or dim == knob else 1 for dim in self.dims]
        return np.reshape(self.knobs.get(knob, fixed), along)

    def by_state(self, problem: Problem, field: str) -> list[np.ndarray]:
        """Return `spread` of each state's order, start or starting slope."""
        if getattr(problem.formulas, field, None) and self.knobs:
            shape = problem.y0.shape
            table = self.each(problem, lambda x: jax.numpy.broadcast_to(getattr(x, field), shape))
            return [column.reshape(self.shape) for column in table.T]
        own = zip(problem.model.states, getattr(problem, field), strict=True)
        return [self.spread(f"{field}.{state}", fixed) for state, fixed in own]

    def table(self, problem: Problem, field: str) -> Float[np.ndarray, "member state"]:
        """Return `by_state` with a row for each member, or one for all."""
        columns = np.broadcast_arrays(*self.by_state(problem, field))
        return np.stack(columns, axis=-1).reshape(-1, len(columns))


def read_members(problem: Problem, sweep: object = None, members: object = None) -> Members:
    """Check a job's `sweep` or `members` against the problem."""
    if sweep is not None and members is not None:
        raise InputError("give sweep (a grid) or members (paired values), not both.")
    label, given = ("sweep", sweep) if members is None else ("members", members)
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'{label} must map knobs to values, as in {{"order": [0.8, 0.9]}}.')
    with located(label):
        named = ((read_knob(problem.model, name), x) for name, x in (given or {}).items())
        knobs = {knob: _values(problem, knob, values) for knob, values in named}
    if members is not None and len({len(values) for values in knobs.values()}) != 1:
        lengths = listed(f"{name} has {len(values)}" for name, values in knobs.items())
        raise InputError(
            f"members pairs equally long lists, but {lengths or 'there are none'}. "
            "For a grid, use sweep."
        )
    grid = Members(knobs, paired=members is not None)
    whole_number(f"{label}: the number of members", grid.size, 1)
    return grid


def read_ranges(problem: Problem, ranges: Mapping[str, object]) -> Members:
    """Return two members, with each knob at the low end of its range and at the high one."""
    knobs = {}
    for name, given in ranges.items():
        knob = read_knob(problem.model, name)
        if (ends := as_numbers(knob, given)).shape != (2,) or ends[0] >= ends[1]:
            raise InputError(f"{knob} needs (low, high) with low below high, not {given!r:.60}.")
        knobs[knob] = _values(problem, knob, ends)
    return Members(knobs, paired=True)


def _values(problem: Problem, name: Knob, given: object) -> Values:
    if np.shape(problem.params.get(name, 0)):
        raise InputError(f"{name} is an array. Only parameters that are one number can vary.")
    if not isinstance(given, np.ndarray) and is_traced(given):
        raise InputError(f"{name} is traced. Under jit or grad, use jax.vmap of jf.solve.")
    values = as_numbers(name, given)
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name} needs a flat list of one value or more, not {given!r:.60}.")
    check_range(problem, name, values)
    return values
