"""Compiling takes most of the suite's time, so `make test` runs only some cases of dear tests."""

import pytest


def quick_only(cases, *quick):
    """Return the cases, with all but the `quick` ones marked slow."""
    assert set(quick) <= set(cases)
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
