"""Starting the MPI ranks of one solver, all on the worker's own machine."""

import os
import re
import shutil
from collections.abc import Mapping

from romkit.errors import SolveError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")

# What a serial Firedrake leaves in the environment, and what would make mpiexec take the batch
# job's single task for all that it may start.
_INHERITED = re.compile(
    r"PMIX?_\w+|ORTE_\w+|OMPI_(COMMAND|ARGV|APP_CTX_\w+|COMM_WORLD_\w+|MCA_(ess|orte_ess|pmix)\w*)"
    r"|SLURM_(JOBID|NODELIST)|PBS_(ENVIRONMENT|NODEFILE)"
)

# Other MPIs ignore these. The user's own values win.
_OPEN_MPI = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # else every worker's rank 0 gets core 0
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",  # shared memory
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}  # in containers


def launcher(ranks: int) -> list[str]:
    """The words to put before a command."""
    program = shutil.which("mpiexec") or shutil.which("mpirun")
    if program is None:
        raise SolveError(
            f"cluster.ranks={ranks} needs mpiexec, which is not on the PATH. In a batch job, load "
            "your MPI in cluster.prologue."
        )
    return [program, "-n", str(ranks)]


def launcher_environment(inherited: Mapping[str, str]) -> dict[str, str]:
    """The environment to run that command in."""
    kept = {name: value for name, value in inherited.items() if not _INHERITED.fullmatch(name)}
    if kept.get("OMPI_MCA_btl") == "self":  # from a serial Firedrake too
        del kept["OMPI_MCA_btl"]
    return _OPEN_MPI | (_AS_ROOT if os.geteuid() == 0 else {}) | kept


def own_rank() -> int:
    """The rank of this process, if mpiexec started it, without starting MPI."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)
