"""Compile a program for this machine, with members in the lanes of its vectors, and run it."""

import ctypes
import functools
import threading

import llvmlite.binding as llvm
import numpy as np

from jaxfrac.backends.base import Unsupported
from jaxfrac.backends.fused.codegen.instructions import Style
from jaxfrac.backends.fused.codegen.llvm import printed
from jaxfrac.backends.fused.passes.layout import ARENAS, Layout

_LLVM = threading.Lock()
_CACHE_LINE = 64
_VECTORS = 8  # So many hide the latency of a step.
_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(ARENAS) + 1), ctypes.c_int64)

_TILE = """
define void @tile(ptr %given, ptr %common, ptr %own, ptr %out, ptr %scratch, ptr %stop, i64 %all) {{
start:
  {flush}
  call void @setup(ptr %given, ptr %common, ptr null, ptr null, ptr null, ptr %stop, i64 0)
  br label %next
next:
  %first = phi i64 [0, %start], [%done, %next]
  %read = getelementptr [{own} x i8], ptr %own, i64 %first
  %write = getelementptr [{out} x i8], ptr %out, i64 %first
  %left = sub i64 %all, %first
  %n = call i64 @llvm.smin.i64(i64 %left, i64 {vectors})
  call void @members(ptr %given, ptr %common, ptr %read, ptr %write, ptr %scratch, ptr %stop,
    i64 %n)
  %done = add i64 %first, %n
  %more = icmp slt i64 %done, %all
  br i1 %more, label %next, label %end
end:
  {restore}
  ret void
}}
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
"""
# Subnormal numbers count as zero, as in XLA. A decayed state would otherwise slow a run manyfold.
_FLUSH = """%old = alloca i32
  %new = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %old)
  %mode = load i32, ptr %old
  %flushing = or i32 %mode, 32832
  store i32 %flushing, ptr %new
  call void @llvm.x86.sse.ldmxcsr(ptr %new)"""
_RESTORE = "call void @llvm.x86.sse.ldmxcsr(ptr %old)"


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def check_host() -> None:
    """Raise `Unsupported` where kernels would be slow, or cannot be linked."""
    triple, features = llvm.get_process_triple(), _host()[1].split(",")
    if "windows" in triple:
        raise Unsupported("Windows")
    if not (triple.startswith(("aarch64", "arm64")) or "+fma" in features):
        raise Unsupported("a processor without fused multiply-adds")


def lanes_for(layout: Layout) -> int:
    """Return how many members should run together, in the machine's widest vectors."""
    features = _host()[1].split(",")
    size = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return _VECTORS * size // layout.itemsize


def loaded(text: str, name: str) -> tuple[int, object]:
    """Compile IR. Return the address of a function, and the engine that must outlive its use."""
    with _LLVM:
        host = _host()
        machine = llvm.Target.from_default_triple().create_target_machine(*host, opt=1, jit=True)
        module = llvm.parse_assembly(text)  # A context of its own might be freed before it.
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine.get_function_address(name), engine


def _aligned(size: int) -> np.ndarray:
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :]


class Compiled:
    """A program's machine code, for groups of `lanes` members."""

    def __init__(self, layout: Layout, lanes: int) -> None:
        self.sizes, self.lanes, self.rows = layout.sizes, lanes, layout.rows("out")
        self.width = width = min(lanes, lanes_for(layout) // _VECTORS)
        x86 = llvm.get_process_triple().startswith("x86_64")
        sizes = {name: width * layout.sizes[name] for name in ("own", "out")}
        tile = _TILE.format(
            flush=_FLUSH * x86, restore=_RESTORE * x86, vectors=lanes // width, **sizes
        )
        self.text = printed(layout, Style(width, width, vectors=lanes // width)) + tile
        address, self._engine = loaded(self.text, "tile")
        self._entry = _ENTRY(address)

    def __call__(self, given: np.ndarray, own: np.ndarray, stop: ctypes.c_int32) -> np.ndarray:
        """Return a row of results for each row of `own`. The last member fills the spare lanes."""
        groups = -(-len(own) // self.width)
        filled = own[np.minimum(np.arange(groups * self.width), len(own) - 1)]
        out = np.empty(len(filled), self.rows)
        common, scratch = (
            _aligned(self.sizes["common"]),
            _aligned(min(self.lanes, len(filled)) * self.sizes["scratch"]),
        )
        arenas = (x.ctypes.data for x in (given, common, filled, out, scratch))
        self._entry(*arenas, ctypes.addressof(stop), groups)
        return out[: len(own)]
