"""Warn of a step at which the scheme is unstable where the equation is not."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfrac._common.errors import listed
from jaxfrac._common.warnings import AccuracyWarning
from jaxfrac.analysis.accuracy.stiffness import detect_stiffness
from jaxfrac.analysis.stability import regions
from jaxfrac.backends.choice import Choice
from jaxfrac.ensembles import Batch, MemberProgram, Members
from jaxfrac.observers.saved_steps import Saves, record
from jaxfrac.problem import Knob, Problem, altered
from jaxfrac.problem.views import bare
from jaxfrac.schemes.base import Scheme

_MEMBERS, _ATTEMPTS = 32, 220
_MOST_FOLLOWED, _MOST_STATES = 64, 1000
_SMALL = 0.5  # Within this, every scheme damps an eigenvalue that is clear of the sector's edge.
_OVERSHOOT, _TRIAL, _FINER, _APART = 0.6, 1024, 4, 0.2
_ROOM = 1.5  # The step that is named could bear eigenvalues so many times as large.


class _Sights(NamedTuple):
    """Jacobians of dt^order·f, of members with these orders, in a run of so many steps."""

    slopes: Float[np.ndarray, "member place state state"]
    resting: Bool[np.ndarray, "member place"]
    orders: Float[np.ndarray, "member state"]
    steps: float

    def at(self, share: float, room: float) -> "_Sights":
        """Return them for a `share` of the step."""
        scale = room * share ** self.orders[:, None, :, None]
        return self._replace(slopes=scale * self.slopes, steps=self.steps / share)


def warn_of_large_step(batch: Batch, steps: int) -> bool:
    """Warn if `large_step` has something to say, from the job's caller."""
    if text := large_step(batch, steps):
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    return bool(text)


