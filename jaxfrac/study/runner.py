"""Run a study's jobs and write their results."""

import contextlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from jaxfrac import jobs
from jaxfrac._common.atomic import check_folder
from jaxfrac._common.errors import InputError, located
from jaxfrac.backends.devices import warn_of_unused_card
from jaxfrac.ensembles.cluster import connect
from jaxfrac.ensembles.datasets import as_dataset
from jaxfrac.ensembles.place import Place, read_place
from jaxfrac.plots import MARKED
from jaxfrac.study.folder import CHECKPOINT, claimed
from jaxfrac.study.reader import read_study
from jaxfrac.study.tasks import Task, with_fitted_values
from jaxfrac.study.writer import Writer, second_process

# The fit goes first, as all others use its values. Diagrams show what the next two find.
_RANKS = {"fit": 0, "critical_step": 1, "continuation": 1}
_LAST = 2


def run_study(
    path: Path,
    settings: Sequence[str],
    out: Path,
    device: object,
    scheduler: str | None,
    backend: str | None,
    say: Callable[[str], None],
    may_fork: bool = False,
) -> None:
    """Check a study, then run it. Finished work stays in `out` until all its jobs are written."""
    check_folder(out)
    if device and scheduler:
        raise InputError(
            "give --device or --scheduler, not both: each worker uses its own devices."
        )
    with (
        second_process(may_fork) as process,
        connect(scheduler) if scheduler else contextlib.nullcontext() as client,
    ):
        place, scribe = read_place(device, client, out / CHECKPOINT), Writer(say, process)
        with jax.default_device(place.backend.devices[0]):
            tasks = read_study(path, settings, place, backend)
            if not (device or scheduler):
                warn_of_unused_card()
            with claimed(out, place.resumed, say):
                try:
                    branches: dict[object, xr.Dataset] = {}
                    for name, data, lines in _results(path, tasks, place, scribe.finish):
                        scribe.finish()
                        for line in lines:
                            say(line)
                        if name == "continuation":
                            branches[json.loads(data.attrs["arguments"])["knob"],] = data
                        over = branches.get(data["ok"].dims) if name == "bifurcation" else None
                        looks = {**tasks[name].looks, "branches": over}
                        scribe.write(data, out / name, tasks[name].outputs, looks)
                    scribe.finish()
                finally:  # Also after an error or Ctrl-C, the lock must outlast the writing.
                    scribe.finish()


def _results(
    path: Path, tasks: Mapping[str, Task], place: Place, catch_up: Callable[[], None]
) -> Iterator[tuple[str, xr.Dataset, list[str]]]:
    """Run each task, and yield its name, its result and what there is to say of it."""
    marks: dict[str, float] = {}
    show = warnings.showwarning

    def show_in_turn(*args: Any, **kwargs: Any) -> None:
        catch_up()  # or it would seem to be about the job before
        show(*args, **kwargs)

    for name in sorted(tasks, key=lambda name: _RANKS.get(name, _LAST)):
        job, earlier, lines = jobs.get(name), set(place.resumed), [*tasks[name].notes]
        with warnings.catch_warnings(), located(f"{path}, [{name}]"):
            warnings.showwarning = show_in_turn
            if job.reports_warnings:
                warnings.simplefilter("ignore", UserWarning)
            result: Any = tasks[name]()
            attrs, of_error = tasks[name].error()
        data = as_dataset(result).assign_attrs(attrs)
        if resumed := sum(count for part, count in place.resumed.items() if part not in earlier):
            lines.append(f"Resumed {name}: {resumed:,} runs were done already.")
        if "critical_step" in data:
            marks = {"critical_step": float(data["critical_step"])}
        elif job.picture in MARKED and data["ok"].dims == ("dt",):
            data = data.assign_attrs(marks)
        yield name, data, [*lines, *job.report(result), *of_error]
        if name == "fit":  # Its files are written even if its values do not suit another job.
            tasks = with_fitted_values(path, tasks, result)
