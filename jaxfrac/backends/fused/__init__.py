"""A small compiler that makes one kernel of a whole run. It knows no scheme and no job.

function    lowers one member's program to StableHLO, and packs its arguments and results
frontend/   reads that StableHLO into the intermediate representation
ir/         is that representation: single numbers, buffers and loops
passes/     fuse multiply-adds, find what members share, and say what XLA would run faster
codegen/    writes LLVM IR, with members in the lanes of a vector or one to a thread
runtime/    compiles that for a CPU or a GPU, and launches it
backend     is the face of all this on a CPU
gpu         is that on a GPU, and `validation` checks its first results against the CPU
"""
