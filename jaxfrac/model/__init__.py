"""Right-hand sides: typed or written in Python, and what can be read from them."""

from jaxfrac.model.model import Model, Params

__all__ = ["Model", "Params"]
