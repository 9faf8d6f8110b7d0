"""The memory kernel, which says what a fractional derivative is."""

import abc
import functools
import importlib
import inspect
import pkgutil
from typing import ClassVar, NamedTuple

from jaxfrac._common.types import Numbers


class IntegralForm(NamedTuple):
    """The factors in y = y0 + instant·f + gain·I^β f, where I^β is Riemann–Liouville's integral."""

    instant: Numbers
    gain: Numbers


class MemoryKernel(abc.ABC):
    """A kind of derivative D, given by the integral equation that D y = f stands for.

    Schemes integrate against a power law, with the weights of `weights.py` and the sum of
    exponentials of `history.py`. So a kernel says how its own integral is made of that one.
    A subclass in a file of this folder is found by its `name`.

    Attributes:
        name: What `derivative=` calls it.
        normalisation: The default formula for its normalisation B, or "" if it has none.
        integral_order: The order β of its integral, or None if that is the derivative's own.
        is_power_law: Whether it is Caputo's, which the schemes step as it is.
    """

    name: ClassVar[str]
    normalisation: ClassVar[str] = ""
    integral_order: ClassVar[float | None] = None
    is_power_law: ClassVar[bool] = False

    @abc.abstractmethod
    def integral_form(self, order: Numbers, normalisation: Numbers) -> IntegralForm:
        """Return the factors of its integral equation. The arguments may be traced."""

    def order_of_integral(self, order: Numbers) -> Numbers:
        """Return β for a derivative of this order. At β = 1, a run has no memory."""
        return order if self.integral_order is None else self.integral_order + 0 * order

    def symbol(self, s: Numbers, order: Numbers, normalisation: Numbers) -> Numbers:
        """Return its Laplace symbol, for which symbol(s)·(Y − y0/s) = F."""
        instant, gain = self.integral_form(order, normalisation)
        power = s ** self.order_of_integral(order)
        return power / (gain + instant * power)


@functools.cache
def kernels() -> dict[str, MemoryKernel]:
    """Return all kernels by name, with Caputo's first."""
    folder = importlib.import_module(__package__)
    for module in pkgutil.iter_modules(folder.__path__):
        importlib.import_module(f"{__package__}.{module.name}")
    found = [kind() for kind in MemoryKernel.__subclasses__() if not inspect.isabstract(kind)]  # type: ignore[abstract]
    found.sort(key=lambda kernel: (not kernel.is_power_law, kernel.name))
    return {kernel.name: kernel for kernel in found}
