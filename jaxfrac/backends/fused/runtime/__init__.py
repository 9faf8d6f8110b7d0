"""Compile LLVM IR for a CPU or an NVIDIA GPU, and launch it."""
