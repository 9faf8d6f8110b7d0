"""Run a study's jobs and write their results."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.atomic import check_folder, write_whole
from jaxfrac.batch.cluster import connect
from jaxfrac.batch.datasets import as_dataset
from jaxfrac.batch.devices import warn_of_unused_card
from jaxfrac.batch.placement import placed, placement
from jaxfrac.errors import InputError, listed
from jaxfrac.files.results import writer
from jaxfrac.plots import plot
from jaxfrac.study.folder import CHECKPOINT, claimed
from jaxfrac.study.jobs import Task
from jaxfrac.study.reader import read_study

_MOST_CELLS = 20_000_000  # in a CSV: far more rows than a spreadsheet opens


def run_study(
    path: Path, settings: Sequence[str], out: Path, device: Any, scheduler: str | None, say: Any
) -> None:
    """Check a study, then run it. Finished work stays in `out` until all its jobs are written."""
    check_folder(out)
    if device and scheduler:
        raise InputError(
            "give --device or --scheduler, not both: each worker uses its own devices."
        )
    with placed(device, checkpoint=out / CHECKPOINT):
        tasks = read_study(path, settings)
        if not (device or scheduler):
            warn_of_unused_card()
        cluster = connect(scheduler) if scheduler else contextlib.nullcontext()
        with cluster as client, placed(client=client), claimed(out, say):
            for line in _run_tasks(tasks, out):
                say(line)


def _run_tasks(tasks: Mapping[str, Task], out: Path) -> Iterator[str]:
    """Write <job>.nc, .csv and .png for each task, and yield what there is to say."""
    resumed = placement().resumed
    critical: dict[str, float] = {}
    # The critical step goes first, so that pictures along dt can mark it.
    for name in sorted(tasks, key=lambda name: name != "critical_step"):
        with warnings.catch_warnings():
            if name == "fit":  # Its report has them.
                warnings.simplefilter("ignore", UserWarning)
            result = tasks[name]()
        data = as_dataset(result)
        if any(resumed):
            yield f"Resumed {name}: {sum(resumed):,} runs were done already."
        resumed.clear()
        if name == "critical_step":
            critical = {name: float(result)}
            yield f"Critical step: {result!r}"
        elif name in ("bifurcation", "lyapunov") and data["ok"].dims == ("dt",):
            data = data.assign_attrs(critical)
        elif name in ("equilibria", "fit"):
            yield str(result)
        elif name == "check":
            yield from _verdicts(data)
        elif name == "regimes":
            found = zip(*np.unique(data["regime"], return_counts=True), strict=True)
            yield ", ".join(f"{regime}: {count:,}" for regime, count in found)
        elif name == "basins":
            shares = listed(f"{share:.1%}" for share in data["share"].values)
            yield f"Attractors found: {data.sizes['attractor']}. Their shares: {shares or 'none'}."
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


def _verdicts(data: xr.Dataset) -> Iterator[str]:
    for claim in data["claim"].values:
        steps = data["violated_at"].sel(claim=claim).values
        broken = steps[steps >= 0]
        if broken.size:
            share = f"{broken.size:,} of {steps.size:,}"
            yield f"{claim}: violated in {share} runs, first at step {broken.min():,}."
        else:
            yield f"{claim}: holds in every run."


def _outcome(data: xr.Dataset) -> str:
    if "ok" not in data:
        return ""
    failed, size = int((~data["ok"]).sum()), data["ok"].size
    if "failed_at" not in data:
        return f"; {failed:,} of {size:,} members have no equilibrium" * (failed > 0)
    if data["ok"].ndim == 0 and failed:
        return f"; the run failed at step {int(data['failed_at'])}"
    return f"; {failed:,} of {size:,} member{'s' * (size != 1)} failed"
