"""Pictures of results."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Any) -> "Figure":
    """Return the picture of any job's result, as a matplotlib Figure to adjust or `savefig`."""
    from jaxfrac.plots.choice import draw  # matplotlib is slow to import.

    return draw(result)
