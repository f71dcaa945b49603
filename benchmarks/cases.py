"""The rows of the table."""

from typing import Any

from benchmarks import (
    accuracy,
    bases,
    clusters,
    equations,
    limits,
    multirun,
    reading,
    reduced,
    slices,
    sweeps,
)
from benchmarks.harness import Case, Contender

BLOCK, SMALL_BLOCK = ["thermal_block", [2, 2], 256], ["thermal_block", [2, 2], 48]


def sweep(title: str, problem: list[Any], count: int, *more: Contender) -> Case:
    peers = [
        Contender("pyMOR", sweeps.pymor),
        Contender("Firedrake", sweeps.firedrake),
    ]
    settings = {"problem": problem, "count": count}
    return Case(
        f"sweep, {title}, K = {count:,}",
        settings,
        [Contender("romkit", sweeps.ours), *peers, *more],
    )


def pod(
    title: str, problem: list[Any], size: int, oversampling: int, iterations: int, *more: Contender
) -> Case:
    tuned = {"oversampling": oversampling, "iterations": iterations}
    return Case(
        f"POD from disk, {title}, K = 4,096, n = {size}",
        {"problem": problem, "count": 4096, "size": size},
        [
            Contender("romkit", bases.ours),
            Contender("pyMOR `pod`", bases.pymor_pod, once=True),
            Contender("pyMOR `randomized_svd`", bases.pymor_randomized, tuned),
            Contender("dask `svd_compressed`", bases.dask_compressed, tuned),
            Contender("reading the store", bases.read_once),
            *more,
        ],
    )


def widths(name: str, *settings: str) -> Contender:
    return Contender(name, limits.widths, {"settings": ["cluster.workers=2", *settings]}, once=True)


