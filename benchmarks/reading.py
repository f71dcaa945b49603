"""Reading users' files: tables beside pandas, and the memory that an import takes."""

import resource
import shutil

import numpy as np

import romkit
from benchmarks.harness import Measure, scratch, stopwatch


def table(reader: str, rows: int, columns: int) -> Measure:
    """The error is the largest relative one, against the numbers that were written."""
    import pandas

    values = np.random.default_rng(0).normal(size=(rows, columns))
    if not (file := scratch() / "table.csv").exists():
        header = ",".join(f"c{column}" for column in range(columns))
        np.savetxt(file, values, "%.17g", ",", header=header, comments="")
    read = romkit.read_table if reader == "romkit" else pandas.read_csv
    with stopwatch() as seconds:
        found = read(file).values
    return Measure(seconds(), float(np.abs(found / values - 1).max()))


def series(steps: int) -> Measure:
    """A .pvd of compressed VTU files, each with a velocity and a pressure on 68,921 points."""
    from tests import vtk_writers as vtk

    folder, grid = scratch() / "series", vtk.block(12, (40, 40, 40))
    folder.mkdir()
    sets, points = "", vtk.points_of(grid)
    for step in range(steps):
        vtk.add(grid.GetPointData(), "U", np.sin(points * step / steps))
        vtk.add(grid.GetPointData(), "p", np.cos(points[:, 0] * step / steps))
        name = vtk.write(folder / f"{step}.vtu", grid, raw=True, compressor="LZ4").name
        sets += f'<DataSet timestep="{step}" file="{name}"/>'
    (folder / "a.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    with stopwatch() as seconds:
        romkit.import_data(folder / "a.pvd", folder, field=["U", "p"])
    shutil.rmtree(folder)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Measure(seconds(), note=f"at most {peak:.0f} MiB")
