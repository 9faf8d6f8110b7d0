"""Run work for all members, wherever it is placed, and gather the results."""

from collections.abc import Generator, Mapping
from contextlib import closing
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxfrac._common.types import ByMember, Tree
from jaxfrac.ensembles.checkpoint import Pieces
from jaxfrac.ensembles.cluster import cluster_tiles
from jaxfrac.ensembles.datasets import Variables, dataset
from jaxfrac.ensembles.fingerprint import fingerprint
from jaxfrac.ensembles.members import Members
from jaxfrac.ensembles.place import Place
from jaxfrac.ensembles.progress import progress
from jaxfrac.ensembles.stored import Stored
from jaxfrac.ensembles.tiles import Runner, local_tiles
from jaxfrac.ensembles.work import Done, Work, padded
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.setup import integrator_for
from jaxfrac.problem import Problem
from jaxfrac.problem.views import bare


class Batch(NamedTuple):
    """What a job is given: its name, the problem, the members, and where they run."""

    job: str
    problem: Problem
    members: Members
    place: Place

    def run(self, work: Work, stream: bool = False) -> list[Tree]:
        """Return each of the work's arrays for all members, with the members' shape in front.

        Arrays of unequal length along their second axis are padded with NaN. With `stream`, the
        first array stays in the checkpoint, and is returned as `Stored`.
        """
        problem, members, pieces = bare(self.problem), self.members, None
        if self.place.checkpoint:
            folder = self.place.checkpoint / fingerprint(problem, members, work)
            pieces = Pieces(folder, self.place.backend.ran)
        whole: list[ByMember] = []
        with closing(self._tiles(problem, work, pieces)) as tiles:
            for numbers, arrays in tiles:
                parts = arrays[stream:]
                whole = whole or [np.empty((members.size, *x.shape[1:]), x.dtype) for x in parts]
                for i, part in enumerate(parts):
                    if part.shape[1:] != whole[i].shape[1:]:
                        longest = max(part.shape[1], whole[i].shape[1])
                        part, whole[i] = padded(part, longest), padded(whole[i], longest)
                    whole[i][numbers.start : numbers.stop] = part
        results: list[Tree] = [array.reshape(members.shape + array.shape[1:]) for array in whole]
        if pieces and stream:
            results.insert(0, Stored(pieces.paths, members.shape, arrays[0][:0].copy()))
        return results

    def results(self, work: Work, stream: bool = False) -> Result:
        """Do as `run` for work that returns a `Result`. Its value is the list of its own arrays."""
        return self.as_result(self.run(work, stream))

    def as_result(self, arrays: list[Tree]) -> Result:
        """Return the `Result` of these arrays, which are in the order that a checkpoint has."""
        ending = 3 if integrator_for(self.problem).reports_status else 1
        return Result(arrays[:-ending], *arrays[-ending:])

    def dataset(
        self,
        arguments: Mapping[str, object],
        variables: Variables,
        ending: Result | None,
        coords: Mapping[str, object] | None = None,
    ) -> xr.Dataset:
        """Return the job's result. Each variable gives the dims that follow the members' own.

        With an `ending`, it also says which members failed.
        """
        data = dataset(*self[:3], arguments, variables, ending, coords)
        data.attrs["backend"] = self.place.backend.ran_on
        return data

    def _tiles(
        self, problem: Problem, work: Work, pieces: Pieces | None
    ) -> Generator[Done, None, None]:
        """Yield the tiles that are on disk, then compute the others."""
        members, place, missing, reached = self.members, self.place, [], 0
        for numbers, arrays in pieces.found() if pieces else ():
            missing.append(range(reached, numbers.start))
            reached = numbers.stop
            yield numbers, arrays
        missing.append(range(reached, members.size))
        kept = members.size - sum(map(len, missing))
        if pieces:
            place.resumed[pieces.folder] = kept
        if kept == members.size:
            return
        if place.client is not None:
            results = cluster_tiles(place.client, place.backend, problem, members, work, missing)
        else:
            first = members.at(np.arange(1))
            plan = place.backend.plan(work.program, problem, first, members.size, bool(pieces))
            runner = Runner(place.backend, problem, members, work, work.tile or plan.tile)
            results = local_tiles(runner, plan.threads, missing)
        try:
            with (
                progress(desc=work.name, unit=" members", total=members.size, initial=kept) as bar,
                closing(results),
            ):
                for tiles in (done or [] for done in results):
                    bar.update(sum(len(numbers) for numbers, _ in tiles))
                    if pieces:
                        pieces.add(tiles)
                    yield from tiles
        finally:
            if pieces:
                pieces.flush()
