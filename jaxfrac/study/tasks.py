"""A job's table as a task, which is checked and ready to run."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfrac import jobs
from jaxfrac._common.errors import located, one_of
from jaxfrac.backends.choice import NAMES, Choice
from jaxfrac.ensembles.place import Place
from jaxfrac.problem import Problem
from jaxfrac.study.data import read_source
from jaxfrac.study.fitted import announcement, fitted_knobs, read_experiment
from jaxfrac.study.outputs import read_outputs, read_plot
from jaxfrac.study.step_error import step_error
from jaxfrac.study.sweeps import VARIED, Tables, by_knob, read_values, table

if TYPE_CHECKING:
    from jaxfrac.inference.result import Fit


@dataclass(frozen=True)
class Task:
    """A job's work, which a call does, and the kinds of file that its result goes to.

    Attributes:
        looks: The options of its picture.
        error: For a job of runs, estimates their error.
        notes: What to say of the values that it runs with.
        after_fit: For a job beside a fit, returns the task to run once the fit is found. This one
            has only been checked, with provisional values of the free knobs.
    """

    work: Callable[[], object]
    outputs: set[str]
    looks: Tables
    problem: Problem
    arguments: Tables
    error: Callable[[], tuple[dict[str, float], list[str]]] = lambda: ({}, [])
    notes: tuple[str, ...] = ()
    after_fit: Callable[["Fit"], "Task"] | None = None

    def __call__(self) -> object:
        return self.work()


def with_fitted_values(path: Path, tasks: Mapping[str, Task], found: "Fit") -> dict[str, Task]:
    """Return the tasks of the study at `path` with its fit's values, and checked again."""
    fitted = {}
    for name, task in tasks.items():
        with located(f"{path}, [{name}], with the fitted values"):
            fitted[name] = task.after_fit(found) if task.after_fit else task
    return fitted


def beside_fit(
    name: str,
    problem: Problem,
    task_of: Callable[[Problem], Task],
    fit: Task,
    experiment: object,
    fixed: Collection[str],
) -> Task:
    """Return a job's task that awaits the fit. The knobs in `fixed` keep their values."""
    label = read_experiment(experiment, fit.arguments)

    def after_fit(found: "Fit") -> Task:
        knobs = fitted_knobs(found, fit.arguments.get("experiments", {}), label, fixed)
        task = task_of(problem.replace(knobs.values))
        return replace(task, notes=(announcement(name, knobs, task.arguments),))

    return replace(task_of(problem), after_fit=after_fit)


def read_task(
    name: str, study: Tables, folder: Path, place: Place, backend: str | None, problem: Problem
) -> Task:
    """Check the table of the job `name` against the problem, and return its task."""
    job = jobs.get(name)
    required = [x.name for x in job.parameters if x.default is x.empty]
    arguments = table(study[name], [*(x.name for x in job.parameters), "outputs", "plot"], required)
    outputs = read_outputs(arguments.pop("outputs"))
    observed = arguments.get("observe")
    observed = observed if isinstance(observed, Mapping) else ()
    looks = read_plot(arguments.pop("plot", {}), problem, job.picture, observed)
    if backend and (job.steps or backend != "fused"):  # Without steps there is nothing to fuse.
        one_of("a back end", arguments.get("backend", backend), NAMES)
        arguments["backend"] = backend
    if job.sweeps and not any(key in arguments for key in VARIED):
        arguments |= {key: study[key] for key in VARIED if key in study}
    arguments = {k: v for k, v in arguments.items() if k not in VARIED or v}
    # In any job, these keys are spelt in a study's own way.
    for key in arguments.keys() & {"dt", "times"}:
        arguments[key] = read_values(arguments[key])
    if "experiments" in arguments:
        with located("experiments"):
            arguments["experiments"] = {
                k: by_knob(x) for k, x in table(arguments["experiments"]).items()
            }
    if "data" in arguments:
        arguments["data"] = read_source(arguments["data"], folder)
    work = job.task(problem, place, **arguments)
    if not job.shows_runs:
        return Task(work, outputs, looks, problem, arguments)
    own = Choice(place.backend.devices, arguments.get("backend", "auto"))
    return Task(
        work,
        outputs,
        looks,
        problem,
        arguments,
        functools.partial(step_error, problem, arguments, own),
    )
