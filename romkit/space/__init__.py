"""The space V of the states: its inner product, its fields and their gaps, and sets of states."""
