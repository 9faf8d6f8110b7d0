"""Compile a program for an NVIDIA card, with a member to a thread, and launch it through XLA.

The set-up runs on the host, which is far quicker than one thread of a card. So a tile is a launch.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
import re
from pathlib import Path

import jax
import llvmlite.binding as llvm
import numpy as np
from jax import Array

from jaxfrac.backends.base import Unsupported
from jaxfrac.backends.fused.codegen.llvm import PARAMETERS, Style, printed
from jaxfrac.backends.fused.passes.layout import ARENAS, Layout
from jaxfrac.backends.fused.runtime import cpu

WARP, BLOCK, LIBRARY = 32, 64, "__nv_"  # Small blocks spread a few members over many cores.
_NEWEST = 90  # A driver compiles PTX for any later card, also one that LLVM does not know.

# A warp's members lie side by side in `scratch`, which every step uses. `own` and `out` are passed
# once, and stay in rows: to turn them on the host would take longer than the card loses.
_THREADS = """
define ptx_kernel void @tile(ptr noalias %given, ptr noalias %common, ptr noalias %own,
                             ptr noalias %count, ptr noalias %out, ptr noalias %scratch) {{
start:
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %block, {block}
  %member = add i32 %first, %thread
  %members = load i32, ptr %count
  %within = icmp ult i32 %member, %members
  br i1 %within, label %work, label %end
work:
  %wide = zext i32 %member to i64
  %warp = udiv i64 %wide, {warp}
  %lane = urem i64 %wide, {warp}
  %read = getelementptr [{own} x i8], ptr %own, i64 %warp
  %write = getelementptr [{out} x i8], ptr %out, i64 %warp
  %room = getelementptr [{scratch} x i8], ptr %scratch, i64 %warp
  call void @members(ptr %given, ptr %common, ptr %read, ptr %write, ptr %room, ptr null, i64 %lane)
  br label %end
end:
  ret void
}}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
"""
_HOST = f"""
define void @host({PARAMETERS}) {{
  %shared = icmp eq ptr %own, null
  %function = select i1 %shared, ptr @setup, ptr @members
  call void %function({PARAMETERS})
  ret void
}}
"""
_HOST_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(ARENAS) + 1), ctypes.c_int64)


def row_bytes(layout: Layout) -> dict[str, int]:
    """Return what a member takes of each arena."""
    return {name: layout.sizes[name] for name in ("own", "out", "scratch")}


def threads(layout: Layout) -> str:
    """Return the IR of the kernel `tile`, and of no more than it calls."""
    text = printed(layout, Style(WARP, 1, library=LIBRARY, stops=False))
    # Only within the kernel itself does LLVM know that the arenas are in global memory.
    text = re.sub(r"(@members\(.*) noinline", r"\1 alwaysinline", text)
    sizes = {name: WARP * size for name, size in row_bytes(layout).items()}
    text += _THREADS.format(block=BLOCK, warp=WARP, **sizes)
    module = llvm.parse_assembly(text)
    _prune(module, _machine(_NEWEST))
    return str(module)


def ptx(text: str, capability: int) -> str:
    """Compile the threads' IR for a compute capability, as 80 for 8.0.

    Each sum and product is written with its rounding, as `mul.rn`, which `ptxas` may not contract.
    """
    machine, module = _machine(min(capability, _NEWEST)), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if LIBRARY in text:
        library = llvm.parse_bitcode(libdevice().read_bytes())
        library.triple, library.data_layout = module.triple, module.data_layout
        module.link_in(library)
    for function in module.functions:
        if not function.is_declaration and function.name != "tile":
            function.linkage = "internal"
    _prune(module, machine)
    for function in module.functions:
        if function.is_declaration and function.name.startswith(LIBRARY):
            raise Unsupported(f"the function {function.name.removeprefix(LIBRARY)} on a GPU")
    module.verify()
    return machine.emit_assembly(module)


def _machine(capability: int) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    return target.create_target_machine(f"sm_{capability}", opt=2, codemodel="default")


def _prune(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_always_inliner_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))


def libdevice() -> Path:
    """Return NVIDIA's library of mathematics, from its wheels or from an installed CUDA."""
    roots = [os.environ.get("CUDA_ROOT")]
    for wheel in ("nvidia.cu13", "nvidia.cuda_nvcc"):
        with contextlib.suppress(ImportError):
            roots += getattr(importlib.util.find_spec(wheel), "submodule_search_locations", ())
    roots += [*map(os.environ.get, ("CUDA_HOME", "CUDA_PATH")), "/usr/local/cuda", "/opt/cuda"]
    for root in filter(None, roots):
        if (path := Path(root, "nvvm", "libdevice", "libdevice.10.bc")).is_file():
            return path
    raise Unsupported("this model on a GPU without NVIDIA's libdevice, for which set CUDA_HOME")


@functools.partial(jax.jit, static_argnames=("code", "out", "scratch"))
def launch(
    given: Array, common: Array, own: Array, count: Array, *, code: str, out: int, scratch: int
) -> Array:
    """Return `out` bytes for each row of `own`. The kernel gets the operands, then the results."""
    blocks = -(-len(own) // BLOCK)
    shapes = (len(own), out), (blocks * BLOCK, scratch)
    sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "shared_mem_bytes": 0}
    sizes |= {"block_x": BLOCK, "block_y": 1, "block_z": 1}
    results = [jax.ShapeDtypeStruct(shape, np.uint8) for shape in shapes]
    call = functools.partial(jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results), given, common, own)
    numbers = {name: np.int32(size) for name, size in sizes.items()}
    return call(count, name="tile", kernel_type="ptx", kernel_data=code, **numbers)[0]


class Host:
    """The program on the CPU with a card's arithmetic, which keeps subnormal numbers."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        address, self._engine = cpu.loaded(printed(layout, Style(1, 1)) + _HOST, "host")
        self._entry = _HOST_ENTRY(address)

    def setup(self, given: np.ndarray, stop: ctypes.c_int32) -> np.ndarray:
        """Return the bytes of `common`."""
        common = np.zeros(self._layout.sizes["common"], np.uint8)
        self._entry(given.ctypes.data, common.ctypes.data, 0, 0, 0, ctypes.addressof(stop), 0)
        return common

    def members(
        self, given: np.ndarray, common: np.ndarray, own: np.ndarray, stop: ctypes.c_int32
    ) -> np.ndarray:
        """Return a row of results for each row of `own`."""
        out = np.zeros(len(own), self._layout.rows("out"))
        scratch = np.empty(self._layout.sizes["scratch"], np.uint8)
        for i in range(len(own)):
            arenas = (x.ctypes.data for x in (given, common, own[i:], out[i:], scratch))
            self._entry(*arenas, ctypes.addressof(stop), 0)
        return out
