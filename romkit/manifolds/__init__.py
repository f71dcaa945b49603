"""Approximation by curved manifolds: the tutorial's ways past the slow decay of linear widths.

These are the `nonlinear` methods of the command. Equations that are nonlinear are in `equations`.
"""
