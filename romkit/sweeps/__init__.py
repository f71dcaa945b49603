"""Sweeps: sharing solves out among the workers, and running each safely."""
