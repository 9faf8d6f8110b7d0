"""Values of a knob at which all equilibria are sought. Branches run from one to the next."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxfrac._common.errors import InputError
from jaxfrac._common.warnings import IncompleteWarning
from jaxfrac.analysis.continuation.curves import Curve, Places, Values
from jaxfrac.analysis.equilibria.rest_states import start_of
from jaxfrac.analysis.equilibria.roots import Box, Flags, scattered
from jaxfrac.analysis.equilibria.search import MOST_ROOTS, in_box
from jaxfrac.analysis.stability.criteria import spectrum

_INTERVALS = 32


def values_between(low: float, high: float) -> tuple[Values, float]:
    """Return the values at which to seek equilibria, and the knob's least size that is resolved.

    They are evenly spaced, with extra ones near 0, where a rate often has its thresholds. None is a
    round number, so none meets a special point. The outermost lie just within the range.
    """
    width = (high - low) / _INTERVALS
    least = 1e-3 * width if low <= 0 <= high else max(min(abs(low), abs(high)), 1e-12 * width)
    small = width * 0.2718281828 ** np.arange(1, 24)
    small = np.outer([-1, 1], small[small > least]).ravel()
    even = low + width * (np.arange(_INTERVALS) + 0.5772156649)
    low, high = (
        end + side * 3.14e-6 * min(width, abs(end) or width) for end, side in ((low, 1), (high, -1))
    )
    return np.unique([low, high, *even, *small[(small > low) & (small < high)]]), least


def is_inside(x: Places, box: Box) -> Flags:
    return in_box(x[:, :-1], box)


def roots_from(curve: Curve, starts: Places, box: Box) -> tuple[Places, Places]:
    """Return the distinct roots to which the starts lead: the simple ones, and the others."""
    x = np.c_[curve.at(starts[:, -1]).solve(starts[:, :-1]), starts[:, -1]]
    x = x[is_inside(x, box)]
    if not len(x):
        return x, x
    seed_values = np.unique(x[:, -1], return_inverse=True)[1]
    x = x[np.unique(np.c_[seed_values, x[:, :-1]].astype(np.float32), axis=0, return_index=True)[1]]
    flat = spectrum(curve.at(x[:, -1]), x[:, :-1]).degenerate.any(axis=1)
    simple, kept = x[~flat], []
    for seed_value in np.unique(simple[:, -1]):
        own = simple[simple[:, -1] == seed_value]
        close = (np.abs(own - own[:, None]) <= 1e-6 * np.abs(own)).all(axis=2)
        kept.append(own[close.argmax(axis=1) == np.arange(len(own))])
    return np.vstack([x[:0], *kept]), x[flat]


def _at_values(starts: Float[np.ndarray, "value start state"], seed_values: Values) -> Places:
    return np.c_[starts.reshape(-1, starts.shape[2]), np.repeat(seed_values, starts.shape[1])]


def seeds_at(curve: Curve, seed_values: Values, box: Box) -> Places:
    """Return the simple roots at the seed values. Each has its own starts, and shares its finds."""
    y0, scale, random = start_of(curve.base.problem), curve.base.scale, np.random.default_rng(0)
    count = int(np.clip(2**14 // len(y0) ** 2, 8, 128))
    starts = scattered(scale, count * len(seed_values), box).reshape(len(seed_values), count, -1)
    starts[:, :2] = y0, 0 * y0
    seeds, flat = roots_from(curve, _at_values(starts, seed_values), box)
    if len(seeds):
        others = random.choice(seeds[:, :-1], (len(seed_values), count // 2))
        others[:, ::2] = random.permuted(others[:, ::2], axis=1)  # Each state from another root.
        seeds = roots_from(curve, np.vstack([seeds, _at_values(others, seed_values)]), box)[0]
    flat = flat[(np.abs(flat[:, :-1]) < 1e3 * max(scale.max(), 1)).all(axis=1)]
    if len(np.unique(flat[:, -1])) > len(seed_values) // 2:
        cause = f"at each {curve.knob}, there is a continuum of equilibria or a multiple one"
        if not len(seeds):
            raise InputError(f"{cause}, so there is no branch to follow. jf.equilibria lists some.")
        warnings.warn(f"{cause}. It is left out of the branches.", IncompleteWarning, stacklevel=6)
    seeds = seeds[np.lexsort([np.linalg.norm((seeds[:, :-1] - y0) / scale, axis=1), seeds[:, -1]])]
    ranks = np.arange(len(seeds)) - np.searchsorted(seeds[:, -1], seeds[:, -1])
    if ranks.max(initial=0) >= MOST_ROOTS:
        message = (
            f"there are over {MOST_ROOTS} branches, and some are left out. Give a smaller box."
        )
        warnings.warn(message, IncompleteWarning, stacklevel=6)
    return seeds[ranks < MOST_ROOTS]


def with_floors(curve: Curve, seeds: Places, seed_values: Values) -> Curve:
    """Return the curve with each state resolved down to its least size at the inner seed values."""
    inner = np.isin(seeds[:, -1], seed_values[1:-1])
    seeds = seeds[inner] if inner.any() else seeds
    y = np.abs(seeds[:, :-1])
    sizes = curve.at(seeds[:, -1]).sizes(seeds[:, :-1])
    least = y.min(axis=0, where=y > 1e-9 * sizes, initial=np.inf)
    least = np.where(least < np.inf, least, np.median(sizes, axis=0))
    return curve._replace(floor=np.append(least, curve.floor[-1]))


def seeds_beside(curve: Curve, places: Places, known: list[Places], box: Box) -> Places:
    """Return all roots at new values beside some places, if one is on no `known` curve.

    So a branch is found that leaves another and rejoins it between two seed values.
    """
    random, scale = np.random.default_rng(0), curve.scale(places)
    shifts = random.normal(size=(2, 24, *places.shape)) * np.geomspace(1e-2, 3, 24)[:, None, None]
    shifts *= random.random(shifts.shape) < 0.7
    shifts[..., -1] = np.array([-0.00314, 0.00314])[:, None, None]
    starts = (places + scale * shifts).reshape(-1, places.shape[1])
    ends = np.vstack(known)[:, -1]
    starts = starts[(starts[:, -1] > ends.min()) & (starts[:, -1] < ends.max())]
    seed_values, crossings = np.unique(starts[:, -1]), []
    for x in known:
        steps, which = np.nonzero(np.diff(x[:, -1:] > seed_values, axis=0))
        first, last = x[steps], x[steps + 1]
        shares = (seed_values[which] - first[:, -1]) / (last - first)[:, -1]
        crossings.append(
            np.c_[(first + shares[:, None] * (last - first))[:, :-1], seed_values[which]]
        )
    if not len(seed_values):
        return starts
    old = np.vstack(crossings)
    old = old[is_inside(old, box)]
    found = roots_from(curve, np.vstack([old, starts]), box)[0]
    more = (found[:, -1:] == seed_values).sum(axis=0) > (old[:, -1:] == seed_values).sum(axis=0)
    return found[np.isin(found[:, -1], seed_values[more])]
