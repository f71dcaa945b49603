"""Wraps a program that reads an input file and writes an output file."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import romkit

PROGRAM = Path(__file__).with_name("fin_program.py")


class Fin:
    def __init__(self, points=200):
        self.parameters = {"k": (1, 20), "h": (5, 200)}
        self.coordinates = np.linspace(0, 1, points)

    def solve(self, theta):
        folder = romkit.scratch_folder()  # this solve's alone, and deleted after it
        k, h = theta
        (folder / "fin.in").write_text(f"k = {k}\nh = {h}\npoints = {len(self.coordinates)}\n")
        # With `check`, a program that fails is a failed solve, and what it printed is kept.
        subprocess.run([sys.executable, PROGRAM, "fin.in", "fin.out"], cwd=folder, check=True)
        return np.loadtxt(folder / "fin.out")[:, 1]
