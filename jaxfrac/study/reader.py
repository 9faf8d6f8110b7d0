"""Turn a study into jobs that are checked and ready to run."""

import functools
import inspect
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from jaxfrac import jobs, models
from jaxfrac.backends.choice import NAMES, Choice
from jaxfrac.batch.members import read_members
from jaxfrac.batch.place import Place, read_place
from jaxfrac.inputs.errors import InputError, listed, located, one_of, true_or_false, whole_number
from jaxfrac.inputs.shapes import Function
from jaxfrac.inputs.values import as_numbers
from jaxfrac.model import Model
from jaxfrac.model.model import split_formulas
from jaxfrac.problem import Problem
from jaxfrac.problem.parts import read_params
from jaxfrac.study.data import read_inputs, read_source
from jaxfrac.study.outputs import OUTPUTS, read_outputs, read_plot
from jaxfrac.study.step_error import step_error
from jaxfrac.study.sweeps import Tables, by_knob, read_sweep, read_values, table
from jaxfrac.study.text import read_tables
from jaxfrac.version import STUDY_FORMAT

JOBS = jobs.names()
_VARIED = ("sweep", "members")
_LANGUAGE = ("define", "inputs", "events", "angles")
_PROBLEM_KEYS = [key for key in inspect.signature(Problem).parameters if key != "model"]


@dataclass(frozen=True)
class Task:
    """A job's work, which a call does, and the kinds of file that its result goes to.

    `looks` are the options of its picture. For a job of runs, `error` estimates their error.
    """

    work: Callable[[], object]
    outputs: set[str]
    looks: Tables
    problem: Problem
    arguments: Tables
    error: Callable[[], tuple[dict[str, float], list[str]]] = lambda: ({}, [])

    def __call__(self) -> object:
        return self.work()


def read_study(
    path: Path, settings: Sequence[str] = (), place: Place | None = None, backend: str | None = None
) -> dict[str, Task]:
    """Return each job of a study, in the order written.

    `settings` are the texts of --set, and `backend` takes the place of each job's own.
    """
    with located(str(path)):
        study = read_tables(path)
        version = whole_number("format_version", study.pop("format_version", STUDY_FORMAT), 1)
        if version > STUDY_FORMAT:
            raise InputError(f"it has the newer format version {version}. Upgrade jaxfrac.")
        if "backend" in study:
            raise InputError("backend goes in a job's table. For all jobs, use --backend.")
        table(study, ("model", "problem", "outputs", *_VARIED, *JOBS), ("model", "problem"))
        outputs = read_outputs(study.pop("outputs", OUTPUTS))

    def at(name: str) -> AbstractContextManager[None]:
        return located(f"{path}, [{name}]")

    for name in study:
        with at(name):
            study[name] = table(study[name])
    knobs = _apply_settings(study, settings)
    if isinstance(knobs.get("outputs"), str | list):  # A number is for a parameter of that name.
        with located("--set"):
            outputs = read_outputs(knobs.pop("outputs"))
    if isinstance(knobs.get("backend"), str):
        raise InputError("--set: for the back end of all jobs, use --backend.")
    names = [name for name in study if name in JOBS]
    if not names:
        raise InputError(f"{path}: it has no job. Add a table for one of: {listed(JOBS)}.")
    sweeps = []
    for prefix, holder in (("", study), *((f"{job}.", study[job]) for job in names)):
        for key in (key for key in _VARIED if key in holder):
            with at(prefix + key):  # A knob that --set fixes is no longer swept.
                holder[key] = {k: v for k, v in read_sweep(holder[key]).items() if k not in knobs}
                sweeps.append((prefix + key, key, holder[key], _stand_ins(holder[key])))
    stand_ins = {name: value for *_, found in reversed(sweeps) for name, value in found.items()}
    for name in names:
        with at(name):
            stand_ins = _prepare_ranges(study[name], knobs) | stand_ins
    stand_ins |= {name: value for name, value in knobs.items() if isinstance(value, int | float)}
    with at("model"):
        given = {**study["model"]}
        if "inputs" in given:
            with located("inputs"):
                given["inputs"] = read_inputs(
                    given["inputs"], path.parent, study.get("fit", {}).get("data")
                )
        model = _model(given, stand_ins, study["problem"])
    with at("problem"):
        problem = _problem(model, study["problem"], study["model"].get("params", {}), stand_ins)
    with located("--set"):
        problem = problem.replace(knobs)
    for label, key, values, _ in sweeps:
        try:
            read_members(problem, **{key: values or None})
        except InputError as error:
            raise InputError(f"{path}, [{label}]: {str(error).removeprefix(f'{key}: ')}") from None
    tasks = {}
    for name in names:
        with at(name):
            study[name].setdefault("outputs", list(outputs))
            tasks[name] = _task(name, problem, study, path.parent, place or read_place(), backend)
    return tasks


