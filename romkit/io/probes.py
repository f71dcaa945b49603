"""The files that OpenFOAM's `probes` writes: a row for each instant, and a value for each probe."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, is_no_value
from romkit.io.files import reading
from romkit.io.text import read_start, read_text

_PROBE = re.compile(r"#\s*Probe\s+[0-9]+\s*\(([^)]*)\)")


@dataclass(frozen=True, eq=False)
class Probes:
    """`values` is (instants, probes, components), with NaN for a probe outside the mesh."""

    positions: Array
    times: Array
    values: Array
    lines: list[int]


def holds_probes(path: Path) -> bool:
    return bool(_PROBE.match(read_start(path).lstrip()))


def read_probes(path: Path) -> Probes:
    with reading(path, "OpenFOAM's probes"):
        lines = [line.strip() for line in (read_text(path) or "").split("\n")]
        # A restarted run may list the probes again.
        listed = {found[0]: found[1].split() for found in map(_PROBE.match, lines) if found}
        positions = np.array(list(listed.values()), dtype=float)
    numbers = [at for at, line in enumerate(lines, 1) if line and not line.startswith("#")]
    if not numbers:
        raise InputError(f"{path} holds no rows of numbers.")
    first = re.search(r"\(([^)]*)\)", lines[numbers[0] - 1])
    components = len(first[1].split()) if first else 1
    rows = np.empty((len(numbers), 1 + len(positions) * components))
    for row, number in zip(rows, numbers, strict=True):
        line = lines[number - 1]
        cells = line.replace("(", " ").replace(")", " ").split()
        if len(cells) != len(row) or line.count("(") != line.count(")"):
            raise InputError(
                f"{path}, line {number}: there are {len(cells)} numbers, where a time and "
                f"{len(positions)} probes make {len(row)}. Is it truncated?"
            )
        try:
            row[:] = cells
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}.") from error
    values = np.where(is_no_value(rows[:, 1:]), np.nan, rows[:, 1:])
    return Probes(positions, rows[:, 0], values.reshape(len(rows), -1, components), numbers)
