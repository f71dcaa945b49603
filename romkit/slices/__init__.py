"""Rows of N values that no one process holds: the unknowns are split into slices."""