def _apply_settings(study: Tables, settings: Sequence[str]) -> Tables:
    """Put each job.key=value into its table, and return the other settings by knob."""
    knobs = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(f'--set takes knob=value, as in --set order=0.9, not "{setting}".')
        value = _setting_value(text)
        job, _, key = name.partition(".")
        if key and job in (*JOBS, *_VARIED):
            study.setdefault(job, {})[key] = value
        else:
            knobs[name] = value
    return knobs


def _setting_value(text: str) -> object:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"v = {text}")["v"]
    with suppress(ValueError):
        return float(text)
    return text


def _stand_ins(sweep: Tables) -> dict[str, float]:
    """Return values for swept knobs that have none. With the least dt, all members reach t_end."""
    arrays = {name: as_numbers(name, values).ravel() for name, values in sweep.items()}
    return {k: float(x.min() if k == "dt" else x[0]) for k, x in arrays.items() if x.size}


def _prepare_ranges(job: Tables, fixed: Tables) -> dict[str, float]:
    """Leave fixed knobs out of a job's ranges, and return values for those that have none."""
    bounds = {}
    for key in job.keys() & {"free", "ranges"}:
        with located(key):
            job[key] = {knob: x for knob, x in by_knob(job[key]).items() if knob not in fixed}
            bounds = {knob: as_numbers(knob, x) for knob, x in job[key].items()}
    if isinstance(job.get("knob"), str) and "between" in job:
        bounds = {job["knob"]: as_numbers("between", job["between"])}
    return {knob: float(np.median(x)) for knob, x in bounds.items() if x.size}


def _model(given: Tables, stand_ins: Mapping[str, float], problem: Tables) -> Model:
    given = table(given, ("name", "equations", "params", "splits", "minus_identity", *_LANGUAGE))
    own = {key: given[key] for key in _LANGUAGE if key in given}
    params = table(given.get("params", {}))
    if "equations" in given:
        with located("equations"):
            equations = table(given["equations"])
        name = given.get("name")
        if name in models.__all__:
            raise InputError(f'give equations or the built-in name "{name}", not both.')
        build: Function = functools.partial(
            Model.from_equations,
            equations,
            splits=given.get("splits"),
            name=name and str(name),
            **own,
        )
        # Only a name that the equations use becomes a parameter, so a misspelt sweep is caught.
        taken = {*equations, "dt", "order", *table(own.get("define", {})), *own.get("inputs", ())}
        free = [k for k in stand_ins if k.isidentifier() and k not in taken]
        trial = build({**{k: stand_ins[k] for k in free}, **params})
        formulas = (*getattr(trial.rhs, "formulas", ()), *split_formulas(trial))
        formulas += (*trial.language.formulas, *trial.language.constants)
        used = {name for formula in formulas for name in getattr(formula, "uses", ())}
        texts = [problem.get(key) for key in ("y0", "order", "past", "derivative")]
        used |= {
            word
            for x in jax.tree.leaves(texts)
            if isinstance(x, str)
            for word in re.findall(r"\w+", x)
        }
        model = build({**{k: stand_ins[k] for k in free if k in used}, **params})
    elif "name" in given:
        if "splits" in given:
            raise InputError("splits go with equations. Give a built-in model's in its scheme.")
        model = getattr(models, one_of("a built-in model", given["name"], models.__all__))
        for key in own:
            raise InputError(
                f"{key} goes with equations. `jaxfrac new {model.name}` prints this model's."
            )
        read_params(model, params, {})
    else:
        raise InputError('give a built-in name = "lorenz", or equations = { x = "-a*x" }.')
    minus_identity = true_or_false("minus_identity", given.get("minus_identity", False))
    return model.minus_identity() if minus_identity else model


def _problem(
    model: Model, given: Tables, params: Tables, stand_ins: Mapping[str, float]
) -> Problem:
    given = table(given, _PROBLEM_KEYS)
    given["params"] = {**params, **table(given.get("params", {}))}
    if "dt" in stand_ins:
        given.setdefault("dt", stand_ins["dt"])
    for field in ("y0", "order"):
        swept = {x: stand_ins[f"{field}.{x}"] for x in model.states if f"{field}.{x}" in stand_ins}
        if swept and isinstance(given.get(field, {} if field == "y0" else None), Mapping):
            given[field] = swept | given.get(field, {})
    return Problem(model, **given)


def _task(
    name: str, problem: Problem, study: Tables, folder: Path, place: Place, backend: str | None
) -> Task:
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
    if job.sweeps and not any(key in arguments for key in _VARIED):
        arguments |= {key: study[key] for key in _VARIED if key in study}
    arguments = {k: v for k, v in arguments.items() if k not in _VARIED or v}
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
    if job.picture not in ("runs", "phase"):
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
