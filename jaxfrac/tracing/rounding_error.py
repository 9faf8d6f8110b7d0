"""How far rounding may move a formula, followed through each of its operations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxfrac._common.types import Scalar, States, Tree
from jaxfrac.tracing.jaxprs import bind, replay, traced

Along = Callable[[Scalar, States], Array]
Rounded = tuple[Array, Tree]  # values, and how far rounding may have moved them, or None


def rounded(formula: Along, share: Scalar | float, t: Scalar, y: States, sizes: States) -> Rounded:
    """Evaluate a formula of states that may be off by a `share` of `sizes`. So close is a tie."""

    def rule(eqn: JaxprEqn, *inputs: Rounded) -> list[Rounded]:
        values, name = [value for value, _ in inputs], eqn.primitive.name
        results = bind(eqn, *values)
        unsure = [i for i, (_, doubt) in enumerate(inputs) if doubt is not None]
        if unsure and name in ("le", "ge", "eq"):
            results[0] |= jnp.abs(values[0] - values[1]) < sum(inputs[i][1] for i in unsure)
        if unsure and name in ("concatenate", "stack"):
            doubts = (0 * value if doubt is None else doubt for value, doubt in inputs)
            return [(results[0], bind(eqn, *doubts)[0])]
        if not unsure or len(results) > 1 or not jnp.issubdtype(results[0].dtype, jnp.floating):
            return [(result, None) for result in results]

        def effect(i: int) -> Array:
            def moved(x: Array) -> Array:
                return bind(eqn, *values[:i], x, *values[i + 1 :])[0]

            change = jax.jvp(moved, (values[i],), (inputs[i][1],))[1]
            return jnp.nan_to_num(jnp.abs(change), posinf=0)

        return [(results[0], jnp.maximum(sum(map(effect, unsure)), share * jnp.abs(results[0])))]

    inputs = [(t, None), (y, share * jnp.abs(sizes))]
    value, doubt = replay(traced(formula, t, y)[0], inputs, rule, lambda x: (x, None))[0]
    return value, 0 * value if doubt is None else doubt
