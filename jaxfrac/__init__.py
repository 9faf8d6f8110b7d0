"""Ensembles of fractional-order dynamical systems, in JAX."""

import os

import jax

from jaxfrac import models, schemes
from jaxfrac.analysis.basins import basins
from jaxfrac.analysis.bifurcation import bifurcation
from jaxfrac.analysis.checks import check
from jaxfrac.analysis.compare import compare
from jaxfrac.analysis.convergence import convergence
from jaxfrac.analysis.critical_step import critical_step
from jaxfrac.analysis.equilibria import equilibria
from jaxfrac.analysis.lyapunov import lyapunov
from jaxfrac.analysis.portrait import portrait
from jaxfrac.analysis.regimes import regimes
from jaxfrac.analysis.stability import stability
from jaxfrac.batch.ensemble import ensemble
from jaxfrac.errors import InputError
from jaxfrac.files.measurements import read_data
from jaxfrac.files.results import load, save
from jaxfrac.fitting.fit import fit
from jaxfrac.model import Model
from jaxfrac.plots import plot
from jaxfrac.problem import Problem
from jaxfrac.solution import Solution, Status, solve
from jaxfrac.special import mittag_leffler
from jaxfrac.version import VERSION as __version__

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
    "InputError",
    "Model",
    "Problem",
    "Solution",
    "Status",
    "__version__",
    "basins",
    "bifurcation",
    "check",
    "compare",
    "convergence",
    "critical_step",
    "ensemble",
    "equilibria",
    "fit",
    "load",
    "lyapunov",
    "mittag_leffler",
    "models",
    "plot",
    "portrait",
    "read_data",
    "regimes",
    "save",
    "schemes",
    "solve",
    "stability",
]
