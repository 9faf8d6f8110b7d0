"""Reductions of a run as it goes: saved steps, peaks, sections, statistics and the event log."""
