"""Run work for all members, wherever it is placed, and gather the results."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from jaxfrac.batch.checkpoint import Pieces
from jaxfrac.batch.cluster import cluster_tiles
from jaxfrac.batch.devices import read_devices
from jaxfrac.batch.fingerprint import fingerprint
from jaxfrac.batch.members import Members
from jaxfrac.batch.placement import placement
from jaxfrac.batch.plans import plan_for
from jaxfrac.batch.progress import progress
from jaxfrac.batch.stored import Stored
from jaxfrac.batch.tiles import Runner, local_tiles
from jaxfrac.batch.work import Tile, Work, padded
from jaxfrac.problem import Problem


def _computed(problem: Problem, members: Members, work: Work, ranges: list[range]) -> Any:
    place = placement()
    if place.client is not None and not work.tile:
        return cluster_tiles(place.client, problem, members, work, ranges)
    devices = read_devices(place.device)
    plan = plan_for(problem, work, members.size, devices, resumable=place.checkpoint is not None)
    return local_tiles(Runner(problem, members, work, plan, devices), plan.threads, ranges)


def _tiles(problem: Problem, members: Members, work: Work, pieces: Pieces | None) -> Iterator[Tile]:
    """Yield the tiles that are on disk, then compute the others."""
    missing, reached = [], 0
    for numbers, arrays in pieces.found() if pieces else ():
        missing.append(range(reached, numbers.start))
        reached = numbers.stop
        yield numbers, arrays
    missing.append(range(reached, members.size))
    kept = members.size - sum(map(len, missing))
    placement().resumed.append(kept)
    bar = progress(work.name, "members", members.size, done=kept)
    try:
        with bar, closing(_computed(problem, members, work, missing)) as results:
            for tiles in results:
                bar.update(sum(len(numbers) for numbers, _ in tiles))
                if pieces:
                    pieces.add(tiles)
                yield from tiles
    finally:
        if pieces:
            pieces.flush()


def run_members(problem: Problem, members: Members, work: Work, stream: bool = False) -> list[Any]:
    """Return each of the kernel's arrays for all members, with the members' shape in front.

    Arrays that `work.reduce` leaves of unequal length along their second axis are padded with NaN.
    With `stream`, the first array stays in the checkpoint, and is returned as `Stored`.
    """
    place, pieces = placement(), None
    if place.checkpoint is not None and not work.tile:
        pieces = Pieces(place.checkpoint / fingerprint(problem, members, work))
        place.folders.add(pieces.folder)
    whole: list[np.ndarray] = []
    with closing(_tiles(problem, members, work, pieces)) as tiles:  # type: ignore[type-var]
        for numbers, arrays in tiles:
            parts = arrays[stream:]
            whole = whole or [np.empty((members.size, *x.shape[1:]), x.dtype) for x in parts]
            for i, part in enumerate(parts):
                if part.shape[1:] != whole[i].shape[1:]:
                    longest = max(part.shape[1], whole[i].shape[1])
                    part, whole[i] = padded(part, longest), padded(whole[i], longest)
                whole[i][numbers.start : numbers.stop] = part
    results = [array.reshape(members.shape + array.shape[1:]) for array in whole]
    if pieces and stream:
        return [Stored(pieces.paths, members.shape, arrays[0][:0].copy()), *results]
    return results
