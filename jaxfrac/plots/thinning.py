"""Cut a very large result down to what a picture can show."""

import math

import xarray as xr

from jaxfrac.plots.canvas import member_dims, states_of

_MOST_POINTS = 8_000_000


def thinned(data: xr.Dataset) -> xr.Dataset:
    """Return `data`, or an even selection from it that says so in its attribute "thinned"."""
    series = data.attrs["job"] in ("ensemble", "bifurcation")
    dims = member_dims(data) + [
        dim for dim in ("t", "step", "sample") if series and dim in data.dims
    ]
    sizes = {dim: data.sizes[dim] for dim in dims}
    copies = len(states_of(data)) if series else 1
    while math.prod(sizes.values()) * copies > _MOST_POINTS and max(sizes.values(), default=1) > 1:
        longest = max(sizes, key=sizes.__getitem__)
        sizes[longest] //= 2
    if all(sizes[dim] == data.sizes[dim] for dim in dims):
        return data
    # Samples are cut short: every other one would hide half of a cycle.
    picks = {
        dim: slice(size) if dim == "sample" else slice(None, None, data.sizes[dim] // size)
        for dim, size in sizes.items()
    }
    return data.isel(picks).compute().assign_attrs(thinned=1)
