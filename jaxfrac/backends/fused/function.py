"""A function of one member, read into a program, with the packing of its arguments and results."""

import contextlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxfrac._common.types import Function, Tree
from jaxfrac.backends.base import Unsupported
from jaxfrac.backends.fused.frontend.stablehlo import read
from jaxfrac.backends.fused.passes.layout import Layout

# JAX leaves a constant of more bytes out of its module, and does not say which. We pass those in.
_EMBEDDED = 1024


@contextlib.contextmanager
def refusing_faults() -> Iterator[None]:
    """A fault of this compiler, as with a newer JAX or LLVM, must not cost the user the job."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        raise Unsupported(f"this program, on which it failed with {error!r:.200}") from error


class Lowered:
    """`function(shared, own)`, for arguments like the examples. Raises `Unsupported`."""

    def __init__(self, function: Function, shared: Tree, own: Tree) -> None:
        traced = jax.jit(function, keep_unused=True).trace(shared, own)
        closed, self._structure = traced.jaxpr, jax.tree.structure(traced.out_info)
        # Copies, since the user may change the arrays while this program is still kept.
        self._large = {i: np.array(x) for i, x in enumerate(closed.consts) if _is_large(x)}

        def opened(large: Tree, *args: Tree) -> Tree:
            consts = [large.get(i, x) for i, x in enumerate(closed.consts)]
            return jax.core.eval_jaxpr(closed.jaxpr, consts, *jax.tree.leaves(args))

        if self._large:
            traced = jax.jit(opened, keep_unused=True).trace(self._large, shared, own)
        lowered = traced.lower(lowering_platforms=("cpu",))
        varies = [False] * len(jax.tree.leaves((self._large, shared)))
        varies += [True] * len(jax.tree.leaves(own))
        with refusing_faults():
            self.layout = Layout(read(lowered.compiler_ir("stablehlo"), varies))
        self._given = self.layout.given()
        self._rows = {name: self.layout.rows(name) for name in ("given", "own")}

    def packed(self, shared: Tree, own: Tree, members: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the arenas `given` and `own`. The arrays of `own` have the members in front."""
        given, rows = self._given.copy(), np.zeros(members, self._rows["own"])
        _fill(given.view(self._rows["given"]), jax.tree.leaves((self._large, shared)))
        _fill(rows, jax.tree.leaves(own))
        return given, rows

    def results(self, out: np.ndarray) -> Tree:
        """Return the function's arrays, with the members in front."""
        return jax.tree.unflatten(self._structure, [out[name] for name in out.dtype.names or ()])


def _is_large(constant: jax.Array) -> bool:
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return not is_key and constant.nbytes > _EMBEDDED


def _fill(rows: np.ndarray, arrays: Sequence[Tree]) -> None:
    for name, array in zip(rows.dtype.names or (), arrays, strict=True):
        rows[name] = array
