"""From the intermediate representation to LLVM IR."""
