"""The derivative of Atangana and Baleanu, in Caputo's sense."""

from jaxfrac._common.types import Numbers
from jaxfrac.kernels.base import IntegralForm, MemoryKernel


class AtanganaBaleanu(MemoryKernel):
    """The kernel B/(1 − α)·E_α(−α(t − s)^α/(1 − α)), for which y = y0 + ((1 − α) f + α I^α f)/B.

    References:
        Atangana and Baleanu, Thermal Science 20 (2016), 763–769.
    """

    name = "atangana_baleanu"
    normalisation = "1 - order + order/Gamma(order)"

    def integral_form(self, order: Numbers, normalisation: Numbers) -> IntegralForm:
        return IntegralForm(instant=(1 - order) / normalisation, gain=order / normalisation)
