"""Print the table of docs/performance.md."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks.cases import CASES
from benchmarks.harness import CORES, run_case

parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
parser.add_argument(
    "cases", nargs="*", help=f"from {', '.join(CASES)}; by default all but the largest"
)
parser.add_argument("--repeats", type=int, default=3, help="interleaved runs to take the median of")
options = parser.parse_args()
if strangers := set(options.cases) - CASES.keys():
    parser.error(f"unknown cases: {', '.join(strangers)}")

packages = ", ".join(
    f"{name} {version(name)}" for name in ("numpy", "scipy", "dask", "zarr", "pymor")
)
print(
    f"{CORES} of {os.cpu_count()} cores, {platform.machine()}, "
    f"Python {platform.python_version()}, {packages}\n"
)
print("| work | who | seconds | ratio | error | peak GB | process, s |\n" + "|---" * 7 + "|")
for name in options.cases or [name for name, case in CASES.items() if case.by_default]:
    run_case(CASES[name], options.repeats)
