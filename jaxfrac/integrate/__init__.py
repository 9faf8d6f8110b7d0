"""The integrators of one trajectory: one on a fixed grid, and one that adapts its steps."""
