"""The only layer that knows of many members: grids, tiles, and the Datasets that they fill."""
