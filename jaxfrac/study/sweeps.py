"""Sweeps as a study writes them: lists and ranges."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxfrac._common.errors import InputError, check_names, listed, located, one_of, whole_number
from jaxfrac._common.values import as_number

Tables = dict[str, Any]  # whatever TOML holds
VARIED = ("sweep", "members")  # the keys whose tables vary knobs
MOST_VALUES = 20_000_000  # in the ranges of one sweep


def table(
    value: object, allowed: Collection[str] | None = None, required: Iterable[str] = ()
) -> Tables:
    """Return a copy of a table, once its keys are checked."""
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table of key = value, not {value!r:.60}.")
    if allowed is not None:
        check_names(value, "a key of this table", allowed)
    if missing := [key for key in required if key not in value]:
        raise InputError(f"a value is missing for {listed(missing)}.")
    return dict(value)


def by_knob(given: object) -> Tables:
    """Return a table by knob. TOML reads an unquoted y0.x as x inside y0, which is undone here."""
    flat: Tables = {}
    for name, value in table(given).items():
        nested = name in ("y0", "dy0", "order") and isinstance(value, Mapping)
        if nested and not {"from", "to", "count"} & set(value):
            flat |= {f"{name}.{state}": inner for state, inner in value.items()}
        else:
            flat[name] = value
    return flat


def read_values(given: object, room: int = MOST_VALUES) -> Any:
    """Return the values of a range { from, to, count, scale }. Anything else passes through."""
    if not isinstance(given, Mapping):
        return given
    given = table(given, ("from", "to", "count", "scale"), required=("from", "to", "count"))
    start, stop = (float(as_number(key, given[key])) for key in ("from", "to"))
    count = whole_number("count", given["count"], 1, MOST_VALUES)
    if count > room:
        raise InputError(f"the ranges have too many values in all: the limit is {MOST_VALUES:,}.")
    if one_of("a scale", given.get("scale", "linear"), ("linear", "log")) == "linear":
        return np.linspace(start, stop, count)
    if np.sign(start) * np.sign(stop) <= 0:
        raise InputError("a log scale cannot reach or cross 0. Change from or to.")
    return np.geomspace(start, stop, count)


def read_sweep(given: object) -> Tables:
    """Return the values of each knob in a [sweep] or [members] table."""
    sweep, made = {}, 0
    for name, values in by_knob(given).items():
        with located(name):
            sweep[name] = read_values(values, MOST_VALUES - made)
        made += len(sweep[name]) if isinstance(values, Mapping) else 0
    return sweep
