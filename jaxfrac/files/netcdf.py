"""netCDF files, written and read in slabs if they are large."""

import io
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jaxfrac.ensembles.place import stream_above

_SLAB = 2**22  # numbers


class _Unfailing(io.FileIO):
    """A file that keeps its first failure for later. HDF5 may crash after a write has failed."""

    failure: BaseException | None = None

    def write(self, block: memoryview) -> int:  # type: ignore[override]
        done = 0
        try:
            while done < len(block) and not self.failure:
                done += super().write(block[done:])
        except (OSError, KeyboardInterrupt) as error:
            self.failure = error
        return len(block)

    def truncate(self, size: int | None = None) -> int:
        return 0 if self.failure else super().truncate(size)


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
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
    with h5netcdf.File(small := io.BytesIO(), "w") as file:
        data.drop_vars(list(large)).compute().dump_to_store(xr.backends.H5NetCDFStore(file))
    path.write_bytes(small.getbuffer())
    if not large:
        return
    with _Unfailing(path, "r+") as disk, h5netcdf.File(disk, "r+") as file:
        for dim in data.sizes.keys() - file.dimensions.keys():
            file.dimensions[dim] = data.sizes[dim]
        if coords := [str(name) for name in large if name in data.coords]:
            named = file.attrs.get("coordinates", "").split()
            file.attrs["coordinates"] = " ".join([*named, *coords])
        for name, variable in large.items():
            target = file.create_variable(name, variable.dims, variable.dtype)
            target.attrs.update(variable.attrs)
            for slab in _slabs(variable.shape):
                if not disk.failure:
                    target[slab] = variable[slab].values
    if disk.failure:
        raise disk.failure


def read_netcdf(path: Path) -> xr.Dataset:
    """Read a file whole, or open it lazily if it is large."""
    if path.stat().st_size > stream_above():
        return xr.open_dataset(path, engine="h5netcdf", cache=False)
    return xr.load_dataset(path, engine="h5netcdf")
