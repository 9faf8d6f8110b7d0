"""The only layer that knows of many members: grids, tiles, and the Datasets that they fill."""

from jaxfrac.backends.base import MemberProgram
from jaxfrac.ensembles.members import Members
from jaxfrac.ensembles.running import Batch
from jaxfrac.ensembles.work import Tile, Work, settings_key, version_at_jumps

__all__ = ["Batch", "MemberProgram", "Members", "Tile", "Work", "settings_key", "version_at_jumps"]
