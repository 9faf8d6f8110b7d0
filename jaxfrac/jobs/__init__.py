"""A job a file. `job` declares it, and its function, its table and its picture follow."""

import dataclasses
import functools
import importlib
import inspect
import pkgutil
import typing
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax

from jaxfrac._common.errors import InputError
from jaxfrac.analysis.accuracy.first_jump import warn_of_first_jump
from jaxfrac.backends.choice import Choice, refusal
from jaxfrac.ensembles import Batch
from jaxfrac.ensembles.datasets import REPORT, check_names
from jaxfrac.ensembles.members import read_members
from jaxfrac.ensembles.place import Place, read_place
from jaxfrac.ensembles.preparing import prepared
from jaxfrac.problem import altered
from jaxfrac.problem.problem import checked

_Result = TypeVar("_Result")
_ABOUT = {
    "sweep": "Values of each knob. They span a grid, with a dim named after each knob.",
    "members": "In place of `sweep`, equally long lists that are paired along the dim `member`.",
    "device": '"cpu", "gpu", "gpu:1", a JAX device, or a list. By default, all GPUs or the CPU.',
    "backend": '"auto", "fused" or "xla". The result\'s `attrs["backend"]` says which ran.',
    "client": "A `dask.distributed.Client`, whose workers share the members.",
    "checkpoint": "A folder that keeps finished work for a later call, and very large results.",
}


class Job(NamedTuple):
    """A job as `job` declared it."""

    name: str
    prepare: Callable[..., Callable[[], Any]]
    picture: str
    sweeps: bool
    steps: bool
    report: Callable[[Any], Iterable[str]]
    needs_grid: str
    draws: bool
    fixes_order: bool
    reports_warnings: bool
    shows_runs: bool

    @property
    def parameters(self) -> list[inspect.Parameter]:
        """Its arguments after the problem, but for where it runs. They are a study's keys too."""
        own = [*inspect.signature(self.prepare).parameters.values(), _keyword("backend", "auto")][
            1:
        ]
        sweep = inspect.Parameter("sweep", inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None)
        return [sweep, _keyword("members"), *own] if self.sweeps else own

    def task(self, problem: object, place: Place, **arguments: object) -> Callable[[], object]:
        """Check all the input, and return the work still to do. Nothing compiles until then."""
        problem, varied = checked(problem), [arguments.pop(x, None) for x in ("sweep", "members")]
        backend = Choice(place.backend.devices, arguments.pop("backend", place.backend.name))
        if not self.steps:
            if backend.name == "fused":
                raise refusal(f"{self.name}, which takes no steps")
            backend = Choice(backend.devices, "xla")
        shares = self.sweeps or self.draws
        place = dataclasses.replace(place, backend=backend) if shares else Place(backend)
        members = read_members(problem, *varied)
        if self.fixes_order:
            problem = altered(problem, formulas=problem.formulas._replace(order=()))
        batch = Batch(self.name, prepared(problem, members), members, place)
        for feature in () if self.steps else problem.features:
            if obstacle := feature.obstacle_at_rest(problem):
                raise InputError(
                    f"{self.name} cannot take {feature.description}: {obstacle}. jf.lyapunov and "
                    "jf.regimes take it."
                )
        if problem.scheme.adapts and self.needs_grid:
            raise InputError(
                f"{self.name} cannot work to a tolerance: {self.needs_grid}. Give dt and a scheme "
                'such as "pece" in its place.'
            )
        if problem.scheme.adapts and self.steps:
            check_names(
                [*problem.model.states, *dict(problem.model.language.define), *members.knobs],
                REPORT,
            )
        work = self.prepare(batch, **arguments)

        if problem.formulas.kernel.is_power_law or self.reports_warnings:
            return work

        def told() -> object:
            warn_of_first_jump(problem, members, stacklevel=4)
            return work()

        return told


_JOBS: dict[str, Job] = {}


def names() -> list[str]:
    """Return the names of all jobs, without importing them."""
    return sorted({*_JOBS, *(module.name for module in pkgutil.iter_modules(__path__))})


def get(name: str) -> Job:
    """Return the job of this name."""
    if name not in _JOBS:
        importlib.import_module(f"{__name__}.{name}")
    return _JOBS[name]


def job(
    picture: str = "values",
    sweeps: bool = True,
    report: Callable[[Any], Iterable[str]] = lambda _: (),
    name: str = "",
    steps: bool = True,
    needs_grid: str = "",
    draws: bool = False,
    fixes_order: bool = False,
    reports_warnings: bool = False,
    shows_runs: bool = False,
) -> Callable[[Callable[..., Callable[[], _Result]]], Callable[..., _Result]]:
    """Make a job of a function that takes a `Batch`, checks its arguments and returns its work.

    Args:
        picture: The kind of result, which chooses the picture.
        sweeps: Whether it takes a sweep, and so a cluster and a checkpoint.
        report: Gives the lines that a study prints of a result.
        name: The job's name, if it is not the function's.
        steps: Whether it runs the problem. If not, it has no program to fuse.
        needs_grid: Why it cannot take a problem with a tolerance, or "" if it can.
        draws: Whether it makes members of its own, and so takes a cluster and a checkpoint.
        fixes_order: Whether it needs the value of an order that was given by a formula.
        reports_warnings: Whether its report has its warnings, which are about what it has found.
        shows_runs: Whether its result is whole runs, whose error a study can estimate.
    """

    def declare(prepare: Callable[..., Callable[[], _Result]]) -> Callable[..., _Result]:
        traits = sweeps, steps, report, needs_grid, draws, fixes_order, reports_warnings, shows_runs
        declared = Job(name or prepare.__name__, prepare, picture, *traits)
        _JOBS[declared.name] = declared
        places = ("device", "client", "checkpoint")[: 3 if sweeps or draws else 1]
        problem = inspect.Parameter("problem", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        result = typing.get_args(inspect.signature(prepare).return_annotation) or [Any]
        parameters = [problem, *declared.parameters, *map(_keyword, places)]
        signature = inspect.Signature(parameters, return_annotation=result[-1])

        @functools.wraps(prepare)
        def function(*args: object, **kwargs: object) -> Any:
            arguments = signature.bind(*args, **kwargs).arguments
            place = read_place(**{name: arguments.pop(name, None) for name in places})
            with jax.default_device(place.backend.devices[0]):  # for the mathematics around it
                return declared.task(place=place, **arguments)()

        shared = "".join(f"\n    {x}: {_ABOUT[x]}" for x in _ABOUT if x in signature.parameters)
        function.__doc__ = f"{inspect.cleandoc(prepare.__doc__ or '')}\n\nOther Parameters:{shared}"
        function.__signature__ = signature  # type: ignore[attr-defined]
        return function

    return declare


def _keyword(name: str, default: object = None) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
