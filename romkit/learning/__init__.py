"""Fitting between small vectors, which the linear, nonlinear and inverse methods share."""
