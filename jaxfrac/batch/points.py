"""Evaluate a small function at many points, each with knobs of its own."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxfrac.batch.work import member_problem
from jaxfrac.problem import Problem


@functools.partial(jax.jit, static_argnums=0)
def _chunk(kernel: Callable[..., Any], problem: Problem, knobs: Any, points: Any) -> Any:
    return jax.vmap(lambda knobs, y: kernel(member_problem(problem, knobs), y))(knobs, points)


def at_points(
    kernel: Callable[..., Any], problem: Problem, knobs: Mapping[str, Any], points: np.ndarray
) -> Any:
    """Return `kernel(problem, y)` for each row y of `points`, as NumPy arrays.

    It runs in the widest precision, and in chunks of one size, so that it compiles once.
    """
    problem = problem._without_length()._unchecked(dtype=np.dtype(jax.dtypes.result_type(float)))
    size = int(np.clip(2**20 // points.shape[1] ** 2, 1, 1024))
    results = []
    for first in range(0, len(points), size):
        rows = np.minimum(np.arange(first, first + size), len(points) - 1)
        results.append(
            _chunk(kernel, problem, {k: x[rows] for k, x in knobs.items()}, points[rows])
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *results)
