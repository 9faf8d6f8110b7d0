"""From StableHLO to the compiler's own representation."""