def large_step(batch: Batch, steps: int) -> str:
    """Return what is wrong with dt for a run of so many steps, judged on some members, or ""."""
    problem, scheme = batch.problem, batch.problem.scheme
    by_design = not scheme.flow or problem.dt == scheme.map_step or "dt" in batch.members.knobs
    if by_design or len(problem.y0) > _MOST_STATES or not regions.has_region(scheme):
        return ""
    members = batch.members.sample(max(min(_MEMBERS, 2**16 // len(problem.y0) ** 2), 1))
    try:
        devices = tuple(jax.local_devices(backend="cpu")[:1])
        backend = Choice(devices, batch.place.backend.name.replace("fused", "auto"))
        sights = _looked_at(backend, problem, members, steps)
    except (RuntimeError, TypeError, ValueError):  # f has no derivative, or cannot run on a CPU.
        return ""
    lost = _undamped(scheme, sights)
    if lost.any() and not lost[:, 1:3].any():  # A stiff start may pass, and so may an overshoot.
        lost &= _goes_astray(backend, problem, members, min(steps, _TRIAL))[:, None]
    if not lost.any():
        return ""
    dt, exponent = float(problem.dt), int(np.floor(np.log10(problem.dt)))
    smaller = (float(f"{m}e{e}") for e in range(exponent, exponent - 20, -1) for m in (5, 2, 1))
    safe = (h for h in smaller if h < dt and not _undamped(scheme, sights.at(h / dt, _ROOM)).any())
    first = lost.any(axis=1).argmax()
    member = listed(f"{knob} = {values[first]:g}" for knob, values in members.knobs.items())
    how, where = "" if lost[:, :3].any() else "nearly ", f" (as at {member})" * bool(member)
    step = next(safe, 0)
    advice = f"A step of dt = {step:g} would do." if step else "No usable step would do."
    advice += "" if scheme.implicit else " Or try an implicit scheme, or a tolerance."
    return (
        f'the scheme "{scheme.name}" is {how}unstable at this step where the equation is stable'
        f"{where}, so the result may be far off. {advice}"
    )


def _goes_astray(
    backend: Choice, problem: Problem, members: Members, steps: int
) -> Bool[np.ndarray, " member"]:
    """Say whose first steps are far from those of a finer run."""
    program, dts = (
        MemberProgram(record, Saves(0, 1, _FINER * steps)),
        problem.dt / np.array([1, _FINER]),
    )
    knobs = {knob: np.tile(x, 2) for knob, x in members.knobs.items()}
    problem = altered(problem, features=tuple(x.for_any_step() for x in problem.features))
    ys = backend.many(program, bare(problem), knobs | {Knob("dt"): np.repeat(dts, members.size)})[0]
    ys = ys[..., : len(problem.y0)]
    coarse, fine = ys[: members.size, : steps + 1], ys[members.size :, ::_FINER]
    with np.errstate(all="ignore"):
        room = _APART * np.ptp(fine, axis=1) + 1e-6 * np.abs(fine).max(axis=1)
        return ~(np.abs(coarse - fine).max(axis=1) <= room).all(axis=1)


def _looked_at(backend: Choice, problem: Problem, members: Members, steps: int) -> _Sights:
    most = _ATTEMPTS if len(problem.y0) <= _MOST_FOLLOWED else 1
    wide = altered(bare(problem), dtype=np.dtype(jax.dtypes.result_type(float)))
    program = MemberProgram(detect_stiffness, most, (np.asarray(float(steps)),))
    (first, stiffest, last, settled), orders = backend.many(program, wide, members.knobs)
    slopes = [first, stiffest, last]
    if problem.scheme.predicts:  # Its predictor overshoots, and may lead it to a false attractor.
        slopes.append(settled[:, None, None] * (last + _OVERSHOOT * (last - first)))
    resting = np.outer(settled & (orders == orders[:, :1]).all(axis=1), np.arange(len(slopes)) == 2)
    return _Sights(np.nan_to_num(np.stack(slopes, axis=1)), resting, orders, steps)


@np.errstate(all="ignore")
def _undamped(scheme: Scheme, sights: _Sights) -> Bool[np.ndarray, "member place"]:
    """Say where the scheme fails to damp a mode that the equation damps, and so that it matters.

    Eigenvalues pass the sector's edge all along an orbit, and just inside it any explicit scheme
    fails. So one there counts only at rest, and only if the error would grow e-fold in the run.
    """
    if len(sights.orders.T) > _MOST_FOLLOWED and np.abs(sights.slopes).sum(axis=-1).max() < _SMALL:
        return np.zeros_like(sights.resting)
    z, order = _modes(sights)
    size, angle = np.abs(z), np.abs(np.angle(z))
    margin, rate = angle - order * np.pi / 2, size ** (1 / order)
    growth = np.where(margin < 0, size, 0).max(axis=-1, keepdims=True)
    doubtful = (margin > 1e-6) & (growth < 0.3 * size) & ((size > _SMALL) | (margin < 2 * rate))
    slowed = rate * np.exp(1j * np.minimum(angle / order, np.pi)) - 1 / sights.steps
    eased = np.where(sights.resting[..., None], order * np.angle(slowed), np.inf)
    eased = np.clip(np.minimum(eased, angle + 0.2), angle, np.pi)
    doubtful &= (size > _SMALL) | (sights.resting[..., None] & (eased - angle + margin < 2 * rate))
    if doubtful.any():
        points = size[doubtful] * np.exp(1j * np.stack([angle[doubtful], eased[doubtful]]))
        doubtful[doubtful] = (regions.sides(scheme, points, order[doubtful]) > 0).all(axis=0)
    return doubtful.any(axis=-1)


def _modes(sights: _Sights) -> tuple[np.ndarray, np.ndarray]:
    """Return eigenvalues, each with the order of the states that take part in its mode."""
    slopes, orders = sights.slopes, sights.orders[:, None]
    if (orders == orders[..., :1]).all():
        return np.linalg.eigvals(slopes), np.broadcast_to(orders, slopes.shape[:-1])
    z, vectors = np.linalg.eig(slopes)
    parts = np.abs(vectors * np.linalg.pinv(vectors).swapaxes(-1, -2)) + 1e-30
    return z, (parts * orders[..., None]).sum(axis=-2) / parts.sum(axis=-2)
