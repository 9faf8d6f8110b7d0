from . import models as models
from . import schemes as schemes
from .analysis.basins import basins as basins
from .analysis.bifurcation import bifurcation as bifurcation
from .analysis.checks import check as check
from .analysis.compare import compare as compare
from .analysis.convergence import convergence as convergence
from .analysis.critical_step import critical_step as critical_step
from .analysis.equilibria import equilibria as equilibria
from .analysis.lyapunov import lyapunov as lyapunov
from .analysis.portrait import portrait as portrait
from .analysis.regimes import regimes as regimes
from .analysis.stability import stability as stability
from .batch.ensemble import ensemble as ensemble
from .errors import InputError as InputError
from .files.measurements import read_data as read_data
from .files.results import load as load
from .files.results import save as save
from .fitting.fit import fit as fit
from .model import Model as Model
from .plots import plot as plot
from .problem import Problem as Problem
from .solution import Solution as Solution
from .solution import Status as Status
from .solution import solve as solve
from .special import mittag_leffler as mittag_leffler

__version__: str
