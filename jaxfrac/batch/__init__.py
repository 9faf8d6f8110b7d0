"""The only layer that knows of many members: grids, tiles, and the Datasets that they fill."""

from jaxfrac.backends.base import Kernel
from jaxfrac.batch.members import Members
from jaxfrac.batch.running import Batch
from jaxfrac.batch.work import Tile, Work, settings_key, version_at_jumps

__all__ = ["Batch", "Kernel", "Members", "Tile", "Work", "settings_key", "version_at_jumps"]
