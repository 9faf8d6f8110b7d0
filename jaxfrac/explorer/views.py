"""What the page shows: a job, over a window of one knob or two."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import jaxfrac as jf

TITLES = {
    "bifurcation": "Diagram",
    "lyapunov": "Exponent",
    "regimes": "Regimes",
    "basins": "Basins",
}
LENGTHS = {"transient": 2000, "keep": 200, "steps": 5000}
_NOT_TAKEN = ("problem", "sweep", "members", "client", "checkpoint", "count", "running")


class Axis(NamedTuple):
    """A knob's range. On the page, one that is `log` is laid out by its logarithm."""

    knob: str
    low: float
    high: float
    log: bool = False

    def values(self, count: int) -> np.ndarray:
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, count)

    def place(self, value: Any) -> Any:
        return np.log10(np.maximum(value, 1e-300)) if self.log else value

    def value(self, place: float) -> float:
        return float(10 ** np.clip(place, -300, 300) if self.log else place)

    def rounded(self, place: float) -> float:
        """Return the value at a place, without the digits that no pixel tells apart."""
        value = self.value(place)
        step = (
            self.value(place + 1e-4 * np.ptp(self.place(np.array(self[1:3])))) - value
        ) or 1e-300
        return round(value, -int(np.floor(np.log10(step))))

    def table(self, count: int) -> dict[str, object]:
        """Return it as a study writes it."""
        scale = {"scale": "log"} if self.log else {}
        return {"from": self.low, "to": self.high, "count": count, **scale}

    def over(self, low: float, high: float) -> "Axis":
        """Return it with another range. One that reaches 0 cannot be logarithmic."""
        return Axis(self.knob, low, high, self.log and low > 0)

    def within(self, problem: "jf.Problem", old: "Axis") -> "Axis":
        """Return it without the values that the knob cannot take. Those of `old` are sound."""
        ends = []
        for end, sound in ((self.low, old.low), (self.high, old.high)):
            trial = end
            for _ in range(24):
                try:
                    problem.replace({self.knob: trial})
                    sound = trial
                except jf.InputError:
                    end = trial
                if sound == end:
                    break
                trial = (sound + end) / 2
            ends.append(sound)
        wide = ends[1] - ends[0] > 1e-12 * abs(ends[0])
        return self._replace(low=ends[0], high=ends[1]) if wide else old


class View(NamedTuple):
    """The first axis lies along x. With only one, `span` is the range of y if the user chose it.

    `fixed` has the knobs that its study sweeps and that are no axis.
    """

    job: str
    axes: tuple[Axis, ...]
    arguments: Mapping[str, Any]
    state: str
    span: tuple[float, float] | None = None
    fixed: Mapping[str, float] = {}

    def run(self, problem: "jf.Problem", **varied: object) -> Any:
        return getattr(jf, self.job)(problem, **varied, **self.arguments)

    def sweep(self, counts: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Return a grid with so many values along each axis."""
        return dict(
            reversed([(x.knob, x.values(n)) for x, n in zip(self.axes, counts, strict=False)])
        )


def _axis(knob: str, given: object) -> Axis:
    try:
        values = np.sort(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise jf.InputError(f"sweep: {knob} needs (low, high) or its values, not {given!r:.60}.")
    low, high = float(values[0]), float(values[-1])
    log = values.size > 2 and 0 < 20 * low < high
    return Axis(
        knob, low, high, log and np.allclose(values, np.geomspace(low, high, values.size), atol=0)
    )


def _keys(job: str) -> list[str]:
    return [x for x in inspect.signature(getattr(jf, job)).parameters if x not in _NOT_TAKEN]


def _view(problem: "jf.Problem", job: str, axes: list[Axis], arguments: Mapping[str, Any]) -> View:
    keys = _keys(job)
    own = {key: x for key, x in {**LENGTHS, **arguments}.items() if key in keys}
    return View(job, tuple(reversed(axes)), own, problem.model.states[0])


def views_of(
    problem: object, sweep: object, job: object, arguments: Mapping[str, object]
) -> tuple["jf.Problem", dict[str, View]]:
    """Return all the views that suit a sweep, with that of `job` first."""
    if not isinstance(problem, jf.Problem):
        raise jf.InputError(f"expected a jf.Problem(model, y0=...), not {type(problem).__name__}.")
    if not isinstance(sweep, Mapping) or len(sweep) not in (1, 2):
        raise jf.InputError('sweep must give one knob or two a range, as in {"r": (2.8, 4)}.')
    axes = [_axis(str(knob), values) for knob, values in sweep.items()]
    if single := [x.knob for x in axes if x.low == x.high]:
        raise jf.InputError(f"sweep: {single[0]} has only one value. Give its (low, high).")
    starts = all(x.knob.startswith(("y0.", "dy0.")) for x in axes)
    jobs = ["basins"] * starts + ["bifurcation"] * (len(axes) == 1)
    jobs += ["lyapunov", "regimes"]
    if job is not None and job not in jobs:
        raise jf.InputError(
            f"{job!r:.60} is not a job for this sweep. Choose from: {', '.join(jobs)}."
        )
    known = dict.fromkeys([*LENGTHS, *(key for name in jobs for key in _keys(name))])
    if odd := [key for key in arguments if key not in known]:
        raise jf.InputError(f'"{odd[0]}" is not an argument here. Choose from: {", ".join(known)}.')
    jobs.sort(key=lambda name: name != job)
    return problem, {name: _view(problem, name, axes, arguments) for name in jobs}


def views_of_study(
    problem: "jf.Problem", tables: Mapping[str, Mapping[str, Any]]
) -> tuple["jf.Problem", dict[str, View]]:
    """Return a view of each job that has one. A swept knob that is no axis gets its first value."""
    views = {}
    for job, arguments in tables.items():
        sweep = arguments.get("sweep") or arguments.get("members") or {}
        axes = [x for x in map(_axis, sweep, sweep.values()) if x.low < x.high]
        if job not in TITLES or not axes or (len(axes) > 1 and "members" in arguments):
            continue
        longest = sorted(axes, key=lambda x: len(sweep[x.knob]))[::-1][:2]
        plane = job != "bifurcation" and len(sweep[longest[-1].knob]) >= 5
        axes = [x for x in axes if x in longest[: 1 + plane]]
        fixed = {knob: x[0] for knob, x in sweep.items() if knob not in [x.knob for x in axes]}
        views[job] = _view(problem, job, axes, arguments)._replace(fixed=fixed)
    if not views:
        raise jf.InputError(
            "there is nothing to explore. Give the study a [sweep], and one of the tables "
            + ", ".join(f"[{job}]" for job in TITLES)
            + ". Paired [members] span no axis."
        )
    return problem.replace(next(iter(views.values())).fixed), views
