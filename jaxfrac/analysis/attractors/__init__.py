"""What orbits do in the long run: regimes, basins and Lyapunov exponents."""
