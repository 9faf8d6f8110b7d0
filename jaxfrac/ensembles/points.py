"""Evaluate a small function at many points, each with knobs of its own."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from jaxfrac._common.types import ByMember, Function, States, Tree
from jaxfrac.backends.base import MemberProgram
from jaxfrac.backends.devices import read_devices
from jaxfrac.backends.xla.backend import xla_on
from jaxfrac.integrate.run import Run
from jaxfrac.problem import Knob, Problem, altered
from jaxfrac.problem.views import bare

Knobs = Mapping[Knob, Float[np.ndarray, " point"]]


def _at(run: Run, function: Function, y: States) -> Tree:
    return function(run.problem, y)


def at_points(
    function: Function,
    problem: Problem,
    knobs: Knobs,
    points: Float[np.ndarray, "member state"],
    most: int = 1024,
) -> list[ByMember]:
    """Return the arrays of `function(problem, y)` for each row y of `points`.

    It runs on the default device, in the widest precision, and in tiles of one size, at `most`.
    """
    problem = altered(bare(problem), dtype=np.dtype(jax.dtypes.result_type(float)))
    backend = xla_on(read_devices(None)[:1])
    size = int(np.clip(2**20 // points.shape[1] ** 2, 1, most))
    results = []
    for first in range(0, len(points), size):
        rows = np.minimum(np.arange(first, first + size), len(points) - 1)
        own = {knob: x[rows] for knob, x in knobs.items()}
        results.append(
            jax.tree.leaves(backend.many(MemberProgram(_at, function), problem, own, points[rows]))
        )
    return [np.concatenate(parts)[: len(points)] for parts in zip(*results, strict=True)]
