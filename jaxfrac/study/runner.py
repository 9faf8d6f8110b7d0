"""Run a study's jobs and write their results."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import jax
import xarray as xr

from jaxfrac import jobs
from jaxfrac.backends.devices import warn_of_unused_card
from jaxfrac.batch.cluster import connect
from jaxfrac.batch.datasets import as_dataset
from jaxfrac.batch.place import Place, read_place
from jaxfrac.files.results import writer
from jaxfrac.inputs.atomic import check_folder, write_whole
from jaxfrac.inputs.errors import InputError, listed
from jaxfrac.plots import MARKED, plot
from jaxfrac.study.folder import CHECKPOINT, claimed
from jaxfrac.study.reader import Task, read_study

_MOST_CELLS = 20_000_000  # in a CSV: far more rows than a spreadsheet opens


def run_study(
    path: Path,
    settings: Sequence[str],
    out: Path,
    device: object,
    scheduler: str | None,
    say: Callable[[str], None],
) -> None:
    """Check a study, then run it. Finished work stays in `out` until all its jobs are written."""
    check_folder(out)
    if device and scheduler:
        raise InputError(
            "give --device or --scheduler, not both: each worker uses its own devices."
        )
    with connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        place = read_place(device, client, out / CHECKPOINT)
        with jax.default_device(place.backend.devices[0]):
            tasks = read_study(path, settings, place)
            if not (device or scheduler):
                warn_of_unused_card()
            with claimed(out, place.resumed, say):
                for line in _run_tasks(tasks, place, out):
                    say(line)


def _run_tasks(tasks: Mapping[str, Task], place: Place, out: Path) -> Iterator[str]:
    """Write <job>.nc, .csv and .png for each task, and yield what there is to say."""
    marks: dict[str, float] = {}
    # The critical step goes first, so that pictures along dt can mark it.
    for name in sorted(tasks, key=lambda name: name != "critical_step"):
        job, earlier = jobs.get(name), set(place.resumed)
        with warnings.catch_warnings():
            if job.picture == "fit":  # Its report has them.
                warnings.simplefilter("ignore", UserWarning)
            result = tasks[name]()
        data = as_dataset(result)
        if resumed := sum(count for part, count in place.resumed.items() if part not in earlier):
            yield f"Resumed {name}: {resumed:,} runs were done already."
        yield from job.report(result)
        if "critical_step" in data:
            marks = {"critical_step": float(data["critical_step"])}
        elif job.picture in MARKED and data["ok"].dims == ("dt",):
            data = data.assign_attrs(marks)
        yield _write(data, out, name)


def _write(data: xr.Dataset, out: Path, name: str) -> str:
    netcdf, table, picture = (out / f"{name}.{suffix}" for suffix in ("nc", "csv", "png"))
    small = sum(variable.size for variable in data.data_vars.values()) <= _MOST_CELLS
    files = {path: writer(data, path) for path in (netcdf, table)[: 1 + small]}
    write_whole(files | {picture: lambda draft: plot(data).savefig(draft)})
    if not small:
        table.unlink(missing_ok=True)  # It would be that of an older run.
    written = f"{listed(path.name for path in files)} and {picture.name}"
    note = "" if small else " It is too large for a CSV."
    return f"Wrote {written} in {out}{_outcome(data)}.{note}"


def _outcome(data: xr.Dataset) -> str:
    if "ok" not in data:
        return ""
    failed, size = int((~data["ok"]).sum()), data["ok"].size
    if "failed_at" not in data:
        return f"; {failed:,} of {size:,} members have no equilibrium" * (failed > 0)
    if data["ok"].ndim == 0 and failed:
        return f"; the run failed at step {int(data['failed_at'])}"
    return f"; {failed:,} of {size:,} member{'s' * (size != 1)} failed"
