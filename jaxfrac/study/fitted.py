"""The values that a study's other jobs take from its fit."""

import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxfrac._common.errors import InputError, listed, located, one_of
from jaxfrac.study.sweeps import Tables

if TYPE_CHECKING:
    from jaxfrac.inference.result import Fit


class FittedKnobs(NamedTuple):
    """Values by knob, and the experiment whose they are. It is None if all share them."""

    values: dict[str, float]
    experiment: str | None


def split_label(name: str) -> tuple[str, str | None]:
    """Return the knob and the experiment of an unknown such as "y0.x[A]", or None for "k"."""
    parts = re.fullmatch(r"(.*?)\[(.*)\]", name, re.DOTALL)
    return (parts[1], parts[2]) if parts else (name, None)


def read_experiment(given: object, fit: Tables) -> str | None:
    """Return the label that a job's key `experiment` names. `fit` has the fit's arguments."""
    if given is None:
        return None
    with located("experiment"):
        if "experiment" not in fit["data"].coords:
            raise InputError("the fit's data have no experiments. Name their column in its data.")
        return _label(given, dict.fromkeys(fit["data"]["experiment"].values.tolist()))


def _label(given: object, labels: Collection[str]) -> str:
    name = str(given)
    return name if name in labels else one_of("an experiment in the fit's data", name, labels)


def fitted_knobs(
    found: "Fit", known: Mapping[str, Tables], experiment: str | None, fixed: Collection[str]
) -> FittedKnobs:
    """Return the knobs that a fit sets for another job.

    If no `experiment` is chosen and all share the fitted values, these are all that is set.
    Otherwise the job gets the whole of one experiment, which is by default the first that has a
    fitted value of its own.

    Args:
        found: The fit.
        known: The fit's argument `experiments`, with the values that are known by experiment.
        experiment: The label that the job has chosen, if any.
        fixed: The knobs that keep the value that --set gave them.
    """
    fitted: dict[str | None, dict[str, float]] = {}
    for name, value in found.values.items():
        knob, label = split_label(name)
        fitted.setdefault(label, {})[knob] = value
    if experiment is None:
        experiment = next((label for label in found.problems if label in fitted), None)
    values = dict(fitted.get(None, {}))
    if experiment is not None:
        for label, knobs in known.items():
            if _label(label, found.problems) == experiment:
                values |= {knob: float(value) for knob, value in knobs.items()}
        values |= fitted.get(experiment, {})
    return FittedKnobs({k: x for k, x in values.items() if k not in fixed}, experiment)


def announcement(job: str, knobs: FittedKnobs, arguments: Tables) -> str:
    """Return the line that says what a job with these arguments takes from the fit."""
    varied = {knob for key in ("sweep", "members", "ranges") for knob in arguments.get(key, ())}
    if "knob" in arguments:
        varied.add(arguments["knob"])
    replaced = [knob for knob in knobs.values if _is_among(knob, varied)]
    taken = [f"{knob} = {x:.6g}" for knob, x in knobs.values.items() if knob not in replaced]
    whose = "" if knobs.experiment is None else f' for the experiment "{knobs.experiment}"'
    line = f"{job} uses the fitted values{whose}: {listed(taken)}."
    if not taken:
        line = f"{job} uses no fitted value."
    if replaced:
        line += f" It varies {listed(replaced)} itself."
    return line


def _is_among(knob: str, knobs: Collection[str]) -> bool:
    """Say whether `knobs` set this one, as "order" sets "order.x"."""
    return knob in knobs or knob.partition(".")[0] in knobs
