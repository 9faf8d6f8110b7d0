"""Pictures of results."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARKED = ("diagram", "exponents")  # the pictures that can mark a critical step


def plot(
    result: object,
    *,
    mark: float | None = None,
    phase: Sequence[str] | None = None,
    branches: object = None,
) -> "Figure":
    """Return the picture of any job's result, as a matplotlib Figure to adjust or `savefig`.

    Args:
        result: What a job or `jf.load` returned, or a selection from it.
        mark: A critical step, to mark on a diagram or on exponents along `dt`.
        phase: Two or three states, to draw trajectories against each other in place of time.
        branches: The result of `jf.continuation`, to lay over a diagram along the same knob.
    """
    from jaxfrac.plots.choice import draw  # matplotlib is slow to import.

    return draw(result, mark, phase, branches)
