"""Nonlinear reduction: the tutorial's ways past the slow decay of linear widths."""
