"""Right-hand sides: typed or written in Python, and what can be read from them."""

from jaxfrac.language.scope import Params
from jaxfrac.model.model import Model

__all__ = ["Model", "Params"]