ONE_WORKER = {"workers": 1}
CASES = {
    "sweep": sweep(
        "2 × 2 blocks, N = 65,025",
        BLOCK,
        4096,
        Contender("romkit, one worker", sweeps.ours, ONE_WORKER, once=True),
    ),
    "sweep_4x4": sweep("4 × 4 blocks, N = 65,025", ["thermal_block", [4, 4], 256], 1024),
    "sweep_3d": sweep("2 × 2 × 2 blocks, N = 29,791", ["thermal_block", [2, 2, 2], 32], 512),
    "sweep_large_3d": Case(
        "sweep, 2 × 2 × 2 blocks, N = 250,047, K = 128",
        {"problem": ["thermal_block", [2, 2, 2], 64], "count": 128},
        [
            Contender("romkit", sweeps.ours),
            Contender("Firedrake, CG and GAMG", sweeps.firedrake, {"multigrid": True}),
        ],
    ),
    "sweep_smooth": sweep("8 smooth modes, N = 65,025", ["smooth_modes", 256], 256),
    "sweep_smooth_long": sweep("8 smooth modes, N = 65,025", ["smooth_modes", 256], 1024),
    **{
        f"sweep_{problem[0]}": Case(
            f"sweep, {title}, N = 39,601, K = {count:,}",
            {"problem": problem, "count": count},
            [Contender("romkit", sweeps.ours), Contender("SuperLU", sweeps.superlu)],
        )
        for title, problem, count in [
            ("convection–diffusion", ["convection", 200], 1024),
            ("Helmholtz", ["helmholtz", 200], 1024),
            ("heat equation, 50 steps", ["heat", [2, 2], 200, 50], 64),
        ]
    },
    "sweep_nonlinear": Case(
        "sweep, −Δu + a (exp(bu) − 1) / b = f, N = 16,129, K = 200",
        {"name": "exponential", "resolution": 128, "count": 200},
        [
            Contender("romkit", equations.our_sweep),
            Contender("Firedrake", equations.firedrake_sweep),
        ],
    ),
    "sweep_user": Case(
        "sweep, a `solve(theta)` of 50 ms, K = 2,000",
        {"count": 2000},
        [
            Contender("romkit", sweeps.our_users),
            Contender("two bare loops", sweeps.bare_loops),
        ],
    ),
    "pod": pod(
        "thermal block, N = 65,025",
        BLOCK,
        25,
        10,
        0,
        Contender("romkit, one worker", bases.ours, ONE_WORKER),
    ),
    "pod_transport": pod("transport, N = 16,384", ["transport", 16_384], 100, 100, 2),
    "greedy": Case(
        "strong greedy, N = 65,025, K = 1,024, n = 25",
        {"problem": BLOCK, "count": 1024, "size": 25},
        [
            Contender("romkit", bases.ours, {"method": "greedy"}),
            Contender("NumPy", bases.numpy_greedy),
            Contender("pyMOR", bases.pymor_greedy, once=True),
        ],
    ),
    "weak_greedy": Case(
        "weak greedy, N = 65,025, 2,000 candidates, n = 20",
        {"problem": BLOCK, "count": 2000, "size": 20},
        [
            Contender("romkit", reduced.our_greedy),
            Contender("pyMOR `rb_greedy`", reduced.pymor_greedy, once=True),
        ],
    ),
    "queries": Case(
        "200,000 reduced solves with their bounds, n = 20",
        {"problem": SMALL_BLOCK, "count": 200_000, "size": 20},
        [
            Contender("romkit, batched", reduced.our_queries, {"batched": True}),
            Contender("romkit, one at a time", reduced.our_queries, {"batched": False}),
            Contender("pyMOR", reduced.pymor_queries),
        ],
    ),
    "hyper_reduction": Case(
        "one solve of −Δu + a (exp(bu) − 1) / b = f, N = 16,129, K = 100, n = 20",
        {"name": "exponential", "resolution": 128, "count": 100, "size": 20},
        [
            Contender("romkit, reduced", equations.our_queries),
            Contender("the same, batched", equations.our_queries, {"batched": True}),
            Contender("the same, N = 65,025", equations.our_queries, {"resolution": 256}),
            Contender("romkit, in full", equations.our_solves),
            Contender("the same, N = 65,025", equations.our_solves, {"resolution": 256}, True),
            Contender("Firedrake", equations.firedrake_solves),
            Contender("pyMOR's operator interpolation", equations.pymor_queries, {"points": 50}),
        ],
    ),
    "cavity": Case(
        "one solve of a cavity flow, Re from 10 to 400, N = 5,090, K = 60, n = 20",
        {"name": "cavity", "resolution": 24, "count": 60, "size": 20},
        [
            Contender("romkit, reduced", equations.our_queries),
            Contender("the same, batched", equations.our_queries, {"batched": True}),
            Contender("romkit, in full", equations.our_solves),
            Contender("Firedrake", equations.firedrake_solves),
        ],
    ),
    "readings": Case(
        "100,000 rows of readings to coordinates",
        {"problem": SMALL_BLOCK, "count": 100_000},
        [Contender("romkit", reduced.readings)],
    ),
    "placement": Case(
        "20 point sensors among 40,401 nodes, a moving bump",
        {"count": 20},
        [
            Contender("romkit", accuracy.placement, {"ours": True}),
            Contender("SciPy's pivoted QR", accuracy.placement, {"ours": False}),
        ],
    ),
    "tolerances": Case(
        "1,000 random spectra up to 500 × 1,000, each with a tolerance",
        {"count": 1000},
        [
            Contender(name, accuracy.tolerances, {"method": name.lower()}, once=True)
            for name in ("POD", "greedy")
        ],
    ),
    "regressions": Case(
        "180 regressions: 3 fields, 6 designs, 10 seeds",
        {"seeds": 10},
        [Contender("romkit", accuracy.regressions, once=True)],
    ),
    "start": Case(
        "start-up",
        {},
        [
            Contender("`import scipy.linalg, zarr, hydra`", limits.start_up, {"what": "imports"}),
            Contender("`romkit --help`", limits.start_up, {"what": "help"}),
            Contender("`task=predict`, one row", limits.start_up, {"what": "predict"}),
        ],
    ),
    "scaling": Case(
        "`task=widths`, growing",
        {},
        [
            widths("N = 2,209, K = 10,000", "train.size=10000"),
            widths("K = 100,000", "train.size=100000"),
            widths("N = 22,201", "train.size=10000", "problem.resolution=150"),
        ],
    ),
    "capped": Case(
        "`task=widths`, two workers of 300 MB",
        {},
        [
            widths(
                "N = 16,129, K = 19,000",
                "problem.resolution=128",
                "train.size=19000",
                "cluster.memory=300MB",
            )
        ],
    ),
    "kills": Case(
        "20 SIGKILLs of the driver",
        {
            "settings": [
                "problem=smooth_modes",
                "problem.resolution=64",
                "train.size=1000",
                "basis.size=10",
            ],
            "count": 20,
        },
        [Contender("romkit", limits.kills, once=True)],
    ),
    "total_kills": Case(
        "20 SIGKILLs of the driver and its 3 workers, solves of 0.25 s, N = 200,000",
        {"count": 20, "workers": 3},
        [Contender("romkit", clusters.total_kills, once=True)],
    ),
    "busy": Case(
        "720 solves of 5 to 30 s on 48 workers",
        {"workers": 48, "count": 720},
        [Contender("romkit", clusters.busy, once=True)],
    ),
    "slots": Case(
        "20,000 solves on 1,000 slots",
        {"processes": 10, "threads": 100, "count": 20_000},
        [
            Contender("solves of 8 s", clusters.slots, {"sleep": 8}, once=True),
            Contender("solves of 1 s", clusters.slots, {"sleep": 1}, once=True),
        ],
    ),
    "multirun": Case(
        "`romkit -m task=pbdw` over four counts of sensors, two widths and three noises",
        {
            "settings": [
                "task=pbdw",
                "sensors.count=9,16,25,36",
                "sensors.width=0.05,0.1",
                "pbdw.noise=0,1e-6,1e-5",
            ]
        },
        [
            Contender("romkit", multirun.sweep),
            Contender("romkit at commit 6b45bca", multirun.sweep, {"commit": "6b45bca"}),
        ],
    ),
    "slurm": Case(
        "a Firedrake study through SLURM jobs of three cores and one minute",
        {"workers": 6, "count": 150},
        [Contender("romkit", clusters.batch_jobs, once=True)],
    ),
    **{
        name: Case(
            f"a CSV file of {rows:,} × {columns:,} numbers",
            {"rows": rows, "columns": columns},
            [Contender(who, reading.table, {"reader": who}) for who in ("romkit", "pandas")],
        )
        for name, rows, columns in [("long_table", 10**6, 8), ("wide_table", 400, 20_000)]
    },
    "series": Case(
        "importing a series of VTU files, N = 275,684",
        {},
        [
            Contender(f"{steps} steps", reading.series, {"steps": steps}, once=True)
            for steps in (60, 600)
        ],
    ),
    "traffic": Case(
        "bytes through the driver in a POD, K = 1,024, n = 25",
        {"resolution": 256, "count": 1024, "size": 25, "workers": 2, "slices": 32},
        [
            Contender(name, slices.traffic, settings, once=True)
            for name, settings in {
                "32 slices, N = 65,025, 2 workers": {},
                "16 workers": {"workers": 16},
                "N = 651,249, 2 workers": {"resolution": 808},
                "the default of 1 slice, N = 65,025, 2 workers": {"slices": None},
                "the default of 10, N = 651,249": {"resolution": 808, "slices": None},
                "whole, N = 65,025, 2 workers": {"slices": 0},
                "whole, 16 workers": {"slices": 0, "workers": 16},
            }.items()
        ],
    ),
    "huge": Case(
        "`task=study` on data, N = 2 × 10⁷, K = 150, n = 50, two workers of 1.5 GB",
        {"unknowns": 20_000_000, "count": 150, "size": 50, "memory": "1.5GB"},
        [Contender("romkit", slices.study, once=True)],
        by_default=False,
    ),
    "large": Case(
        "`task=widths`, a store larger than memory",
        {},
        [
            widths(
                "N = 998,001, K = 3,300",
                "problem.resolution=1000",
                "train.size=3300",
                "test.size=0",
                "basis.methods=[pod]",
            )
        ],
        by_default=False,
    ),
}
