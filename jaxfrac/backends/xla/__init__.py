"""The back end that leaves compiling to XLA, with rewrites that tune its loops for a CPU."""
