"""How far to trust a run: its step, its start, and a reference solution."""
