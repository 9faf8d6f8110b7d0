"""The intermediate representation: one member's program on single numbers."""
