"""Benchmarks and reproductions, written on the public interface alone."""
