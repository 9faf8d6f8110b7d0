"""Run a study's jobs and write their results."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxfrac.batch.datasets import as_dataset
from jaxfrac.files.atomic import check_folder, write_whole
from jaxfrac.files.results import writer
from jaxfrac.plots import plot
from jaxfrac.study.jobs import Task


def run_tasks(tasks: Mapping[str, Task], out: Path) -> Iterator[str]:
    """Write <job>.nc, .csv and .png for each task, and yield a line that says so."""
    check_folder(out)
    for name, task in tasks.items():
        data = as_dataset(task())
        files: dict[Path, Any] = {}
        for path in (out / f"{name}.nc", out / f"{name}.csv"):
            files[path] = writer(data, path)
        files[out / f"{name}.png"] = lambda draft, data=data: plot(data).savefig(draft)
        write_whole(files)
        yield f"Wrote {name}.nc, {name}.csv and {name}.png in {out}{_outcome(data)}."


def _outcome(data: xr.Dataset) -> str:
    if "ok" not in data:
        return ""
    failed, size = int((~data["ok"]).sum()), data["ok"].size
    if data["ok"].ndim == 0 and failed:
        return f"; the run failed at step {int(data['failed_at'])}"
    return f"; {failed:,} of {size:,} member{'s' * (size != 1)} failed"
