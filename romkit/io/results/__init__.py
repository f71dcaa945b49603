"""The results that other solvers write, as snapshots."""
