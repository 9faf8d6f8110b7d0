"""Ensembles of fractional-order dynamical systems, in JAX.

The public names are listed in __init__.pyi, and each is imported when it is first used.
"""

import os
import sys

import lazy_loader

from jaxfrac.version import VERSION as __version__

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:  # JAX is slow to import, and reads this when it is.
        os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]
