"""Whether to believe a card, from a few members of the first tile that it ran.

A kernel's number of steps is fixed, and a kernel of fewer would be another. So the check is short
in members, and what it judges is the very launch. Chaos parts any two back ends, so XLA judges
only the members that a nudge hardly moves. The host judges all: it rounds as the card does.
"""

import contextlib
from collections.abc import Mapping

import jax
import numpy as np
from jax import Device
from jaxtyping import Bool

from jaxfrac._common.types import ByMember, Tree
from jaxfrac.backends.base import MemberProgram
from jaxfrac.backends.xla.backend import xla_on
from jaxfrac.problem import Knob, Problem, altered

MEMBERS = 8
_NUDGES = 3
Members = Bool[np.ndarray, " member"]


def against_xla(
    found: Tree,
    card: Device,
    kernel: MemberProgram,
    problem: Problem,
    knobs: Mapping[Knob, ByMember],
    own: tuple[ByMember, ...],
) -> Members:
    """Say whether XLA gives what was found, for each member that is not sensitive to rounding."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
        card = jax.local_devices(backend="cpu")[0]
    xla, eps = xla_on((card,)), float(np.finfo(problem.dtype).eps)
    expected, tolerance = xla.many(kernel, problem, knobs, *own), eps ** (1 / 3)
    calm = np.ones(len(jax.tree.leaves(found)[0]), bool)
    for i in range(1, _NUDGES + 1):
        moved = xla.many(kernel, *_nudged(problem, knobs, 2 * i * eps**0.85), *own)
        calm &= _close(moved, expected, tolerance / 30)
    return _close(found, expected, tolerance)[calm]


def fault(agrees: Members, same_bits: bool, exact: bool) -> str:
    """Return what is wrong, if anything. Where a kernel calls no library, its bits are `exact`."""
    if exact and not same_bits:
        return "its results differ from the CPU's"
    # A nudge may miss that rounding decides, as it does the peaks of a state at rest.
    if (~agrees).sum() > ((len(agrees) + 1) / 2 if same_bits else len(agrees) / 4):
        return "its results differ from XLA's"
    return ""


def same(found: Tree, expected: Tree) -> bool:
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    return all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)


def _nudged(
    problem: Problem, knobs: Mapping[Knob, ByMember], share: float
) -> tuple[Problem, dict[Knob, ByMember]]:
    """Move every number but the orders, since order 1 is a case of its own."""

    def moved(x: np.ndarray) -> np.ndarray:
        return (x + share * np.where(x == 0, 1, -x)).astype(x.dtype)

    knobs = {knob: x if knob.is_order else moved(x) for knob, x in knobs.items()}
    return altered(jax.tree.map(moved, problem), order=problem.order), knobs


def _close(found: Tree, expected: Tree, share: float) -> Members:
    """Counts must be equal, and other numbers within a share of the member's largest."""
    xs, ys = ([x.reshape(len(x), -1) for x in jax.tree.leaves(tree)] for tree in (found, expected))
    sizes = [np.where(np.isfinite(y) & (y.dtype.kind == "f"), abs(y), 0) for y in ys]
    slack = share * np.hstack(sizes).max(axis=1, keepdims=True) + np.finfo("f4").tiny ** 0.8
    near = (
        np.isclose(x, y, 0, slack * (y.dtype.kind == "f"), equal_nan=True)
        for x, y in zip(xs, ys, strict=True)
    )
    return np.logical_and.reduce(np.hstack(list(near)), axis=1)
