"""A problem: a model with its starting values, orders, grid and scheme."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac import schemes
from jaxfrac.errors import MOST_STEPS, InputError, listed, unknown, whole_number
from jaxfrac.model import Model, Params
from jaxfrac.schemes.base import Scheme, System
from jaxfrac.values import as_number, as_numbers, by_state, is_traced

_BY_STATE = ("y0", "dy0", "order")
_LEAVES = (*_BY_STATE, "dt", "t0", "_params")
_STATIC = ("model", "scheme", "steps", "t_end", "dtype", "_wide")
_SETTINGS = ("t0", "t_end", "steps", "scheme", "dtype")


@jax.tree_util.register_pytree_node_class
class Problem:
    """An initial value problem, and how to step it. It is immutable and a pytree.

    Args:
        model: The equations.
        y0: The starting values, as a sequence or a mapping by state.
        order: One order in (0, 2), or one per state.
        dt: The step size. The scheme "map" needs none.
        t_end: Run for the fewest steps that reach this time.
        steps: The number of steps, in place of `t_end`.
        t0: The starting time.
        scheme: A name, or the result of `jf.schemes.get`.
        params: Values in place of the model's defaults.
        dy0: The starting slopes, which count for states of order above 1.
        dtype: "float64" or "float32". By default the first, unless JAX has it turned off.

    Examples:
        >>> import jaxfrac as jf
        >>> Problem(jf.models.lorenz, y0=(1, 1, 1), order=0.9, dt=0.1, t_end=0.3).steps
        3
    """

    model: Model
    scheme: Scheme
    y0: Any
    dy0: Any
    order: Any
    dt: Any
    t0: Any
    steps: int | None
    t_end: float | None
    dtype: np.dtype
    _params: dict[str, Any]
    _wide = False  # Set by a plan for a GPU, which wants longer blocks and fewer launches.

    def __init__(
        self,
        model: Model,
        y0: Any = None,
        *,
        order: Any = 1.0,
        dt: Any = None,
        t_end: float | None = None,
        steps: int | None = None,
        t0: Any = 0.0,
        scheme: str | Scheme = "pece",
        params: Mapping[str, Any] | None = None,
        dy0: Any = 0,
        dtype: Any = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a jf.Model, such as jf.models.lorenz, not {model!r}.")
        scheme, states = _scheme(scheme), model.states
        if y0 is None:
            raise InputError(f"y0 is missing. Give a starting value for {listed(states)}.")
        if dt is None and not scheme.iterates:
            raise InputError('dt is missing. Give a step size, or scheme="map" for a map.')
        if isinstance(order, Mapping):
            order = by_state("order", order, states)
        fields = {
            "model": model,
            "scheme": scheme,
            "y0": by_state("y0", y0, states),
            "dy0": by_state("dy0", dy0, states, default=np.zeros(len(states))),
            "order": by_state("order", order, states, default=np.ones(len(states))),
            "dt": as_number("dt", 1 if dt is None else dt),
            "t0": as_number("t0", t0),
            "_params": _params(model, params),
            "dtype": _dtype(dtype),
        }
        self.__dict__.update(fields)
        self._check_range("order", self.order)
        self._check_range("dt", self.dt)
        self.__dict__.update(_length(self.t0, self.dt, t_end, steps))
        model._check(self._params)
        if not is_traced(self) and type(scheme).check is not Scheme.check:
            with jax.ensure_compile_time_eval():
                scheme.check(self._system(1), self.y0)

    @property
    def params(self) -> Mapping[str, Any]:
        """The value of each parameter."""
        return MappingProxyType({name: self._params[name] for name in self.model.params})

    @property
    def knobs(self) -> dict[str, Any]:
        """The value of each knob. "order" is there if all states have the same."""
        knobs = {name: value[()] for name, value in self.params.items()} | {"dt": self.dt[()]}
        if not is_traced(self.order) and len(set(self.order)) == 1:
            knobs["order"] = self.order[0]
        for field in _BY_STATE:
            values = getattr(self, field)
            knobs |= {f"{field}.{state}": values[i] for i, state in enumerate(self.model.states)}
        return knobs

    def replace(self, knobs: Mapping[str, Any] | None = None, /, **more: Any) -> "Problem":
        """Return the problem with other values of some knobs, which may be traced.

        It also takes the arguments of `Problem` but for the model. A new `dt` keeps whichever of
        `t_end` and `steps` was given, except that a traced one keeps the number of steps.
        """
        if knobs is not None and not isinstance(knobs, Mapping):
            raise InputError('replace takes knobs by name, as in replace({"y0.x": 1}, a=2).')
        params, states = dict(self._params), self.model.states
        fields = {name: getattr(self, name) for name in (*_BY_STATE, "dt", *_SETTINGS)}
        given = {**(knobs or {}), **more}
        # "order.x" refines "order", in whichever sequence the two were given.
        for name, value in sorted(given.items(), key=lambda item: "." in str(item[0])):
            if name in params:
                params[name] = value
            elif name == "params":
                params |= _params(self.model, value, defaults={})
            elif name in _BY_STATE:
                default = fields[name] if isinstance(value, Mapping) or name != "y0" else None
                fields[name] = by_state(name, value, states, default)
            elif name in fields:
                fields[name] = value
            else:
                self._check_knob(name)
                field, state = name.split(".")
                fields[field] = _with(fields[field], states.index(state), as_number(name, value))
        settings = given.keys() - params.keys()
        if "t_end" in settings and "steps" not in settings:
            fields["steps"] = None
        elif "steps" in settings or is_traced([fields["dt"], fields["t0"]]):
            fields["t_end"] = fields["t_end"] if "t_end" in settings else None
        elif self.t_end is not None:
            fields["steps"] = None
        return Problem(self.model, params=params, **fields)

    def _check_knob(self, name: Any) -> None:
        """Refuse a name that is not a knob of this problem."""
        field, _, state = str(name).partition(".")
        named = name in self._params or name in ("order", "dt")
        if not (named or (field in _BY_STATE and state in self.model.states)):
            by_state = [f"{field}.{state}" for field in _BY_STATE for state in self.model.states]
            if name in self.model.states:
                raise InputError(
                    f'"{name}" is a state. Its starting value is the knob "y0.{name}".'
                )
            what = f"a knob of {self.model.name or 'this model'}"
            raise unknown(name, what, [*self.params, "order", "dt", *by_state])

    def _check_range(self, name: str, values: Any) -> None:
        """Refuse values that the knob `name` cannot take. Traced values pass."""
        if is_traced(values):
            return
        values, scheme = np.ravel(values), self.scheme
        if name == "dt" and (values <= 0).any():
            raise InputError(f"dt must be above 0, not {values.min():g}.")
        if name == "dt" and scheme.iterates and (values != 1).any():
            raise InputError('the scheme "map" has dt = 1. Leave dt out, or use another scheme.')
        if name.partition(".")[0] == "order" and not scheme.allows(values).all():
            order = values[~scheme.allows(values)][0]
            if not 0 < order < 2:
                raise InputError(f"{name} must lie in (0, 2), not {order:g}.")
            able = [s.name for s in schemes._SCHEMES.values() if s.allows(values).all()]
            takes = "only order 1" if scheme.orders == "1" else f"orders in {scheme.orders}"
            raise InputError(
                f'the scheme "{scheme.name}" takes {takes}, but {name} is {order:.15g}. '
                f"These schemes can do it: {listed(able)}."
            )

    def _knobs_of_f(self, names: Iterable[str]) -> list[str]:
        """Return those of the knobs on which the right-hand side depends."""
        uses_order = self.model._uses_order(self._params)
        return [x for x in names if x in self._params or (uses_order and x.startswith("order"))]

    def _system(self, steps: int) -> System:
        """Return what a scheme needs for a run of `steps`."""
        order, shape = jnp.asarray(self.order), self.y0.shape
        params = {name: jnp.asarray(value, self.dtype) for name, value in self.params.items()}
        return System(
            self.model,
            Params(params, jnp.broadcast_to(order, shape).astype(self.dtype)),
            order,
            jnp.asarray(self.dt),
            jnp.asarray(self.t0),
            jnp.where(order > 1, self.dy0, 0).astype(self.dtype),
            steps,
            self.dtype,
        )

    def _unchecked(self, **fields: Any) -> "Problem":
        problem = object.__new__(Problem)
        problem.__dict__.update(self.__dict__ | fields)
        return problem

    def _shifted(self, shifts: Mapping[str, Any]) -> "Problem":
        """Return the problem with a traced amount added to some knobs."""
        fields = {name: getattr(self, name) for name in (*_BY_STATE, "dt")}
        params, states = dict(self._params), np.array(self.model.states)
        for knob, shift in shifts.items():
            field, _, state = knob.partition(".")
            holder = params if knob in params else fields
            reached = states == state if state else 1
            if knob == "order" and any(x.startswith("order.") for x in shifts):
                reached = np.array([f"order.{x}" not in shifts for x in states])
            holder[field] = holder[field] + shift * reached
        return self._unchecked(_params=params, **fields)

    def _without_length(self) -> "Problem":
        """Return the problem as compiled code gets it, so that `t_end` is no cause to recompile."""
        return self._unchecked(steps=None, t_end=None)

    def _steps_to_run(self) -> int:
        if self.steps is None:
            raise InputError("the problem has no end. Give it t_end or steps.")
        return self.steps

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in _LEAVES], tuple(getattr(self, n) for n in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: list[Any]) -> "Problem":
        problem = object.__new__(cls)
        problem.__dict__.update(zip((*_STATIC, *_LEAVES), (*static, *leaves), strict=True))
        return problem

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem is immutable. Use problem.replace({name}=...).")

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return (
                str(value) if is_traced(value) else listed((f"{x:g}" for x in np.ravel(value)), 8)
            )

        orders = self.knobs.get("order", self.order) if np.ndim(self.dt) == 0 else self.order
        grid = {"order": orders, "dt": self.dt, "t0": self.t0, "steps": self.steps}
        lines = [
            f"Problem of {self.model.name or listed(self.model.states, 8)}, by {self.scheme}",
            f"y0 = ({shown(self.y0)})",
            "; ".join(f"{name} = {shown(x)}" for name, x in grid.items() if x is not None),
            listed(f"{name} = {shown(x)}" for name, x in self.params.items()),
        ]
        return "\n  ".join(filter(None, lines))


def checked(problem: Any, concrete: bool = True) -> Problem:
    """Return `problem` if a job can run it."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a jf.Problem(model, y0=...), not {type(problem).__name__}.")
    if concrete and is_traced(problem):
        raise InputError("this job cannot run under jit, vmap or grad. jf.solve can.")
    return problem


