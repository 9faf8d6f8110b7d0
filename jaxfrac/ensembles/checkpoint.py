"""Finished tiles on disk, so that a run goes on where it stopped.

Each piece is an .npz file, with a format version and zip's checksums. Its folder is named by the
work's fingerprint, so changed work finds nothing to reuse.
"""

import re
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfrac._common.atomic import write_whole
from jaxfrac._common.errors import InputError
from jaxfrac._common.types import Tree
from jaxfrac.ensembles.work import Done, joined
from jaxfrac.version import CHECKPOINT_FORMAT

_SECONDS, _BYTES = 0.5, 32e6  # Tiles are gathered into a piece until either is reached.


def read_piece(path: Path, ran: set[str] | None = None) -> Done | None:
    """Return a piece's members and arrays, or None if it is damaged. `ran` gains its back ends."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = {}
            for name in archive.namelist():
                with archive.open(name) as file:
                    parts[name.removesuffix(".npy")] = np.lib.format.read_array(file)
                    file.read()  # The checksum is tested at the end.
        version = int(parts["format_version"])
        if version <= CHECKPOINT_FORMAT:
            first, stop = parts["members"]
            arrays = [parts[f"arr_{i}"] for i in range(parts["arrays"])]
            named = path.stem == f"{first}-{stop}" and path.parent.name == parts["work"]
            if named and ran is not None:
                ran.update(map(str, parts.get("backends", ["xla"])))
            return (range(first, stop), arrays) if named else None
    except Exception:  # Damage shows as errors of every kind.
        return None
    raise InputError(f"{path} has the newer checkpoint format {version}. Upgrade jaxfrac.")


class Pieces:
    """The pieces of one piece of work. `paths` gives the file of each range that is on disk.

    `ran` holds the names of the back ends that made them.
    """

    def __init__(self, folder: Path, ran: set[str]) -> None:
        self.folder, self.ran = folder, ran
        self.paths: dict[range, Path] = {}
        self._pending: list[Done] = []
        self._written = time.monotonic()

    def found(self) -> Iterator[Done]:
        """Yield the sound pieces that earlier runs left, in order and without overlap."""
        named = [x for x in self.folder.glob("*.npz") if re.fullmatch(r"\d+-\d+", x.stem)]
        reached = 0
        for first, path in sorted((int(path.stem.partition("-")[0]), path) for path in named):
            if first >= reached and (tile := read_piece(path, self.ran)):
                self.paths[tile[0]], reached = path, tile[0].stop
                yield tile

    def add(self, tiles: list[Done]) -> None:
        """Take finished tiles, and write what has waited long enough."""
        for tile in tiles:
            if self._pending and self._pending[-1][0].stop != tile[0].start:
                self.flush()
            self._pending.append(tile)
        size = sum(array.nbytes for _, arrays in self._pending[:1] for array in arrays)
        if size * len(self._pending) >= _BYTES or time.monotonic() - self._written >= _SECONDS:
            self.flush()

    def flush(self) -> None:
        """Write the tiles that wait."""
        if self._pending:
            (numbers, arrays), self._pending = joined(self._pending), []
            path = self.folder / f"{numbers.start}-{numbers.stop}.npz"
            header: Tree = {"format_version": CHECKPOINT_FORMAT, "work": self.folder.name}
            header |= {"members": (numbers.start, numbers.stop), "arrays": len(arrays)}
            header["backends"] = np.array(sorted(self.ran), str)
            write_whole({path: lambda draft: np.savez(draft, *arrays, **header)})
            self.paths[numbers], self._written = path, time.monotonic()
