"""Stands in for another solver: writes −ν u″ + c u′ + u = 1, by finite differences, to ./exported."""

from pathlib import Path

import numpy as np
from scipy import io, sparse

size, folder = 400, Path("exported")
step = 1 / (size + 1)
diffusion = sparse.diags_array([-1, 2, -1.0], offsets=[-1, 0, 1], shape=(size, size)) / step
advection = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(size, size))
mass = sparse.eye_array(size) * step

folder.mkdir(exist_ok=True)
for name, matrix in {"K": diffusion, "C": advection, "M": mass, "X": diffusion + mass}.items():
    io.mmwrite(folder / f"{name}.mtx", matrix.tocoo())
np.save(folder / "f.npy", np.full(size, step))
x = step * np.arange(1, size + 1)
np.save(folder / "x.npy", x)
np.save(folder / "u0.npy", np.sin(np.pi * x) ** 2)
