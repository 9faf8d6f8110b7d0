"""The fused back end on NVIDIA's cards: a tile of members is one launch on each."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError

import jax
import numpy as np
from jax import Device

from jaxfrac._common.limits import memory
from jaxfrac._common.types import ByMember, Tree
from jaxfrac._common.warnings import DeviceWarning
from jaxfrac.backends import plans
from jaxfrac.backends.base import MemberProgram, Plan, Unsupported, is_out_of_memory
from jaxfrac.backends.devices import free_memory
from jaxfrac.backends.fused import validation
from jaxfrac.backends.fused.backend import Fused
from jaxfrac.backends.fused.function import Lowered
from jaxfrac.backends.fused.runtime import cuda
from jaxfrac.problem import Knob, Problem

DISTRUSTED = "this CUDA kernel"  # how a refusal starts, after a fault
_COMPILING = threading.Lock()
_THREADS_A_CORE = 1024  # About so many run at once. More would only put off the tile's end.


class FusedOnGPU(Fused):
    """Many members run on the cards. One run stays on the CPU."""

    def plan(
        self,
        kernel: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        members: int,
        resumable: bool,
    ) -> Plan:
        rows, cards = self.program(kernel, problem, knobs).rows, len(self.devices)
        # Two tiles are under way, so that one is copied while the other is computed.
        fitting = 0.4 * min(map(free_memory, self.devices)) / sum(rows.values())
        # The host holds the output of four tiles, and copies as they are reduced and written.
        fitting = min(fitting, 0.04 * memory() / (rows["out"] * cards))
        filling = _THREADS_A_CORE * min(card.core_count for card in self.devices)
        needed = plans.power_above(min(-(-members // cards), filling))
        return Plan(cards * min(plans.power_below(fitting), needed), 2)

    def many(
        self,
        kernel: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Tree:
        program = self.program(kernel, problem, knobs, *own)
        size, varied = max(map(len, (*knobs.values(), *own)), default=1), (dict(knobs), own)
        given, rows = program.lowered.packed((problem, kernel.shared), varied, size)
        common = program.host.setup(given, self._stop)
        self._heed_stop()
        with program.trying():
            found = program.lowered.results(program.run(given, common, rows))
        with program.checking:  # No tile is returned before the verdict on the first.
            if not program.trusted and not program.refusal:
                few = np.unique(np.linspace(0, size - 1, validation.MEMBERS).astype(int))
                twin = program.host.members(given, common, rows[few], self._stop)
                self._heed_stop()
                sample, varied = jax.tree.map(lambda x: x[few], (found, varied))
                agrees = validation.against_xla(sample, self.devices[0], kernel, problem, *varied)
                program.judge(agrees, validation.same(sample, program.lowered.results(twin)))
        if program.refusal:
            raise Unsupported(program.refusal)
        return found

    def _heed_stop(self) -> None:
        if self._stop.value:
            raise CancelledError

    def program(
        self,
        kernel: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> "Program":
        if not all("NVIDIA" in getattr(card, "device_vendor", "") for card in self.devices):
            raise Unsupported(f"a device that is not NVIDIA's ({self.devices[0].device_kind})")
        with _COMPILING:
            program = _program(self._lowered(kernel, problem, knobs, *own), self.devices)
        if program.refusal:
            raise Unsupported(program.refusal)
        return program


class Program:
    """A kernel for some cards. It is `trusted` once checked, or has the cause of its `refusal`."""

    def __init__(self, lowered: Lowered, cards: tuple[Device, ...]) -> None:
        self.lowered, self.rows = lowered, cuda.row_bytes(lowered.layout)
        self.trusted, self.refusal, self.checking = False, "", threading.Lock()
        with contextlib.suppress(Unsupported), self.trying():
            self.host, text = cuda.Host(lowered.layout), cuda.threads(lowered.layout)
            kinds = {card: int(card.compute_capability.replace(".", "")) for card in cards}
            codes = {kind: cuda.ptx(text, kind) for kind in set(kinds.values())}
            self.codes = {card: codes[kind] for card, kind in kinds.items()}
            self.exact = cuda.LIBRARY not in text

    def run(self, given: np.ndarray, common: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of `own`. All cards start before one is awaited."""
        parts = np.array_split(own.view(np.uint8).reshape(len(own), -1), len(self.codes))
        sizes, running = {name: self.rows[name] for name in ("out", "scratch")}, []
        for (card, code), part in zip(self.codes.items(), parts[: len(own)], strict=False):
            arenas = jax.device_put((given, common, part, np.int32(len(part))), card)
            running.append(cuda.launch(*arenas, code=code, **sizes))
        return np.concatenate(running).view(self.lowered.layout.rows("out"))[:, 0]

    @contextlib.contextmanager
    def trying(self) -> Iterator[None]:
        """Refuse the kernel after any failure, but for a lack of memory: a smaller tile may do."""
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise
            if isinstance(error, Unsupported):
                self.refusal = str(error)
            else:
                self._distrust(f"it failed with {error!r:.300}")
            raise Unsupported(self.refusal) from error

    def judge(self, agrees: validation.Members, same_bits: bool) -> None:
        if cause := validation.fault(agrees, same_bits, self.exact):
            self._distrust(cause)
        elif same_bits or len(agrees):
            self.trusted = True
        else:
            self.refusal = "a run on a GPU that is too sensitive to rounding to be checked"

    def _distrust(self, cause: str) -> None:
        if not self.refusal:
            self.refusal = f"{DISTRUSTED}, as {cause}"
            advice = 'Please report this, with the output of "jaxfrac devices --test".'
            warnings.warn(
                f"the CUDA kernel is not used, as {cause}. {advice}", DeviceWarning, stacklevel=2
            )


_program = functools.lru_cache(maxsize=128)(Program)
