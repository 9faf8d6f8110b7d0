"""The schemes by name, and what it takes to add one.

Examples:
    >>> get("nsfd", correction="none").correction
    'none'
"""

import dataclasses
import inspect
from typing import Any, TypeVar

import numpy as np

from jaxfrac._common.errors import InputError, check_names, one_of
from jaxfrac.kernels.history import Convolution
from jaxfrac.schemes.base import ConvolutionScheme, Scheme, State, Stepper

# Each scheme that is imported here is built in, and is listed in this sequence.
# isort: off
from jaxfrac.schemes.map import Map as Map
from jaxfrac.schemes.euler import Euler as Euler
from jaxfrac.schemes.rk4 import RK4 as RK4
from jaxfrac.schemes.piecewise_constant import PiecewiseConstant as PiecewiseConstant
from jaxfrac.schemes.rectangle import Rectangle as Rectangle
from jaxfrac.schemes.pece import PECE as PECE
from jaxfrac.schemes.trapezoid import Trapezoid as Trapezoid
from jaxfrac.schemes.modified_trapezoid import ModifiedTrapezoid as ModifiedTrapezoid
from jaxfrac.schemes.l1 import L1 as L1
from jaxfrac.schemes.grunwald_letnikov import GrunwaldLetnikov as GrunwaldLetnikov
from jaxfrac.schemes.nsfd import NSFD as NSFD
from jaxfrac.schemes.centroid import Centroid as Centroid
from jaxfrac.schemes.collocation import Collocation as Collocation

# isort: on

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

_BUILT_IN = [x for x in vars().values() if isinstance(x, type(Scheme)) and hasattr(x, "name")]
_SCHEMES = {x.name: x for x in _BUILT_IN if issubclass(x, Scheme)}
_Class = TypeVar("_Class", bound=type[Scheme])


def names() -> list[str]:
    """Return the names of all schemes."""
    return list(_SCHEMES)


def able_to(orders: np.ndarray) -> list[str]:
    """Return the names of the schemes on a grid that can do all these orders."""
    return [name for name, x in _SCHEMES.items() if x.allows(orders).all() and not x.adapts]


def kind(name: str) -> type[Scheme]:
    """Return the class of a scheme, which has its traits."""
    return _SCHEMES[name]


def iterates(name: str) -> bool:
    """Say whether a scheme that a saved result names is a map, as far as it is known here."""
    return _SCHEMES.get(name, Scheme).iterates


def get(name: str, **options: object) -> Scheme:
    """Return the scheme `name` with the given options."""
    scheme: Any = _SCHEMES[one_of("a scheme", name, _SCHEMES)]
    known = [field.name for field in dataclasses.fields(scheme)]
    check_names(options, f"an option of {scheme.name}", known)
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
