"""Where along the branches a scheme, at its step, judges stability otherwise than the system."""

import numpy as np

from jaxfrac._common.errors import listed
from jaxfrac.analysis.continuation.curves import Curve, Values
from jaxfrac.analysis.continuation.special_points import Marked
from jaxfrac.analysis.equilibria.roots import Equation, Flags, Points
from jaxfrac.analysis.stability.characteristic import linearised
from jaxfrac.analysis.stability.linearisation import Linearisation

# Every scheme moves a Hopf point a little. A shift below this share of the range hardly shows.
_SLIGHT = 0.01
_COARSE = 0.5  # With dt^order·|J| below this, a scheme damps what is clear of the sector's edge.
_MOST_MODES = 2**15  # A crowd of branches is thinned to so many eigenvalues, about a second's work.


def scheme_warning(curve: Curve, lines: list[Marked], extent: float) -> str:
    """Return what a run would contradict in these branches, or "".

    `extent` is the length of the knob's range.
    """
    problem, scheme = curve.base.problem, curve.base.problem.scheme
    if scheme.iterates or scheme.adapts or not lines:
        return ""
    stride = 1 + sum(line.x[:, :-1].size for line in lines) // _MOST_MODES
    numbered = (line._replace(branch=np.full(len(line.x), i)) for i, line in enumerate(lines))
    points = Marked(*(np.concatenate(x)[::stride] for x in zip(*numbered, strict=True)))
    equation, y = curve.at(points.x[:, -1]), points.x[:, :-1]
    sides = Linearisation(equation, y).under_scheme()[0]
    opening = f'the verdicts are those of the system itself. Under the scheme "{scheme.name}" at '
    opening += f"dt = {float(problem.dt):g}, "
    if sides is None:
        is_map = not scheme.flow or problem.dt == scheme.map_step
        doubtful = points.stable & (is_map or (not scheme.implicit and _is_coarse(equation, y)))
        if not doubtful.any():
            return ""
        return (
            f"{opening}a stable branch may be unstable, and there is no test of that for this "
            "problem. jf.bifurcation and jf.lyapunov show what its runs do."
        )
    differences = {
        "a stable branch is unstable": points.stable & (sides > 0),
        "an unstable branch is stable": (points.mode >= 2) & (sides < 0),
    }
    clauses = []
    for difference, marks in differences.items():
        if stretches := _stretches(points, marks, extent):
            spans = dict.fromkeys(f"{x.min():.4g} to {x.max():.4g}" for x in stretches)
            clauses.append(f"{difference} for {curve.knob} from about {listed(spans, 4)}")
    if not clauses:
        return ""
    return f"{opening}{', and '.join(clauses)}. jf.stability gives the scheme's verdict."


def _stretches(points: Marked, marks: Flags, extent: float) -> list[Values]:
    """Return the knob's values in each run of marked points, but for a border's slight shift."""
    cuts = np.flatnonzero(np.diff(marks) | (np.diff(points.branch) != 0)) + 1
    stretches = []
    for rows in np.split(np.arange(len(marks)), cuts):
        if not marks[rows[0]]:
            continue
        around = points.pick(np.arange(max(rows[0] - 2, 0), min(rows[-1] + 3, len(marks))))
        stable = around.stable[around.branch == points.branch[rows[0]]]
        at_border = stable.any() and not stable.all()
        if not at_border or np.ptp(points.x[rows, -1]) > _SLIGHT * extent:
            stretches.append(points.x[rows, -1])
    return stretches


def _is_coarse(equation: Equation, y: Points) -> Flags:
    """Say where the step is not short beside the fastest rate, with delayed terms counted apart."""
    jacobian, slopes, _, sources = linearised(equation, y)
    sizes = np.abs(jacobian - slopes @ sources) + np.abs(slopes) @ sources
    per_step = float(equation.problem.dt) ** equation.order[..., None] * sizes
    return np.abs(np.linalg.eigvals(np.nan_to_num(per_step, posinf=0))).max(axis=1) > _COARSE
