"""Pulses at known times, and resets on a condition."""
