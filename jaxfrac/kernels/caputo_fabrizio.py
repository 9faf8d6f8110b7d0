"""The derivative of Caputo and Fabrizio."""

from jaxfrac._common.types import Numbers
from jaxfrac.kernels.base import IntegralForm, MemoryKernel


class CaputoFabrizio(MemoryKernel):
    """The kernel B/(1 − α)·exp(−α(t − s)/(1 − α)), for which y = y0 + ((1 − α) f + α ∫ f)/B.

    References:
        Caputo and Fabrizio, Progress in Fractional Differentiation and Applications 1 (2015),
        73–85.
    """

    name = "caputo_fabrizio"
    normalisation = "1"
    integral_order = 1.0

    def integral_form(self, order: Numbers, normalisation: Numbers) -> IntegralForm:
        return IntegralForm(instant=(1 - order) / normalisation, gain=order / normalisation)
