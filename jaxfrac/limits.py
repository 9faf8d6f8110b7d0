"""Refuse at once the work that cannot fit in memory."""

import contextlib
import os
from pathlib import Path

from jaxfrac.errors import InputError


def memory() -> float:
    """Return the bytes that this process may use: the machine's, or a container's or a job's."""
    limits = [2.0**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap > 0]
    return min(limits)


def check_output(size: float, remedy: str) -> None:
    """Refuse work that holds `size` bytes if this machine cannot."""
    if size > 0.75 * memory():
        raise InputError(
            f"the work needs {min(size, 1e300) / 1e9:,.1f} GB, and there are "
            f"{memory() / 1e9:,.1f} GB of memory. {remedy}."
        )
