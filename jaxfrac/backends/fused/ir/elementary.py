"""Elementary functions on values, which so work on vectors of members and on a GPU.

Each reduces its argument to a short interval and sums a series there, without branches or tables.
Special arguments give what they give in C. A pair (high, low) stands for its unrounded sum.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from jaxfrac.backends.fused.ir.values import Operand, Value

Pair = tuple[Value, Value]

_LN2 = Fraction("0.693147180559945309417232121458176568")
_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996875529105")
_DIGAMMA_ROOT = Fraction("1.461632144968362341262659542325721328")
_EXP = [1 / math.factorial(n) for n in range(32)]
_SIN = [(-1) ** n * c for n, c in enumerate(_EXP[1::2])]  # sin(x)/x, in x² like the next four
_COS = [(-1) ** n * c for n, c in enumerate(_EXP[::2])]
_LOG = [2 / (2 * n + 1) for n in range(20)]  # log((1 + x)/(1 − x))/x
_TANH = polynomial.polydiv([0] * 15 + _EXP[::-2], _EXP[-2::-2])[0][::-1].tolist()  # sinh/cosh/x
_ERF = [2 / math.sqrt(math.pi) * (-1) ** n * c / (2 * n + 1) for n, c in enumerate(_EXP)]
_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]


def _fma(x: Value, y: Operand, z: Operand) -> Value:
    return x.apply("llvm.fma", y, z)


def _product(x: Value, y: Operand) -> Pair:
    return x * y, _fma(x, y, -(x * y))


def _sum(large: Value, small: Value) -> Pair:
    return large + small, small - (large + small - large)


def _parts(number: Fraction, x: Value, count: int = 2) -> list[float]:
    """Return numbers of x's type, ever smaller, that add up to the number."""
    first = float(x.dtype.type(float(number)))
    return [first, *_parts(number - Fraction(first), x, count - 1)] if count else []


def _bits(x: Value) -> Value:
    return x.view(f"u{x.dtype.itemsize}")


def _at_most(x: Value, limit: float) -> Value:
    return (x > limit).where(limit, x)  # On x86 this is one instruction, and `minimum` is several.


