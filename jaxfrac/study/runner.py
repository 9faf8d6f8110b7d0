"""Run a study's jobs and write their results."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.batch.datasets import as_dataset
from jaxfrac.errors import listed
from jaxfrac.files.atomic import check_folder, write_whole
from jaxfrac.files.results import writer
from jaxfrac.plots import plot
from jaxfrac.study.jobs import Task


def run_tasks(tasks: Mapping[str, Task], out: Path) -> Iterator[str]:
    """Write <job>.nc, .csv and .png for each task, and yield what there is to say."""
    check_folder(out)
    critical: dict[str, float] = {}
    # The critical step goes first, so that pictures along dt can mark it.
    for name in sorted(tasks, key=lambda name: name != "critical_step"):
        with warnings.catch_warnings():
            if name == "fit":  # Its report has them.
                warnings.simplefilter("ignore", UserWarning)
            result = tasks[name]()
        data = as_dataset(result)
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
        files: dict[Path, Any] = {}
        for path in (out / f"{name}.nc", out / f"{name}.csv"):
            files[path] = writer(data, path)
        files[out / f"{name}.png"] = lambda draft, data=data: plot(data).savefig(draft)
        write_whole(files)
        yield f"Wrote {name}.nc, {name}.csv and {name}.png in {out}{_outcome(data)}."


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
