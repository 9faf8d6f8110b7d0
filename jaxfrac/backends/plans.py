"""How many members run at once. A CPU wants tiles that stay in cache, and a GPU all that fit."""

from jax import Device

from jaxfrac._common.limits import cores, memory
from jaxfrac.backends.base import MemberProgram, Plan
from jaxfrac.backends.devices import free_memory
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import buffer_size

TILE_BYTES = 64e6  # The most that the output of a tile should take on a CPU.
_MOST_ON_A_GPU = 2**20  # Far more than it takes to fill one.
_FILLS_A_GPU = 2**22  # An estimate, in numbers carried from step to step.


def cpu_plan(program: MemberProgram, problem: Problem, members: int, devices: int = 1) -> Plan:
    """Return tiles of a power of two, so that few sizes are ever compiled."""
    numbers = len(problem.y0) * program.copies
    in_cache = min(128, 768 // numbers) if problem.scheme.memory else min(256, 3072 // numbers)
    fitting = power_below(
        min(max(in_cache, 4), TILE_BYTES / 8 / (program.output + buffered(program, problem)))
    )
    # XLA runs a small loop on one core, so each core gets a thread with tiles of its own.
    return Plan(devices * min(fitting, power_above(-(-members // cores()))), -(-cores() // devices))


def gpu_plan(
    program: MemberProgram,
    problem: Problem,
    members: int,
    devices: tuple[Device, ...],
    resumable: bool,
) -> Plan:
    """Return the largest batch that fits each card and the host."""
    carried = len(problem.y0) * program.copies * (400 if problem.scheme.memory else 100)
    carried += 2 * buffered(program, problem)
    # Two batches are under way, so that one is copied while the other is computed.
    fitting = 0.4 * min(map(free_memory, devices)) / (8 * (3 * program.output + carried))
    # The host holds the output of four batches, and copies as they are reduced and written.
    fitting = min(fitting, 0.04 * memory() / (8 * program.output * len(devices)))
    needed = power_above(-(-members // len(devices)))
    if resumable:  # Only finished batches are kept, so have several if each still fills the card.
        needed = min(needed, max(needed // 16, power_below(_FILLS_A_GPU / carried)))
    return Plan(len(devices) * min(power_below(fitting), needed, _MOST_ON_A_GPU), 2)


def buffered(program: MemberProgram, problem: Problem) -> int:
    """Return how many numbers a member keeps in buffers, as for its delays."""
    return buffer_size(problem) * program.copies


def power_below(x: float) -> int:
    return 1 << max(int(x).bit_length() - 1, 0)


def power_above(x: int) -> int:
    return 1 << (x - 1).bit_length()
