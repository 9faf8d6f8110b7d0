"""A name for a piece of work, which changes with anything that changes its result.

Work made of typed equations and built-in schemes is named by what it says, so a later release finds
its checkpoint. Python code is named by the program that it traces to, which shows a change in
anything that it refers to.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxfrac.batch.members import Members
from jaxfrac.batch.tiles import one_member, outline
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.equations import Expression
from jaxfrac.problem import Problem


def _plain(value: Any) -> Any:
    """Return what JSON can hold. Raise TypeError for code."""
    if isinstance(value, Expression):
        return value.text
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxfrac."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise TypeError(type(value))


@functools.lru_cache(maxsize=32)
def _program(kernel: Any, settings: Any, structure: Any, shapes: Any) -> str:
    lowered = one_member(kernel, settings).lower(*structure.unflatten(shapes))
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()


def fingerprint(problem: Problem, members: Members, work: Work) -> str:
    """Return the name of this work's folder in a checkpoint."""
    model, scheme = problem.model, problem.scheme
    first = {name: values[0] for name, values in members.knobs.items()}
    arguments = (problem._without_length(), first, work.shared)
    try:
        code = json.dumps([model.rhs, model.splits, scheme, work.settings], default=_plain)
    except TypeError:
        if work.chunk:  # It cannot be traced, but one step shows the model and the scheme.
            code = _program(record, Saves(0, 1, 1), *outline((*arguments[:2], ())))
        else:
            code = _program(work.kernel, work.settings, *outline(arguments))
    arrays = [*map(np.asarray, jax.tree.leaves(arguments)), *members.knobs.values()]
    names = [scheme.name, problem.dtype.name, sorted(problem.params), [*members.knobs]]
    rest = [members.paired, getattr(work.reduce, "args", ()), [x.shape for x in arrays]]
    digest = hashlib.sha256(json.dumps([code, names, rest]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return f"{work.name}-{digest.hexdigest()[:24]}"
