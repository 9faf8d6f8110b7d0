"""Turn a study into jobs that are checked and ready to run."""

import functools
import inspect
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import jax
import numpy as np

from jaxfrac import jobs, models
from jaxfrac._common.errors import InputError, listed, located, one_of, true_or_false, whole_number
from jaxfrac._common.types import Function
from jaxfrac._common.values import as_numbers
from jaxfrac._common.warnings import FitWarning
from jaxfrac.ensembles.members import read_members
from jaxfrac.ensembles.place import Place, read_place
from jaxfrac.model import Model
from jaxfrac.model.model import split_formulas
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import feature_keywords
from jaxfrac.problem.parts import read_params
from jaxfrac.study.data import read_inputs
from jaxfrac.study.fitted import split_label
from jaxfrac.study.outputs import OUTPUTS, read_outputs
from jaxfrac.study.sweeps import VARIED, Tables, by_knob, read_sweep, table
from jaxfrac.study.tasks import Task, beside_fit, read_task
from jaxfrac.study.text import read_tables
from jaxfrac.version import STUDY_FORMAT

JOBS = jobs.names()
_LANGUAGE = ("define", "inputs", "events", "angles")
_PROBLEM_KEYS = [
    key for key in inspect.signature(Problem).parameters if key not in ("model", "of_features")
]
_PROBLEM_KEYS += feature_keywords()
# The keys of [problem] and of the jobs whose formulas may use a parameter that no equation does.
_FORMULA_KEYS = (
    *("y0", "order", "past", "derivative"),
    *("observe", "new", "of", "section", "region", "lyapunov_function", "exact"),
)


def read_study(
    path: Path, settings: Sequence[str] = (), place: Place | None = None, backend: str | None = None
) -> dict[str, Task]:
    """Return each job of a study: the fit first, and the others in the order written.

    `settings` are the texts of --set, and `backend` takes the place of each job's own.
    """
    with located(str(path)):
        study = read_tables(path)
        version = whole_number("format_version", study.pop("format_version", STUDY_FORMAT), 1)
        if version > STUDY_FORMAT:
            raise InputError(f"it has the newer format version {version}. Upgrade jaxfrac.")
        if "backend" in study:
            raise InputError("backend goes in a job's table. For all jobs, use --backend.")
        table(study, ("model", "problem", "outputs", *VARIED, *JOBS), ("model", "problem"))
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
    names = sorted((name for name in study if name in JOBS), key=lambda name: name != "fit")
    if not names:
        raise InputError(f"{path}: it has no job. Add a table for one of: {listed(JOBS)}.")
    sweeps = []
    for prefix, holder in (("", study), *((f"{job}.", study[job]) for job in names)):
        for key in (key for key in VARIED if key in holder):
            with at(prefix + key):  # A knob that --set fixes is no longer swept.
                holder[key] = {k: v for k, v in read_sweep(holder[key]).items() if k not in knobs}
                sweeps.append((prefix + key, key, holder[key], _stand_ins(holder[key])))
    stand_ins = {name: value for *_, found in reversed(sweeps) for name, value in found.items()}
    for name in names:
        with at(name):
            stand_ins = _prepare_ranges(study[name], knobs) | stand_ins
    stand_ins |= {name: value for name, value in knobs.items() if isinstance(value, int | float)}
    with at("problem"), located("params"):
        of_problem = table(study["problem"].get("params", {}))
        of_problem = {name: as_numbers(name, value) for name, value in of_problem.items()}
    with at("model"):
        given = {**study["model"]}
        if "inputs" in given:
            with located("inputs"):
                given["inputs"] = read_inputs(
                    given["inputs"], path.parent, study.get("fit", {}).get("data")
                )
        others = [study[name] for name in ("problem", *names)]
        model = _model(given, stand_ins | of_problem, others)
    with at("problem"):
        problem = _problem(model, study["problem"], study["model"].get("params", {}), stand_ins)
    with located("--set"):
        problem = problem.replace(knobs)
    for label, key, values, _ in sweeps:
        try:
            read_members(problem, **{key: values or None})
        except InputError as error:
            raise InputError(f"{path}, [{label}]: {str(error).removeprefix(f'{key}: ')}") from None
    tasks: dict[str, Task] = {}
    place = place or read_place()
    for name in names:
        with at(name):
            study[name].setdefault("outputs", list(outputs))
            task_of = functools.partial(read_task, name, study, path.parent, place, backend)
            if "fit" in tasks:
                experiment = study[name].pop("experiment", None)
                tasks[name] = beside_fit(name, problem, task_of, tasks["fit"], experiment, knobs)
            else:
                tasks[name] = task_of(problem)
    if "fit" in tasks:
        _warn_of_stand_ins(study, {k: x for k, x in stand_ins.items() if k not in knobs})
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
        if key and job in (*JOBS, *VARIED):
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
            given = by_knob(job[key])
            job[key] = {knob: x for knob, x in given.items() if split_label(knob)[0] not in fixed}
            if given and not job[key]:
                raise InputError(f"--set fixes all its knobs ({listed(given)}). Leave one to vary.")
            if "order" in job[key] and any(knob.startswith("order.") for knob in fixed):
                raise InputError(
                    "order is that of all states, and --set fixes that of one. "
                    "Name the others here, each as order.STATE."
                )
            bounds = {knob: as_numbers(knob, x) for knob, x in job[key].items()}
    if isinstance(job.get("knob"), str) and "between" in job:
        bounds = {job["knob"]: as_numbers("between", job["between"])}
    return {knob: float(np.median(x)) for knob, x in bounds.items() if x.size}


def _warn_of_stand_ins(study: Tables, stand_ins: Mapping[str, float]) -> None:
    """Warn of each knob that the fit holds at a value that only another job's range gave it."""
    fit = study["fit"]
    known = [by_knob(knobs) for knobs in fit.get("experiments", {}).values()]
    for knob, value in stand_ins.items():
        set_by_fit = knob in fit["free"] or (known and all(knob in knobs for knobs in known))
        if not set_by_fit and split_label(knob)[1] is None and _lacks_value(study, knob):
            warnings.warn(
                f"{knob} has no value and is not free, so the fit holds it at {value:g}, from the "
                "range of another job. Give it a value, or add it to free.",
                FitWarning,
                stacklevel=3,
            )


def _lacks_value(study: Tables, knob: str) -> bool:
    """Say whether neither the study nor a default gives a knob a value."""
    model, problem = study["model"], study["problem"]
    field, _, state = knob.partition(".")
    if field == "dt":
        return "dt" not in problem
    if field == "y0":
        starts = problem.get("y0", {})
        return isinstance(starts, Mapping) and state not in starts
    if field in ("order", "dy0") or "equations" not in model:
        return False
    return knob not in {*model.get("params", {}), *problem.get("params", {})}


def _model(given: Tables, stand_ins: Tables, others: Sequence[Tables]) -> Model:
    """Return the model. A name in `stand_ins` is a parameter too, if a formula uses it.

    That formula may be in one of the `others`, which are the tables of the problem and the jobs.
    """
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
        texts = [other.get(key) for other in others for key in _FORMULA_KEYS]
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
