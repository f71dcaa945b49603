"""The rows of the table."""

from benchmarks import bases, limits, reduced, sweeps
from benchmarks.harness import Case, Contender

BLOCK = ["thermal_block", [2, 2], 256]

CASES = {
    "sweep": Case(
        "sweep, 2 × 2 blocks, N = 65,025, K = 2,048",
        {"problem": BLOCK, "count": 2048},
        [Contender("romkit", sweeps.ours), Contender("pyMOR", sweeps.pymor, target="≥ 20")],
    ),
    "pod": Case(
        "POD from disk, K = 2,048, n = 25",
        {"problem": BLOCK, "count": 2048, "size": 25},
        [Contender("romkit", bases.ours), Contender("pyMOR `pod`", bases.pymor_pod, target="≥ 3")],
    ),
    "weak_greedy": Case(
        "weak greedy, N = 65,025, 2,000 candidates, n = 20",
        {"problem": BLOCK, "count": 2000, "size": 20},
        [
            Contender("romkit", reduced.our_greedy),
            Contender("pyMOR `rb_greedy`", reduced.pymor_greedy, target="≥ 15"),
        ],
    ),
    "queries": Case(
        "200,000 reduced solves with their bounds, n = 20",
        {"problem": ["thermal_block", [2, 2], 48], "count": 200_000, "size": 20},
        [
            Contender("romkit, batched", reduced.our_queries, {"batched": True}),
            Contender("romkit, one at a time", reduced.our_queries, {"batched": False}),
            Contender("pyMOR", reduced.pymor_queries, target="≥ 100"),
        ],
    ),
    "capped": Case(
        "`task=widths`, two workers of 300 MB",
        {
            "settings": [
                "problem.resolution=128",
                "train.size=19000",
                "cluster.workers=2",
                "cluster.memory=300MB",
            ]
        },
        [Contender("romkit", limits.widths)],
    ),
}
