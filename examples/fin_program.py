"""Stands for a solver that knows only files: `python fin_program.py INPUT OUTPUT`.

It finds the temperature along a cooling fin of length 1, whose base is held at 400 K and whose tip
is insulated, in air at 300 K: T(x) = 300 + 100 cosh(m (1 − x)) / cosh(m), with m² = h / k.
"""

import sys
from math import cosh, sqrt
from pathlib import Path

deck = dict(line.split(" = ") for line in Path(sys.argv[1]).read_text().splitlines())
m = sqrt(float(deck["h"]) / float(deck["k"]))
points = int(deck["points"])
print(f"fin: m = {m:.3f}, {points} points")
positions = [index / (points - 1) for index in range(points)]
rows = [f"{x!r} {300 + 100 * cosh(m * (1 - x)) / cosh(m)!r}\n" for x in positions]
Path(sys.argv[2]).write_text("".join(rows))
