"""A result that stays in a checkpoint's pieces, and is read as it is asked for."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxfrac._common.errors import InputError
from jaxfrac.ensembles.checkpoint import read_piece


@functools.lru_cache(maxsize=1)
def _values(path: Path) -> np.ndarray:
    tile = read_piece(path)
    if tile is None:
        raise InputError(f"{path} holds a part of this result, but is gone. Run the job again.")
    return tile[1][0]


class Stored(BackendArray):
    """The first array of the pieces, as (*members, ...). `state` fixes its last axis."""

    def __init__(
        self,
        paths: Mapping[range, Path],
        grid: tuple[int, ...],
        sample: np.ndarray,
        state: int | None = None,
    ) -> None:
        self.paths, self.grid, self.sample, self.state = paths, grid, sample, state
        self.shape, self.dtype = (*grid, *sample.shape[1:-1]), sample.dtype

    def of_state(self, state: int) -> indexing.LazilyIndexedArray:
        """Return one state's values as the data of a lazy xarray variable."""
        return indexing.LazilyIndexedArray(Stored(self.paths, self.grid, self.sample, state))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        outer, inner = key[: len(self.grid)], (slice(None), *key[len(self.grid) :], self.state)
        numbers = np.zeros((), int)
        for size, part in zip(self.grid, outer, strict=True):
            numbers = np.add.outer(numbers * size, np.arange(size)[part])
        flat = numbers.ravel()
        result = np.empty((len(flat), *self.sample[inner].shape[1:]), self.dtype)
        for members, path in self.paths.items():
            first, stop = flat.searchsorted([members.start, members.stop])
            if first < stop:
                result[first:stop] = _values(path)[inner][flat[first:stop] - members.start]
        return result.reshape((*numbers.shape, *result.shape[1:]))
