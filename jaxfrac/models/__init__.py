"""Ready models. Each one's docstring gives its equations and its source."""

from jaxfrac.models.classic import (
    brusselator,
    chen,
    henon,
    logistic_map,
    lorenz,
    lotka_volterra,
    rabinovich_fabrikant,
    rossler,
    sir,
)
from jaxfrac.models.papers import (
    eco_epidemic,
    host_parasitoid,
    logistic_lotka_volterra,
    mutualism,
    mutualism_dimensional,
    nicholson_bailey,
    two_stage,
)

__all__ = [
    "brusselator",
    "chen",
    "eco_epidemic",
    "henon",
    "host_parasitoid",
    "logistic_lotka_volterra",
    "logistic_map",
    "lorenz",
    "lotka_volterra",
    "mutualism",
    "mutualism_dimensional",
    "nicholson_bailey",
    "rabinovich_fabrikant",
    "rossler",
    "sir",
    "two_stage",
]
