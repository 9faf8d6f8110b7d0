"""Which files a study's job writes, and what becomes of those that it does not."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from jaxfrac._common.atomic import write_whole
from jaxfrac._common.errors import InputError, listed, located, one_of
from jaxfrac.files.results import writer
from jaxfrac.files.table import is_saved_table
from jaxfrac.integrate.status import Status
from jaxfrac.plots import OF_STATES, plot
from jaxfrac.plots.options import axis_names, read_options
from jaxfrac.problem import Problem
from jaxfrac.study.sweeps import Tables, by_knob, table

OUTPUTS = ("nc", "csv", "png")
_MOST_CELLS = 20_000_000  # in a CSV: far more rows than a spreadsheet opens
_QUICK = {"compress_level": 3}  # half the time of the default, for about the same size


def read_outputs(given: object) -> set[str]:
    """Return the chosen outputs. They may be text, as [nc,png] is once a shell took its quotes."""
    if isinstance(given, str):
        given = given.strip("[]").replace(",", " ").split()
    with located("outputs"):
        if not isinstance(given, list | tuple):
            raise InputError(f'give a list, as ["nc", "png"], not {given!r:.60}.')
        if not given:
            raise InputError(f"with none, the work would be lost. Choose from: {listed(OUTPUTS)}.")
        return {one_of("an output", x, OUTPUTS) for x in given}


def read_plot(given: object, problem: Problem, picture: str, observed: Iterable[str]) -> Tables:
    """Return a job's `plot` as the options of `jf.plot`."""
    with located("plot"):
        keys = ["states"] * (picture in OF_STATES) + ["size", "labels", "limits", "title"]
        options = table(given, keys)
        options |= {key: by_knob(options[key]) for key in options.keys() & {"labels", "limits"}}
        states, defined = problem.model.states, dict(problem.model.language.define)
        drawn = [*states, *[*defined] * (picture in ("runs", "phase", "fit")), *observed]
        read_options(drawn, axis_names(states, problem.params), **options)
    return options


def write_outputs(data: xr.Dataset, stem: Path, chosen: set[str], looks: Tables) -> list[str]:
    """Write a result's files, set aside earlier ones, and return what to say of it."""
    note = ""
    if "csv" in chosen and sum(x.size for x in data.data_vars.values()) > _MOST_CELLS:
        chosen, note = chosen - {"csv"} | {"nc"}, " It is too large for a CSV."
    paths = {x: stem.with_suffix(f".{x}") for x in OUTPUTS}
    files = {paths[x]: writer(data, paths[x]) for x in ("nc", "csv") if x in chosen}
    if "png" in chosen:
        files[paths["png"]] = lambda draft: plot(data, **looks).savefig(draft, pil_kwargs=_QUICK)
    write_whole(files)
    moved = {x: _set_aside(x) for x in paths.values() if x not in files and _may_be_result(x)}
    written = " and ".join(listed(path.name for path in files).rsplit(", ", 1))
    return [
        f"Wrote {written} in {stem.parent}{_outcome(data)}.{note}",
        *(f"Renamed {x.name} to {moved[x].name}, as it is not from this run." for x in moved),
    ]


def _may_be_result(path: Path) -> bool:
    """A table of the user's own, such as a fit's data in fit.csv, must stay where it is."""
    return path.is_file() and (path.suffix != ".csv" or is_saved_table(path))


def _set_aside(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.old{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def _outcome(data: xr.Dataset) -> str:
    if "ok" not in data:
        return ""
    failed, size = int((~data["ok"]).sum()), data["ok"].size
    if "failed_at" not in data:
        lacking = "R0" if data.attrs["job"] == "reproduction_number" else "equilibrium"
        return f"; {failed:,} of {size:,} members have no {lacking}" * (failed > 0)
    if "status" in data.data_vars and data["status"].dtype.kind == "U" and failed:
        codes = (Status[x.upper().replace(" ", "_")] for x in np.unique(data["status"]))
        causes = ("diverged." if x == Status.DIVERGED else str(x) for x in codes if x)
        return f"; {failed:,} of {size:,} member{'s' * (size != 1)} failed: {' '.join(causes)[:-1]}"
    if data["ok"].ndim == 0 and failed:
        return f"; the run failed at step {int(data['failed_at'])}"
    return f"; {failed:,} of {size:,} member{'s' * (size != 1)} failed"
