"""The names that an argument or a setting may take, which the library and the command share."""

from typing import Literal

Backend = Literal["auto", "firedrake", "skfem"]
ProductName = Literal["h1", "h1_scaled", "h1_semi", "l2"]
Sampler = Literal["uniform", "loguniform", "sobol", "lhs", "grid"]
Scale = Literal["linear", "log"]
Layout = Literal["rows", "columns", "runs"]
FieldLocation = Literal["points", "cells"]
Scheme = Literal["implicit_euler", "crank_nicolson", "bdf2"]
OnFailure = Literal["stop", "skip"]
BasisMethod = Literal["pod", "greedy", "weak_greedy"]

SensorKind = Literal["gaussian", "point", "average"]
PbdwVariant = Literal["linear", "affine", "piecewise"]
PlacementMethod = Literal["auto", "exchange", "collective", "worst_case"]

Learner = Literal["kernel", "polynomial", "network", "tree"]
Leading = Literal["regression", "galerkin"]
RegistrationMap = Literal["shift", "monotone"]
WassersteinVariant = Literal["pca", "barycentre"]
