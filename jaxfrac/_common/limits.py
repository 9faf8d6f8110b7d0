"""The memory and cores that this process may use. Work that cannot fit is refused at once."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfrac._common.errors import InputError

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_USABLE_SHARE = 0.75  # of the memory. The rest is for Python, JAX and the compiled code.


def _cgroup_limits(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in `files` for each cgroup that sets them, from this process's upwards.

    Version 1 has a tree for each controller. Version 2 has one tree, whose controller is "".
    """
    own = Path()
    with contextlib.suppress(OSError, ValueError):
        for _, names, path in (x.split(":", 2) for x in _OWN_CGROUPS.read_text().splitlines()):
            own = Path(path.lstrip("/")) if controller in names.split(",") else own
    for group in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):  # No limit is written "max", or -1.
            texts = [(_CGROUPS / controller / group / name).read_text() for name in files]
            if min(numbers := [int(word) for word in " ".join(texts).split()]) > 0:
                yield numbers


def cores() -> int:
    """Return the number of cores that this process may keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_cgroup_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    quotas += _cgroup_limits("", "cpu.max")
    return min([count or 1, *(-(-quota // period) for quota, period in quotas)])


def memory() -> float:
    """Return the bytes that this process may use: the machine's, or a container's or a job's."""
    limits = [2.0**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for controller, name in (("memory", "memory.limit_in_bytes"), ("", "memory.max")):
        limits += [limit for (limit,) in _cgroup_limits(controller, name)]
    with contextlib.suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap > 0]
    return min(limits)


def check_output(size: float, remedy: str) -> None:
    """Refuse work that holds `size` bytes if this machine cannot."""
    if size <= 5e5:  # Reading the limits takes longer than a small run.
        return
    total = memory()
    if size > _USABLE_SHARE * total:
        needed, usable = _gigabytes(min(size, 1e300), _USABLE_SHARE * total)
        raise InputError(
            f"the work needs {needed} GB, and may use {usable} GB, which is three quarters of the "
            f"{total / 1e9:,.1f} GB of memory. {remedy}."
        )


def _gigabytes(larger: float, smaller: float) -> tuple[str, str]:
    """Return two sizes as text, with as many decimals as tell them apart."""
    for decimals in range(1, 10):
        texts = f"{larger / 1e9:,.{decimals}f}", f"{smaller / 1e9:,.{decimals}f}"
        if texts[0] != texts[1]:
            break
    return texts
