"""Names as a paper would print them."""

import re
import unicodedata

from jaxfrac import models
from jaxfrac.plots.options import current
from jaxfrac.problem import Knob

_SPELT = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
).split()
_GREEK = {x: unicodedata.lookup(f"GREEK SMALL LETTER {x}") for x in _SPELT}
_GREEK |= {"lambda": "λ", "lam": "λ", "lmbda": "λ", "eps": "ε"}
_GREEK |= {name.title(): letter.upper() for name, letter in _GREEK.items()}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_TYPESET = r"\$\\mathregular\{\w+_\{\w+\}\}\$"
_TITLES = {
    "eco_epidemic": "Eco-epidemic model",
    "two_stage": "Two-stage model",
    "logistic_lotka_volterra": "Logistic Lotka–Volterra model",
    "logistic_map": "Logistic map",
    "henon": "Hénon map",
    "rossler": "Rössler system",
    "lorenz": "Lorenz system",
    "chen": "Chen system",
    "sir": "SIR model",
    "integrate_and_fire": "Integrate-and-fire neuron",
    "pulse_vaccination": "Pulse vaccination",
    "mutualism_dimensional": "Mutualism, with rates to the order",
    "host_parasitoid": "Host–parasitoid model",
}
_SCHEMES = {
    "map": "",
    "euler": "Euler's scheme",
    "grunwald_letnikov": "Grünwald–Letnikov",
    "piecewise_constant": "piecewise-constant scheme",
    **{x: x.upper() for x in ("pece", "rk4", "l1", "nsfd")},
    **{x: f"{x.replace('_', ' ')} rule" for x in ("rectangle", "trapezoid", "modified_trapezoid")},
}


def symbol(name: object) -> str:
    """Return a state or a knob as it stands in a formula: β for beta, and x₁ for x1."""
    name = str(name)
    if name in current().labels:
        return current().labels[name]
    knob = Knob(name)
    words = {"y0": "initial", "dy0": "initial slope of", "order": "order of"}
    if knob.state and knob.field in words:
        return f"{words[knob.field]} {symbol(knob.state)}"
    if not name.isidentifier():
        return name
    if not (parts := re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|_([A-Za-z0-9]+))?_?", name)):
        return name.replace("_", " ").strip() or name
    head, digits, letters = parts.groups("")
    head = _GREEK.get(head, head)
    if letters and len(head) == 1 and unicodedata.name(head, "").startswith(("LATIN", "GREEK")):
        return rf"$\mathregular{{{head}_{{{letters}}}}}$"
    return "Δt" if name == "dt" else f"{head}{digits.translate(_SUBSCRIPTS)} {letters}".strip()


def label(name: object) -> str:
    """Return the label of an axis."""
    words = {"dt": "step size ", "t": "time "}.get(str(name), "")
    return words * (name not in current().labels) + symbol(name)


def is_math(text: str) -> bool:
    """Say whether each $ in a text is from a symbol, and not from a name that merely has one."""
    for own in filter(None, (*current().labels.values(), current().title)):
        text = text.replace(own, "")
    return "$" not in re.sub(_TYPESET, "", text)


def model_title(name: str | None) -> str:
    if name not in models.__all__:
        return str(name or "").replace("_", " ")
    return _TITLES.get(name, name.title().replace("_", "–") + " model")


def scheme_title(name: str) -> str:
    return _SCHEMES.get(name, name.replace("_", " "))
