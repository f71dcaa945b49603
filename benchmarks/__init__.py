"""Benchmarks of romkit beside its peers. Run them with scripts/benchmark."""
