"""Stands in for an old campaign: writes 80 plumes, and the table of their settings, to ./results."""

from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

folder = Path("results")
x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 2, 41), np.linspace(0, 1, 21)))
points, cells = np.column_stack([x, y, 0 * x]), Delaunay(np.column_stack([x, y])).simplices
settings = np.random.default_rng(0).uniform([0.4, 0.02], [0.6, 0.08], (80, 2))

folder.mkdir(exist_ok=True)
for run, (height, spread) in enumerate(settings, start=1):
    plume = np.exp(-((y - height) ** 2) / (spread * (1 + x))) / np.sqrt(1 + x)
    meshio.write(folder / f"run{run}.vtu", meshio.Mesh(points, [("triangle", cells)], {"c": plume}))
np.savetxt(folder / "settings.csv", settings, delimiter=",", header="height,spread", comments="")
