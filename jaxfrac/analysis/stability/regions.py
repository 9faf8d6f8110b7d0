"""Whether a scheme damps D^α y = λy at z = h^α λ. These work on many z at once."""

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxfrac.schemes.base import Scheme
from jaxfrac.schemes.generating_functions import Circle

MARGIN = 1e-9  # Closer than this to the border of stability is marginal.

Sides = Int[np.ndarray, "..."]
_Z = Complex[np.ndarray, "..."]
_Orders = Float[np.ndarray, "..."]
_HALF = np.concatenate([np.geomspace(1e-4, 0.05, 10), np.linspace(0.1, np.pi, 31)])
_ANGLES = np.concatenate([-_HALF[::-1], [0], _HALF])
_AT_ONCE, _PARTS, _FINEST = 2048, 8, 1e-8


def side(excess: Float[np.ndarray, "..."]) -> Sides:
    """Return −1 on the stable side of a border, 1 on the other, and 0 on it."""
    return (excess > MARGIN).astype(int) - (excess < -MARGIN)


def has_step_limits(scheme: Scheme) -> bool:
    return scheme.step_limits(np.full((1, 1), -1 + 0j), np.ones((1, 1))) is not None


def has_region(scheme: Scheme) -> bool:
    """Say whether the scheme brings a test of its own."""
    return has_step_limits(scheme) or type(scheme).characteristic is not Scheme.characteristic


def sides(scheme: Scheme, z: _Z, order: _Orders | float) -> Sides:
    """Return −1 where the scheme damps z, 1 where it does not, and 0 on the border or for NaN."""
    z, order = np.broadcast_arrays(z, order)
    if has_step_limits(scheme):
        limits = np.asarray(scheme.step_limits(z.reshape(-1, 1), order.reshape(-1, 1)))
        return side(1 - limits).reshape(z.shape)
    sound = np.isfinite(z)
    pairs = np.column_stack([order[sound], z.real[sound], np.abs(z.imag[sound])])
    pairs, places = np.unique(pairs, axis=0, return_inverse=True)
    shifts, found = np.exp(MARGIN * (1 - 1j) * np.array([-1, 1])), np.zeros(z.shape, int)
    orders, points = np.repeat(pairs[:, 0], 2), np.outer(pairs[:, 1:] @ [1, 1j], shifts).ravel()
    found[sound] = (1 - damps(scheme, points, orders).reshape(-1, 2).sum(axis=1))[places.ravel()]
    return found


def damps(scheme: Scheme, z: _Z, order: _Orders) -> Bool[np.ndarray, " point"]:
    """Say whether the characteristic function has no root in the disc: it does not wind about 0."""
    found = np.zeros(len(z), bool)
    for part in (slice(i, i + _AT_ONCE) for i in range(0, len(z), _AT_ONCE)):
        orders, rows = np.unique(order[part], return_inverse=True)
        table = [x[rows] for x in _coefficients(scheme, _ANGLES, orders)]
        angles = np.broadcast_to(_ANGLES, table[0].shape)
        found[part] = np.abs(_turned(scheme, z[part], order[part], angles, table)) < np.pi
    return found


def _coefficients(scheme: Scheme, angles: np.ndarray, order: _Orders) -> list[_Z]:
    circle = Circle(np.abs(angles), order[:, None])
    found = np.broadcast_arrays(circle.order * angles, *scheme.characteristic(circle))[1:]
    return [np.where(angles < 0, np.conj(x), x) for x in found]


def _values(table: list[_Z], z: _Z) -> _Z:
    values = table[-1]
    for coefficient in table[-2::-1]:
        values = values * z[:, None] + coefficient
    return values


@np.errstate(all="ignore")
def _turned(
    scheme: Scheme, z: _Z, order: _Orders, angles: np.ndarray, table: list[_Z]
) -> np.ndarray:
    """Return how far the function turns along each row of angles.

    Where 0 could lie between a chord and its arc, the arc is followed more closely.
    """
    values, widths = _values(table, z), np.diff(angles)
    turns = np.angle(values[:, 1:] / values[:, :-1])
    rows, columns = np.nonzero((np.abs(turns) > np.pi - 10 * widths) & (widths > _FINEST))
    if rows.size:
        finer = np.linspace(angles[rows, columns], angles[rows, columns + 1], _PARTS + 1, axis=1)
        table = _coefficients(scheme, finer, order[rows])
        turns[rows, columns] = _turned(scheme, z[rows], order[rows], finer, table)
    return turns.sum(axis=1)


def multiplier_on_border(scheme: Scheme, z: complex, order: float) -> complex:
    """Return 1 or −1 if that is the root of a z on the border, and i for any complex one."""
    table = _coefficients(scheme, np.array([0, np.pi]), np.array([order]))
    gross = _values([np.abs(x) for x in table], np.abs([z]))[0]
    at_one, at_minus_one = np.abs(_values(table, np.array([z]))[0]) < 1e-6 * gross
    return -1 if at_minus_one else 1 if at_one else 1j
