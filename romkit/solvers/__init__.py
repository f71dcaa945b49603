"""Exact solvers: factorizations, and one affine system at many parameters."""
