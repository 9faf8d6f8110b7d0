"""What can be read from the program that a function traces to, and rewrites of it."""
