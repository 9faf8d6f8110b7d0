"""netCDF files, written and read in slabs if they are large."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.batch.placement import stream_above

_SLAB = 2**22  # numbers


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= _SLAB)
    rows = _SLAB // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(*shape[:axis]):
        for first in range(0, shape[axis], rows):
            yield (*outer, slice(first, min(first + rows, shape[axis])))


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Write `data`, never holding more than a slab of a large variable."""
    import h5netcdf

    large = {
        name: variable
        for name, variable in data.variables.items()
        if variable.size > _SLAB and variable.dtype.kind == "f" and name not in data.dims
    }
    data.drop_vars(list(large)).to_netcdf(path, engine="h5netcdf")
    if not large:
        return
    with h5netcdf.File(path, "a") as file:
        for dim in data.sizes.keys() - file.dimensions.keys():
            file.dimensions[dim] = data.sizes[dim]
        if coords := [str(name) for name in large if name in data.coords]:
            file.attrs["coordinates"] = " ".join(
                [*file.attrs.get("coordinates", "").split(), *coords]
            )
        for name, variable in large.items():
            target = file.create_variable(name, variable.dims, variable.dtype)
            target.attrs.update(variable.attrs)
            for slab in _slabs(variable.shape):
                target[slab] = variable[slab].values


def read_netcdf(path: Path) -> xr.Dataset:
    """Read a file whole, or open it lazily if it is large."""
    if path.stat().st_size > stream_above():
        return xr.open_dataset(path, engine="h5netcdf", cache=False)
    return xr.load_dataset(path, engine="h5netcdf")
