"""Where along a branch the number of growing modes changes, and what kind of point that is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfrac.analysis.continuation.curves import Curve, Places, Values
from jaxfrac.analysis.continuation.pseudo_arclength import Path
from jaxfrac.analysis.equilibria.roots import Flags
from jaxfrac.analysis.stability import criteria
from jaxfrac.analysis.stability.characteristic import multipliers_with_delays
from jaxfrac.analysis.stability.linearisation import Linearisation
from jaxfrac.analysis.stability.regions import MARGIN
from jaxfrac.solvers.interpolation import hermite_bend

Rows = Int[np.ndarray, " point"]
_PARTS = 8
# Newton's method is unreliable close to a branch point. So steps are cut only to these lengths, and
# a point within one is sought on a cubic.
_AROUND_CHANGE, _AROUND_DIP = 2e-3, 2e-4
_NODES = np.linspace(0, 1, 4)


class Marked(NamedTuple):
    """The points of all branches in a row. `mode` is twice the growing modes, and 1 if det < 0."""

    branch: Rows
    x: Places
    tangent: Places
    kind: np.ndarray
    mode: Rows
    gap: Values
    log_det: Values

    @property
    def stable(self) -> Flags:
        return (self.mode < 2) & (self.gap > MARGIN)

    def pick(self, rows: Rows | Flags) -> "Marked":
        return Marked(*(x[rows] for x in self))

    def with_points(self, after: Rows, more: "Marked") -> "Marked":
        return Marked(*(np.insert(x, after + 1, y, 0) for x, y in zip(self, more, strict=True)))


@np.errstate(all="ignore")
def _tested(curve: Curve, x: Places, margin: float = MARGIN) -> tuple[Rows, Values, Values]:
    equation, y = curve.at(x[:, -1]), x[:, :-1]
    found = criteria.spectrum(equation, y)
    found = found._replace(degenerate=(found.eigenvalues == found.is_map) & ~found.totals)
    count, gap = Linearisation(equation, y, found).growth(margin)
    sign, log = np.linalg.slogdet(curve.linearised(x)[1][..., :-1])
    return 2 * count + (sign < 0), gap, log


def _marked(curve: Curve, branch: Rows, x: Places, tangent: Places) -> Marked:
    return Marked(branch, x, tangent, np.full(len(x), "", object), *_tested(curve, x))


def _within(curve: Curve, points: Marked, steps: Rows, shares: Values) -> tuple[Places, Places]:
    """Return the places at some shares of each step, and their tangents."""
    rows, s = np.repeat(steps, len(shares)), np.tile(shares, len(steps))[:, None]
    first, chord = points.x[rows], points.x[rows + 1] - points.x[rows]
    length = curve.length(first, chord)[:, None]
    tangents = points.tangent[rows], points.tangent[rows + 1]
    slopes = (x * length / curve.length(first, x)[:, None] for x in tangents)
    guess = first + s * chord + hermite_bend(s, chord, *slopes)
    found = curve.land(guess, chord)
    close = (found.ok & (curve.length(guess, found.x - guess) < 0.05 * length[:, 0]))[:, None]
    return np.where(close, found.x, guess), np.where(close, found.tangent, chord)


def _changes(points: Marked) -> Flags:
    return (np.diff(points.mode) != 0) & (np.diff(points.branch) == 0)


@np.errstate(all="ignore")
def _refined(curve: Curve, points: Marked) -> Marked:
    """Cut the steps with a change, and those beside a dip that may hide two."""
    while True:
        changes, joined = _changes(points), np.diff(points.branch) == 0
        dips, calm = np.zeros(len(points.x), bool), joined & ~changes
        for log in (points.log_det, np.log(points.gap.clip(1e-7, 0.1))):
            rises = np.stack([log[:-2], log[2:]]) - log[1:-1]
            dips[1:-1] |= (rises.min(axis=0) >= 0) & (rises.max(axis=0) > 1.2)
        dips[1:-1] &= calm[:-1] & calm[1:]
        length = curve.length(points.x[1:], np.diff(points.x, axis=0))
        dipping = (dips[:-1] | dips[1:]) & (length > _AROUND_DIP)
        steps = np.flatnonzero(dipping | (changes & (length > _AROUND_CHANGE)))
        if not steps.size:
            return points
        after = np.repeat(steps, _PARTS - 1)
        more = _within(curve, points, steps, np.arange(1, _PARTS) / (_PARTS + 0.01))
        points = points.with_points(after, _marked(curve, points.branch[after], *more))
        if len(points.x) > 1e6:
            return points


def _on_cubic(cubics: Float[np.ndarray, "point 4 state+1"], shares: Values) -> Places:
    return np.einsum("nk,nkj->nj", np.vander(shares, 4), cubics)


def _located(curve: Curve, points: Marked, steps: Rows) -> tuple[Rows, Places, Values]:
    """Return the changes in some steps: the step of each, its place, and log |det| there."""
    inner = _within(curve, points, steps, _NODES[1:3])[0].reshape(len(steps), 2, -1)
    nodes = np.hstack([points.x[steps, None], inner, points.x[steps + 1, None]])
    cubics = np.linalg.solve(np.vander(_NODES), nodes - nodes[:, :1])
    cubics[:, -1] = nodes[:, 0]
    rows, low, width = np.arange(len(steps)), np.zeros(len(steps)), 1.0
    first, last = points.mode[steps], points.mode[steps + 1]
    for turn in range(12):
        width /= _PARTS
        shares = (low[:, None] + width * np.arange(1, _PARTS)).ravel()
        x = _on_cubic(cubics[np.repeat(rows, _PARTS - 1)], shares)
        modes = np.c_[first, _tested(curve, x, 1e-12)[0].reshape(len(rows), -1), last]
        changes = np.diff(modes) != 0
        changes &= (changes.cumsum(axis=1) == 1) | (turn < 2)  # Closer ones are rounding.
        i, part = np.nonzero(changes)
        rows, low, first, last = rows[i], low[i] + width * part, modes[i, part], modes[i, part + 1]
    x = _on_cubic(cubics[rows], low + width / 2)
    x[np.abs(x) < 1e-9 * curve.floor] = 0
    return steps[rows], x, _tested(curve, x)[2]


def with_special_points(
    curve: Curve, paths: list[Path], seed_values: Values, ends: Values
) -> Marked:
    """Return the points of the branches, with the special ones put among them."""
    branch = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    points = _marked(curve, branch, *np.vstack(paths).swapaxes(0, 1))
    points = _refined(curve, _to_the_ends(curve, points, seed_values, ends))
    if not _changes(points).any():
        return points
    steps, x, log_det = _located(curve, points, np.flatnonzero(_changes(points)))
    before, after = points.pick(steps), points.pick(steps + 1)
    real = log_det < np.maximum(before.log_det, after.log_det) - 8
    # At a corner of f, the determinant changes its sign without passing 0.
    real |= ((before.mode + after.mode) % 2 == 1) & (np.bincount(steps)[steps] == 1)
    kinds = np.full(len(x), "hopf", object)
    if curve.base.problem.scheme.iterates:
        values = multipliers_with_delays(curve.at(x[:, -1]), x[:, :-1])
        crossing = values[np.arange(len(x)), np.abs(np.abs(values) - 1).argmin(axis=1)]
        kinds[:] = np.where(np.abs(crossing + 1) < 1e-6, "flip", "neimark_sacker")
    turns = before.tangent[:, -1] * after.tangent[:, -1] < 0
    kinds[real] = np.where(turns, "fold", "branch")[real]
    if not curve.base.problem.formulas.kernel.is_power_law:
        signs = [
            Linearisation(curve.at(p[:, -1]), p[:, :-1]).instant_sign() for p in (before.x, after.x)
        ]
        kinds[~real & (signs[0] != signs[1])] = "singular"
    return points.with_points(steps, before._replace(x=x, kind=kinds, gap=0 * before.gap))


def _to_the_ends(curve: Curve, points: Marked, seed_values: Values, between: Values) -> Marked:
    """Take each branch from an outermost seed value to the end of the range, if it gets there."""
    for seed_value, end in zip(seed_values[[0, -1]], between, strict=True):
        rows = np.flatnonzero(points.x[:, -1] == seed_value)
        if not rows.size:
            continue
        x, tangent = points.x[rows], points.tangent[rows]
        guess = np.c_[
            (x + tangent * (end - seed_value) / tangent[:, -1:])[:, :-1], np.full(len(x), end)
        ]
        found = curve.land_at_knob(guess)
        good = (found.ok | np.isinf(found.miss)) & (curve.length(x, found.x - x) < 0.2)
        good &= np.isfinite(curve.linearised(found.x)[0]).all(axis=1)
        if good.any():
            begins = np.diff(points.branch, prepend=-1)[rows] != 0
            more = _marked(curve, points.branch[rows][good], found.x[good], tangent[good])
            # Where the very end is singular, as at a rate of 0, its modes are rounding.
            singular = more.log_det < points.log_det[rows[good]] - 14
            more.mode[singular], more.gap[singular] = points.mode[rows[good]][singular], 0
            points = points.with_points((rows - begins)[good], more)
    return points


def distinct(curve: Curve, points: Marked) -> Marked:
    """Return the special points in the order of the knob. One on two branches comes once."""
    found = points.pick(points.kind != "")
    # A branch may leave another so flatly that rounding decides its direction and its stability.
    values, scale = found.x[:, -1], curve.scale(found.x)[:, -1]
    flat = np.abs(found.tangent[:, -1]) < 1e-7 * scale * curve.length(found.x, found.tangent)
    forks = values[~flat & (found.kind == "branch")]
    found = found.pick(
        ~flat | (np.abs(values[:, None] - forks).min(axis=1, initial=np.inf) > 1e-9 * scale)
    )
    found = found.pick(np.lexsort([(found.x != 0).sum(axis=1), found.kind != "branch"]))
    gaps = [curve.length(x, found.x[:i] - x).min(initial=1) for i, x in enumerate(found.x)]
    found = found.pick(np.array(gaps) > _AROUND_DIP)
    return found.pick(np.argsort(found.x[:, -1], kind="stable"))
