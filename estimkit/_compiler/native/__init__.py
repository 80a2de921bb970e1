"""Kernels that Numba compiles, and the structs that they work on."""
