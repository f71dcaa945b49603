"""Firedrake and scikit-fem behind one small interface."""
