"""Snapshot sets: the store, the sweep that fills it, and the passes that read it."""
