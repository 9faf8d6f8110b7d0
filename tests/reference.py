"""Each scheme's defining formula as a plain O(N²) NumPy loop, sharing no code with jaxfrac."""

import numpy as np
from scipy.optimize import fsolve
from scipy.special import gamma


def _root(function, guess):
    return fsolve(function, guess, xtol=1e-14, full_output=True)[0]


def run(name, f, y0, order, h, steps, dy0=0.0, correction="exact", split=None):
    y0 = np.asarray(y0, float)
    a = np.broadcast_to(np.asarray(order, float), y0.shape)
    ys, fs = [y0], [f(0, y0)]
    for n in range(1, steps + 1):
        base = y0 + np.where(a > 1, n * h * np.asarray(dy0), 0)
        ys.append(_step(name, f, np.array(ys), np.array(fs), base, a, h, correction, split))
        fs.append(f(n * h, ys[-1]))
    return np.array(ys)


def _step(name, f, ys, fs, base, a, h, correction, split):
    n = len(ys)
    t, lag = n * h, np.arange(n, 0, -1.0)[:, None]  # of y_0, ..., y_{n−1}
    c1, c2 = h**a / gamma(a + 1), h**a / gamma(a + 2)
    mass = lag**a - (lag - 1) ** a
    rectangle = base + c1 * (mass * fs).sum(axis=0)
    w = (lag + 1) ** (a + 1) - 2 * lag ** (a + 1) + (lag - 1) ** (a + 1)
    w[0] = (n - 1) ** (a + 1) - (n - 1 - a) * n**a
    known = base + c2 * (w * fs).sum(axis=0)
    if name == "map":
        return fs[-1]
    if name in ("euler", "piecewise_constant"):
        return ys[-1] + c1 * fs[-1]
    if name == "rk4":
        k2 = f(t - h / 2, ys[-1] + h / 2 * fs[-1])
        k3 = f(t - h / 2, ys[-1] + h / 2 * k2)
        return ys[-1] + h / 6 * (fs[-1] + 2 * k2 + 2 * k3 + f(t, ys[-1] + h * k3))
    if name == "rectangle":
        return rectangle
    if name == "pece":
        return known + c2 * f(t, rectangle)
    if name == "modified_trapezoid":
        return known + c2 * f(t, ys[-1] + c1 * fs[-1])
    if name == "trapezoid":
        return _root(lambda y: known + c2 * f(t, y) - y, ys[-1])
    if name == "l1":
        k = lag[1:]
        past = (((k + 1) ** (1 - a) - k ** (1 - a)) * np.diff(ys, axis=0)).sum(axis=0)
        return _root(lambda y: y - ys[-1] + past - h**a * gamma(2 - a) * f(t, y), ys[-1])
    if name == "centroid":
        moment = a / (a + 1) * (lag ** (a + 1) - (lag - 1) ** (a + 1))
        share = lag - moment / mass  # of the way through each cell

        def cell(j, later):
            rows = (f((j + s) * h, ys[j] + s * (later - ys[j])) for s in share[j])
            return c1 * mass[j] * np.diagonal(list(rows))

        older = base + sum(cell(j, ys[j + 1]) for j in range(n - 1))
        return _root(lambda y: older + cell(n - 1, y) - y, ys[-1])
    c = -np.cumprod(1 - (a + 1) / lag[::-1], axis=0)
    r = {"exact": 1 - c.sum(axis=0), "asymptotic": n**-a / gamma(1 - a), "none": 0}[correction]
    memory = (c * ys[::-1]).sum(axis=0) + r * ys[0]
    if name == "grunwald_letnikov":
        return memory + h**a * fs[-1]
    assert name == "nsfd"
    gain, loss = split(t - h, ys[-1])
    return (memory + h**a * gain) / (1 + h**a * loss)
