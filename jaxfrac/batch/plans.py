"""How many members run at once. A CPU wants tiles that stay in cache, and a GPU all that fit."""

import os
from typing import Any, NamedTuple

from jaxfrac.batch.devices import free_memory
from jaxfrac.batch.work import Work
from jaxfrac.errors import one_of
from jaxfrac.limits import cores, memory
from jaxfrac.problem import Problem

TILE_BYTES = 64e6  # The most that the output of a tile should take on a CPU.
_MOST_ON_A_GPU = 2**20  # Far more than it takes to fill one.
_FILLS_A_GPU = 2**22  # An estimate, in numbers carried from step to step.


class Plan(NamedTuple):
    """Each of `threads` runs `tile` members on every device. A `wide` plan has longer blocks."""

    tile: int
    threads: int
    wide: bool


def plan_for(
    problem: Problem, work: Work, members: int, devices: tuple[Any, ...], resumable: bool = False
) -> Plan:
    """Return the plan for the devices' platform, or for the one that JAXFRAC_PLAN names."""
    if work.chunk:
        return Plan(work.chunk, cores(), False)
    platform = "cpu" if devices[0].platform == "cpu" else "gpu"
    if one_of("a JAXFRAC_PLAN", os.environ.get("JAXFRAC_PLAN", platform), ("cpu", "gpu")) == "cpu":
        # XLA runs a small loop on one core, so each core gets a thread with tiles of its own.
        threads = -(-cores() // len(devices))
        return Plan(work.tile or cpu_tile(problem, work, members), threads, False)
    carried = len(problem.y0) * work.copies * (400 if problem.scheme.memory else 100)
    # Two batches are under way, so that one is copied while the other is computed.
    fitting = 0.4 * min(map(free_memory, devices)) / (8 * (3 * work.output + carried))
    # The host holds the output of four batches, and copies as they are reduced and written.
    fitting = min(fitting, 0.04 * memory() / (8 * work.output * len(devices)))
    needed = power_above(-(-members // len(devices)))
    if resumable:  # Only finished batches are kept, so have several if each still fills the card.
        needed = min(needed, max(needed // 16, power_below(_FILLS_A_GPU / carried)))
    return Plan(
        8 * work.tile if work.tile else min(power_below(fitting), needed, _MOST_ON_A_GPU), 2, True
    )


def cpu_tile(problem: Problem, work: Work, members: int) -> int:
    """Return a power of two, so that few sizes are ever compiled."""
    if work.chunk:
        return work.chunk
    numbers = len(problem.y0) * work.copies
    in_cache = min(128, 768 // numbers) if problem.scheme.memory else min(256, 3072 // numbers)
    fitting = power_below(min(max(in_cache, 4), TILE_BYTES / 8 / work.output))
    return min(fitting, power_above(-(-members // cores())))


def power_below(x: float) -> int:
    return 1 << max(int(x).bit_length() - 1, 0)


def power_above(x: int) -> int:
    return 1 << (x - 1).bit_length()
