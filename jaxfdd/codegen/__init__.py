"""A traced JAX function as a program on single numbers, printed for LLVM or as C. It knows nothing of plants."""
