"""A problem as text: its equations to edit, and a study that makes a view again.

Both start from the record that every result keeps of its problem.
"""

import re
from collections.abc import Mapping
from typing import Any

import tomli_w

import jaxfrac as jf
from jaxfrac.explorer.views import View

Tables = dict[str, Any]
_LINE = re.compile(r"\s*(\w+)\s*(['’′]?)\s*=(.*)")
_MOST_BYTES = 10_000_000  # of a study


def _cleaned(value: Any) -> Any:
    """Return a record without its empty entries. Refuse one that stands for Python code."""
    if isinstance(value, Mapping):
        return {key: _cleaned(x) for key, x in value.items() if x is not None and x != {}}
    if isinstance(value, list):
        return [_cleaned(x) for x in value]
    if callable(value) or (isinstance(value, str) and re.fullmatch("<.*>", value)):
        raise jf.InputError("a part of this problem is Python code, which text cannot hold.")
    return value.item() if hasattr(value, "item") else value


def tables(described: Tables) -> tuple[Tables, Tables]:
    """Return the arguments of `Model.from_equations` and of `Problem`."""
    if not described["model"]["equations"]:
        raise jf.InputError("this model is a Python function, which text cannot hold.")
    name = described["model"]["name"]
    problem = _cleaned(described | {"model": described["model"] | {"name": None}})
    model = problem.pop("model") | {"params": problem.pop("params", {})}
    states = model.pop("states")
    for key in ("y0", "dy0", "order"):
        problem[key] = dict(zip(states, problem[key], strict=True))
    return ({"name": name} if name else {}) | model, problem


def equations_text(described: Tables) -> str:
    model = tables(described)[0]
    lines = [f"{state}' = {text}" for state, text in model["equations"].items()]
    lines += [f"{name} = {text}" for name, text in model.get("define", {}).items()]
    return "\n".join(" ".join(line.split()) for line in lines)


def edited(described: Tables, text: str) -> "jf.Problem":
    """Return the problem with the equations of the text. A new state starts at 1."""
    (model, problem), equations, named = tables(described), dict[str, str](), dict[str, str]()
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip():
            continue
        if not (parts := _LINE.fullmatch(line)):
            raise jf.InputError(
                f"line {number}: write x' = formula for a state, or name = formula."
            )
        if parts[1] in equations or parts[1] in named:
            raise jf.InputError(f"line {number}: {parts[1]} has a line already.")
        (equations if parts[2] else named)[parts[1]] = parts[3].strip()
    old, model["define"] = model.get("define", {}), {}
    for name, formula in named.items():
        if name in model["equations"] and name not in equations:
            raise jf.InputError(f"{name} is a state, so its line begins {name}' =.")
        if old.get(name) != formula and re.fullmatch(
            r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", formula
        ):
            model["params"][name] = float(formula)
        else:
            model["params"].pop(name, None)
            model["define"][name] = formula
    if equations != model["equations"]:
        model.pop("splits", None)  # They are of the old equations.
        problem["scheme"].pop("split", None)
    if model.get("name") in jf.models.__all__ and (equations, model["define"]) != (
        model["equations"],
        old,
    ):
        model["name"] += ", edited"
    lost = {*model["equations"]} - {*equations}
    if used := lost & {
        *model.get("angles", ()),
        *(x for e in model.get("events", ()) for x in e["set"]),
    }:
        raise jf.InputError(
            f"{min(used)} is an angle or is set by an event. Remove it in the study."
        )
    for key, usual in (("y0", 1), ("dy0", 0), ("order", next(iter(problem["order"].values())))):
        problem[key] = {state: problem[key].get(state, usual) for state in equations}
    if "past" in problem:
        problem["past"] = {x: past for x, past in problem["past"].items() if x in equations}
    model["equations"] = equations
    return jf.Problem(jf.Model.from_equations(**model), **problem)


def looks(view: View) -> Tables:
    """Return the options of `jf.plot` that give the view."""
    name = view.state if view.job == "bifurcation" else "exponent"
    limits = {"limits": {name: [*view.span]}} if view.span else {}
    return limits | ({"states": [view.state]} if view.job == "bifurcation" else {})


def study_text(described: Tables, view: View, counts: tuple[int, ...]) -> str:
    """Return a study of the view, with so many members along each axis."""
    model, problem = tables(described)
    if model.get("name") in jf.models.__all__:
        if model["equations"] == getattr(jf.models, model["name"]).equations:
            model = {key: model[key] for key in ("name", "params")}
        else:
            model["name"] += ", edited"
    if len({*problem["order"].values()}) == 1:
        problem["order"] = next(iter(problem["order"].values()))
    if not any(problem["dy0"].values()):
        del problem["dy0"]
    sweep = reversed([(x.knob, x.table(n)) for x, n in zip(view.axes, counts, strict=True)])
    job = {key: x for key, x in view.arguments.items() if key != "device"} | {"plot": looks(view)}
    study = {"model": model, "problem": problem, "sweep": dict(sweep), view.job: _cleaned(job)}
    text = tomli_w.dumps({"format_version": 1, **study})
    if len(text.encode()) > _MOST_BYTES:
        raise jf.InputError("its inputs are too long to be written into a study.")
    return text
