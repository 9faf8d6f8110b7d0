"""The schemes by name, and what it takes to add one.

Examples:
    >>> get("nsfd", correction="none").correction
    'none'
"""

import dataclasses
import inspect
from typing import Any, TypeVar

from jaxfrac.errors import InputError, one_of, unknown
from jaxfrac.memory.history import Convolution
from jaxfrac.schemes.base import ConvolutionScheme, Scheme, State, Stepper
from jaxfrac.schemes.centroid import Centroid
from jaxfrac.schemes.euler import Euler
from jaxfrac.schemes.grunwald_letnikov import GrunwaldLetnikov
from jaxfrac.schemes.l1 import L1
from jaxfrac.schemes.map import Map
from jaxfrac.schemes.modified_trapezoid import ModifiedTrapezoid
from jaxfrac.schemes.nsfd import NSFD
from jaxfrac.schemes.pece import PECE
from jaxfrac.schemes.piecewise_constant import PiecewiseConstant
from jaxfrac.schemes.rectangle import Rectangle
from jaxfrac.schemes.rk4 import RK4
from jaxfrac.schemes.trapezoid import Trapezoid

__all__ = [
    "Convolution",
    "ConvolutionScheme",
    "Scheme",
    "State",
    "Stepper",
    "get",
    "names",
    "register",
]

_BUILT_IN: tuple[type[Scheme], ...] = (
    Map,
    Euler,
    RK4,
    PiecewiseConstant,
    Rectangle,
    PECE,
    Trapezoid,
    ModifiedTrapezoid,
    L1,
    GrunwaldLetnikov,
    NSFD,
    Centroid,
)
_SCHEMES = {scheme.name: scheme for scheme in _BUILT_IN}
_Class = TypeVar("_Class", bound=type[Scheme])


def names() -> list[str]:
    """Return the names of all schemes."""
    return list(_SCHEMES)


def get(name: str, **options: Any) -> Scheme:
    """Return the scheme `name` with the given options."""
    scheme = _SCHEMES[one_of("a scheme", name, _SCHEMES)]
    known = [field.name for field in dataclasses.fields(scheme)]
    for option in options:
        if option not in known:
            raise unknown(option, f"an option of {scheme.name}", known)
    return scheme(**options)


def register(scheme: _Class) -> _Class:
    """Make a subclass of `Scheme` available by its `name`. Use this as a class decorator."""
    if not (isinstance(scheme, type) and issubclass(scheme, Scheme)) or inspect.isabstract(scheme):
        raise InputError("register takes a subclass of jf.schemes.Scheme that defines build.")
    name = getattr(scheme, "name", None)
    if not isinstance(name, str) or _SCHEMES.get(name.lower()) in _BUILT_IN:
        raise InputError(
            f"{scheme.__name__} needs a name that no built-in scheme has, not {name!r}."
        )
    one_of("a range of orders", scheme.orders, ("1", "(0, 1]", "(0, 2)"))
    _SCHEMES[name] = scheme
    return scheme