def _scheme(scheme: Any) -> Scheme:
    if isinstance(scheme, Mapping):  # as a study or a saved result gives it
        if "name" not in scheme:
            raise InputError('scheme: its name is missing, as in { name = "nsfd" }.')
        return schemes.get(**scheme)
    return scheme if isinstance(scheme, Scheme) else schemes.get(scheme)


def _with(values: Any, index: int, value: Any) -> Any:
    return (jnp if is_traced([values, value]) else np).where(
        np.arange(len(values)) == index, value, values
    )


def _params(model: Model, given: Any, defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError('params must map names to values, as in {"a": 1.0}.')
    params = {}
    for name, value in {
        **(model.params if defaults is None else defaults),
        **(given or {}),
    }.items():
        if name not in model.params:
            raise unknown(name, f"a parameter of {model.name or 'this model'}", model.params)
        shape = jnp.shape(model.params[name])
        params[name] = as_numbers(name, value) if shape else as_number(name, value)
        if params[name].shape != shape:
            raise InputError(f"{name} must have the shape {shape}, not {params[name].shape}.")
    return params


def _dtype(given: Any) -> np.dtype:
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    try:
        dtype = widest if given is None else np.dtype(given)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype not in (np.float32, np.float64):
        raise InputError(f'dtype must be "float64" or "float32", not {given!r}.')
    if dtype.itemsize > widest.itemsize:
        raise InputError("JAX has float64 turned off. Unset JAX_ENABLE_X64, or use float32.")
    return dtype


def _length(t0: Any, dt: Any, t_end: Any, steps: Any) -> dict[str, Any]:
    """Return `steps` and `t_end`, of which at most one was given."""
    if t_end is None:
        return {"steps": None if steps is None else whole_number("steps", steps, 1), "t_end": None}
    if steps is not None:
        raise InputError("give t_end or steps, not both.")
    if is_traced([t0, dt, t_end]):
        raise InputError(
            "the number of steps cannot depend on a traced dt, t0 or t_end. "
            "Give steps, or set dt with problem.replace."
        )
    t0, dt, t_end = float(t0), float(dt), float(as_number("t_end", t_end))
    if t_end <= t0:
        raise InputError(f"t_end must be later than t0 = {t0:g}, not {t_end:g}.")
    # Forgive the rounding of all three numbers: 0.3 / 0.1 is 3 steps.
    count = (t_end - t0) / dt - min(1e-12 * (abs(t_end) + abs(t0)) / dt + 1e-9, 0.01)
    if count > MOST_STEPS:
        raise InputError(f"t_end is {count:.3g} steps away; the limit is {MOST_STEPS:,}. Raise dt.")
    return {"steps": max(1, math.ceil(count)), "t_end": t_end}
