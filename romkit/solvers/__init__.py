"""Exact solvers for one affine system at many parameters."""