def _polynomial(x: Value, terms: Sequence[Operand]) -> Value:
    """Terms are summed in pairs, so that few steps wait for each other."""
    if len(terms) == 1:
        return x.like(terms[0])
    pairs = [x.apply("llvm.fmuladd", b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
    return _polynomial(x * x, [*pairs, *terms[2 * len(pairs) :]])


def _series(x: Value, terms: Sequence[float], low: float, high: float, *counts: int) -> Value:
    """Sum a Taylor series, cut to one of two `counts` of terms: for float32, and for float64.

    Its remainder by a Chebyshev polynomial agrees with it at that one's roots, and so is nearly the
    best polynomial of its degree between `low` and `high`.
    """
    roots = low + (high - low) * (1 + chebyshev.chebpts1(counts[x.dtype.itemsize == 8])) / 2
    first, *rest = polynomial.polydiv(terms, polynomial.polyfromroots(roots))[1]
    return x.apply("llvm.fmuladd", _polynomial(x, rest), first)  # The largest term goes in last.


def _nearest(x: Value, factor: float, offset: int = 0) -> Pair:
    """Return the integer k nearest to x·factor, and bits that end in those of k + offset."""
    magic = 1.5 * 2 ** np.finfo(x.dtype).nmant + offset  # Its last place is worth 1.
    shifted = _fma(x, factor, magic)
    return shifted - magic, _bits(shifted)


def _halvings(x: Value, shift: int = 0) -> tuple[Value, Value, Value, Value]:
    """Return a pair r with |r| ≤ ½ log 2, and powers of two a and b, with eˣ·2^shift = eʳ·a·b.

    a·b itself may lie out of range.
    """
    info, (high, low) = np.finfo(x.dtype), _parts(_LN2, x)
    x = _at_most((x < -info.maxexp).where(-info.maxexp, x), info.maxexp)
    k, bits = _nearest(x, 1 / high, 2 * (info.maxexp - 1) + shift)
    a, b = ((half << info.nmant).view(x.dtype) for half in (bits >> 1, bits - (bits >> 1)))
    return _fma(k, -high, x), k * -low, a, b


def _curved(r: Value, plus: Value) -> Value:
    """Return eʳ − 1 − r + plus, for |r| ≤ ½ log 2."""
    return _fma(r * r, _series(r, _EXP[2:], -0.35, 0.35, 5, 10), plus)


def exp(x: Value, shift: int = 0) -> Value:
    """Return eˣ·2^shift."""
    high, low, a, b = _halvings(x, shift)
    return _fma(_curved(high + low, high + low), a, a) * b


def expm1(x: Value) -> Value:
    high, low, a, b = _halvings(x)
    inverse = (2 * _bits(x.like(1)) - _bits(b)).view(x.dtype)
    return (_fma(a, _curved(high + low, low), _fma(a, high, a - inverse)) * b).copysign(x)


def cosh(x: Value) -> Value:
    half = exp(abs(x), -1)
    return half + 0.25 / half


def sinh(x: Value) -> Value:
    half, size = exp(abs(x), -1), abs(x)
    near = _fma(size * (x * x), _series(x * x, _EXP[3::2], 0, 1, 4, 7), size)
    return (size < 1).where(near, half - 0.25 / half).copysign(x)


def tanh(x: Value) -> Value:
    """The addition theorem for |x| = ½ k log 2 + r, where tanh(½ k log 2) = (2ᵏ − 1)/(2ᵏ + 1)."""
    info, size, (high, low) = np.finfo(x.dtype), _at_most(abs(x), 20), _parts(_LN2 / 2, x)
    k, bits = _nearest(size, 1 / high, info.maxexp - 1)
    r, scale = _fma(k, -high, size), (bits << info.nmant).view(x.dtype)
    t = r + _fma(r * r * r, _series(r * r, _TANH[1:], 0, 0.0301, 3, 6), k * -low)
    above = _fma(t, scale + 1, scale - 1)
    return (above / _fma(t, scale - 1, scale + 1)).copysign(x)


def erf(x: Value) -> Value:
    """From 1 to 6, erfc(x)·exp(x²) is interpolated at Chebyshev's points in 1/(x + 2)."""
    count, size = 15 if x.dtype.itemsize == 8 else 7, _at_most(abs(x), 6)
    points = chebyshev.chebpts1(count)
    scaled = [math.erfc(y) * math.exp(y * y) for y in 48 / (5 * points + 11) - 2]
    terms = chebyshev.cheb2poly(chebyshev.chebfit(points, scaled, count - 1))
    rest = _polynomial((26 - 11 * size) / (5 * size + 10), list(terms))
    near = _fma(size, _series(x * x, [_ERF[0] - 1, *_ERF[1:]], 0, 1, 7, 13), size)
    return (size < 1).where(near, _fma(exp(-(size * size)), -rest, 1)).copysign(x)


def _octave(x: Value) -> Pair:
    """Return e and f with x = 2ᵉ·(1 + f) and √½ ≤ 1 + f < √2, for a positive and finite x."""
    info = np.finfo(x.dtype)
    small, least, magic = x < info.tiny, _bits(x.like(math.sqrt(0.5))), 2.0**info.nmant
    bits = _bits(small.where(x * magic, x)) + (_bits(x.like(1)) - least)
    biased = ((bits >> info.nmant) | _bits(x.like(magic))).view(x.dtype)
    bias = small.where(x.like(magic + info.maxexp - 1 + info.nmant), magic + info.maxexp - 1)
    return biased - bias, ((bits & 2**info.nmant - 1) + least).view(x.dtype) - 1


def _or_special(x: Value, logarithm: Value) -> Value:
    special = x.eq(0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(logarithm, special)


def log(x: Value, plus: Operand = 0) -> Value:
    """Return log(x) + plus. log(1 + f) is a series in s = f/(2 + f), that starts 2s = f − s·f."""
    (e, f), (high, low) = _octave(x), _parts(_LN2, x)
    s = f / (2 + f)
    rest = _fma(s * s, _series(s * s, _LOG[1:], 0, 0.0295, 3, 7), -f)
    return _or_special(x, _fma(e, high, f + _fma(s, rest, _fma(e, low, plus))))


def log1p(x: Value) -> Value:
    return log(1 + x, (x - (1 + x - 1)) / (1 + x)).copysign(x)


def _long_log(x: Value) -> Pair:
    """Return log(x) with ten more bits, which a large exponent brings into view."""
    (e, f), ln2, lead = _octave(x), _parts(_LN2, x), _parts(Fraction(2, 3), x)
    s = f / (2 + f)
    z, z_low = _product(s, s)
    cube, cube_low = _product(s, z)
    factor, factor_low = _sum(x.like(lead[0]), z * _series(z, _LOG[2:], 0, 0.0295, 3, 8))
    rest, low = _product(cube, factor)
    low = _fma(cube, factor_low + lead[1], _fma(_fma(s, z_low, cube_low), factor, low))
    low += _fma(-s, f, f - (s + s)) / (1 + s)  # for the rounding of s
    part, part_low = _sum(s + s, rest)
    whole, whole_low = _product(e, ln2[0])
    total, total_low = _sum(whole, part)
    return _or_special(x, total), (total_low + _fma(e, ln2[1], whole_low)) + (part_low + low)


def power(x: Value, y: Value) -> Value:
    """All but the last sum lose under half a place together, so a result that can be exact is."""
    logarithm, more = _long_log(abs(x))
    exponent, lost = _product(y, logarithm)
    high, low, a, b = _halvings(exponent)
    low += (abs(exponent) < np.finfo(x.dtype).maxexp).where(_fma(y, more, lost), 0)
    first, second = _sum(x.like(1), high)
    size = (y.eq(0) | abs(x).eq(1)).where(1, (first + (second + _curved(high + low, low))) * a * b)
    whole, even = (z.apply("llvm.floor").eq(z) for z in (y, y * 0.5))
    unsigned = ((x < 0) & (x > -math.inf)).where(math.nan, size)
    return whole.where(even.where(size, size.copysign(x)), unsigned)


def _circular(name: str, x: Value) -> Value:
    """Return sin, cos or tan, from the sine and cosine of r = |x| − k·π/2."""
    far = abs(x) > 2 ** (3 * np.finfo(x.dtype).nmant // 4)  # Three parts of π are too few there.
    slow, pi = x.library(name, needed=far), _parts(_HALF_PI, x, 3)
    k, quarter = _nearest(abs(x), 1 / pi[0], name == "cos")
    second, lost = _product(k, -pi[1])
    r, low = _sum(_fma(k, -pi[0], abs(x)), second)
    z, low = r * r, low + _fma(k, -pi[2], lost)
    sine = r + _fma(r * z, _series(z, _SIN[1:], 0, 0.64, 4, 7), _fma(z * -0.5, low, low))
    cosine = 1 + _fma(z, _series(z, _COS[1:], 0, 0.64, 4, 7), -r * low)
    odd, top = (quarter & 1).ne(0), 8 * x.dtype.itemsize - 1
    size, sign = odd.where(cosine, sine), quarter >> 1 << top
    if name == "tan":
        size, sign = size / odd.where(sine, cosine), quarter << top
    if name != "cos":
        sign ^= _bits(x) & 1 << top
    return far.where(slow, (_bits(size) ^ sign).view(x.dtype))


def fmod(x: Value, y: Value) -> Value:
    """The rounded quotient is at most 1 too large, and what either leaves over is exact."""
    info, size, step = np.finfo(x.dtype), abs(x), abs(y)
    count = (size / step).apply("llvm.floor")
    hard = (count >= 1 / info.eps) | (step < info.tiny / info.eps)
    left = _fma(-count, step, size)
    left = (size < step).where(size, (left < 0).where(left + step, left))
    return hard.where(x.library("fmod", y, needed=hard), left.copysign(x))


def digamma(x: Value) -> Value:
    """ψ(y) − ψ(root), so that no terms cancel, with y = 1 − x by reflection if x is negative.

    Both arguments go up by ψ(y) = ψ(y + 1) − 1/y, until ψ(y) − log y is a series in 1/y.
    """
    steps, count = (10, 8) if x.dtype.itemsize == 8 else (4, 4)
    y, root, (high, low) = (x < 0).where(1 - x, x), float(_DIGAMMA_ROOT), _parts(_DIGAMMA_ROOT, x)
    terms = [c for n, b in enumerate(_BERNOULLI[:count], 1) for c in (b / (2 * n), 0)]
    slope = polynomial.polydiv([0, 0.5, *terms], [-1 / (root + steps), 1])[0] / (root + steps)
    held = _at_most(y, 2.0**64)  # All but the logarithm has its limit by then.
    total = _polynomial(1 / (held + steps), list(slope)) * (1 / (held + steps))
    for k in reversed(range(steps)):
        total += 1 / (root + k) / (held + k)
    result = _fma(total, held - high - low, ((y - high - low) / (root + steps)).call("log1p"))
    turn = x - x.apply("llvm.roundeven")
    reflected = turn.eq(0).where(math.nan, result - math.pi / (math.pi * turn).call("tan"))
    return (x > 0).where(result, reflected)


FUNCTIONS: dict[str, Callable[..., Value]] = {  # Any other comes from C's library.
    **{f.__name__: f for f in (exp, expm1, log, log1p, sinh, cosh, tanh, erf, fmod, digamma)},
    **{name: functools.partial(_circular, name) for name in ("sin", "cos", "tan")},
    "pow": power,
}
