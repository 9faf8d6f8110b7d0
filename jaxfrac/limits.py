"""Refuse at once the work that cannot fit in memory."""

import os

from jaxfrac.errors import InputError


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return 2.0**40


def check_output(size: float, remedy: str) -> None:
    """Refuse a result of `size` bytes if this machine cannot hold it."""
    if size > 0.75 * _memory():
        raise InputError(
            f"the result needs {size / 1e9:,.0f} GB, and this machine has "
            f"{_memory() / 1e9:,.0f} GB of memory. {remedy}."
        )
